"""What a request is told of its own wait."""

from sojourn.adapters.http import Headers
from sojourn.runtime.job import Job

SDK = "opentelemetry.sdk.trace"
"""Until this has been imported, nothing is traced. FastAPI imports the API for everyone."""


def wait_of(job: Job, now: float) -> float:
    """Seconds in this queue, of a job that has just left it, without its head start."""
    until = job.started if job.started <= now else now  # NaN if it was refused
    return max(round(until - getattr(job, "arrival", now) - job.head_start, 6), 0.0)


def server_timing(wait: float) -> tuple[str, str]:
    return "server-timing", f"sojourn;dur={wait * 1000:.1f}"


class Report:
    """Entered while a request is answered. This one only adds headers; `Trace` does more."""

    def __init__(self, headers: Headers) -> None:
        self.headers = headers
        """For the response."""
        self.parent: dict[str, str] = {}
        """For the request, as instrumentation inside may take its parent from the headers alone."""

    def answered(self, status: int) -> None:
        """The response has begun."""

    def end(self) -> None:
        """It is complete."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        pass
