"""Runs the servers that the proxy is measured and tested beside, on free loopback ports."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sojourn.demo.processes import Running, StartError


def program(name: str) -> str:
    path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if path is None:
        raise SystemExit(f"{name} is not installed")
    return path


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


def accepts(port: int) -> bool:
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def server(
    command: list[str], config: str = "", env: dict[str, str] | None = None
) -> Iterator[Running]:
    """@PORT and @DIR are filled in, in the command and in `config`, which is saved as @DIR/conf."""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:

        def filled(text: str) -> str:
            return text.replace("@PORT", str(port)).replace("@DIR", folder)

        Path(folder, "conf").write_text(filled(config))
        output = Path(folder, "output")
        with output.open("wb") as file:
            process = subprocess.Popen(
                list(map(filled, command)),
                stdout=file,
                stderr=file,
                env={**os.environ, **{key: filled(value) for key, value in (env or {}).items()}},
            )
        try:
            deadline = time.monotonic() + 60
            while not accepts(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise StartError(f"{command[0]} did not start: {output.read_text()}")
                time.sleep(0.005)
            yield Running(process, port, None, output)
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def nginx(directives: str, listen: str = ""):
    """One process, with `directives` in its one server block."""
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    config = f"""
        daemon off; master_process off; pid @DIR/pid; error_log stderr;
        events {{ worker_connections 4096; }}
        http {{
            access_log off; keepalive_requests 1000000000;
            {" ".join(f"{kind}_temp_path @DIR/{kind};" for kind in kinds)}
            server {{ listen 127.0.0.1:@PORT {listen}; {directives} }}
        }}
    """
    return server([program("nginx"), "-e", "stderr", "-p", "@DIR", "-c", "@DIR/conf"], config)


def haproxy(
    upstream_port: int, slots: int, rules: tuple[str, ...] = (), queue_timeout: float | None = None
):
    """One thread, and a queue in front of `slots`. Each rule follows `http-request`."""
    return _haproxy(
        queue_timeout or 600,
        "option abortonclose",
        "listen front",
        "bind 127.0.0.1:@PORT",
        *(f"http-request {rule}" for rule in rules),
        f"server app 127.0.0.1:{upstream_port} maxconn {slots}",
    )


def haproxy_by_route(upstream_port: int, slots: dict[str, int], queue_timeout: float):
    """A backend for each route, such as "GET /find", with so many slots.

    It has no `abortonclose`, which would free the slot of a request that is still being worked on.
    """
    front, backends = ["frontend front", "bind 127.0.0.1:@PORT"], []
    for number, (route, many) in enumerate(slots.items()):
        front.append(f"use_backend b{number} if {{ path {route.partition(' ')[2]} }}")
        backends += [f"backend b{number}", f"server app 127.0.0.1:{upstream_port} maxconn {many}"]
    return _haproxy(queue_timeout, *front, *backends)


def _haproxy(queue_timeout: float, *rest: str):
    lines = [
        "global",
        "nbthread 1",
        "maxconn 9500",
        "defaults",
        "mode http",
        "http-reuse always",
        *(f"timeout {name} 600s" for name in ("connect", "client", "server")),
        f"timeout queue {round(queue_timeout * 1000)}ms",
        *rest,
    ]
    return server([program("haproxy"), "-db", "-f", "@DIR/conf"], "\n".join(lines) + "\n")


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def children(pid: int) -> list[int]:
    found = []
    for task in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):  # the thread has just ended
            found += map(int, task.read_text().split())
    return found
