# From the project's root: docker build -f dashboards/Dockerfile -t sojourn:0.2.0 .
FROM python:3.12-slim
COPY pyproject.toml README.md LICENSE /src/
COPY sojourn /src/sojourn
RUN pip install --no-cache-dir "/src[redis]" && rm -r /src
# The controller caches its compiled code, and this user cannot write beside the package.
ENV NUMBA_CACHE_DIR=/tmp/numba
USER 65534:65534
ENTRYPOINT ["sojourn"]
