"""What the ASGI middleware costs on a trivial route: `python -m benchmarks.asgi_speed`.

Each app runs twice under uvicorn (uvloop, httptools, one process, no access log): as it is, and
inside the middleware with `auto`, 16 slots and a metrics page. `wrk -t1 -c64` drives the two in
turn, for several short rounds, after a warm-up in which the controller compiles and starts to
solve. The ratio is the median over rounds, with their range. CPU is the server process's own time
a request, which other work on the machine disturbs less than it does the rate.

"yielding" is the Starlette route with one `await asyncio.sleep(0)` in it, so that the 64
connections contend for the slots and most requests queue.
"""

import asyncio
import contextlib
import os
import re
import shutil
import socket
import statistics
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from benchmarks.peers import cpu_seconds
from sojourn.adapters.asgi import SojournMiddleware

APPS = ("fastapi", "starlette", "yielding", "bare")
_PATIENCE = 120.0
_local = urllib.request.build_opener(urllib.request.ProxyHandler({}))


async def _bare(scope: Any, receive: Any, send: Any) -> None:
    headers = [(b"content-length", b"2")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": b"ok"})


def _app(name: str) -> Any:
    from fastapi import FastAPI
    from starlette.applications import Starlette
    from starlette.responses import PlainTextResponse
    from starlette.routing import Route

    async def route(request: Any) -> PlainTextResponse:
        if name == "yielding":
            await asyncio.sleep(0)
        return PlainTextResponse("ok")

    async def endpoint() -> str:
        return "ok"

    if name == "fastapi":
        app = FastAPI()
        app.get("/")(endpoint)
        return app
    return _bare if name == "bare" else Starlette(routes=[Route("/", route)])


def make_app() -> Any:
    """For `uvicorn --factory`."""
    app = _app(os.environ["BENCHMARK_APP"])
    if os.environ["BENCHMARK_SCHEDULED"]:
        return SojournMiddleware(app, slots=16, metrics_path="/metrics")
    return app


@dataclass(frozen=True)
class Round:
    rate: float
    cpu: float
    """Seconds a request."""


@dataclass(frozen=True)
class Server:
    url: str
    pid: int

    def drive(self, seconds: int) -> Round:
        before = self._cpu()
        command = ["wrk", "-t1", "-c64", f"-d{seconds}s", self.url]
        report = subprocess.check_output(command, text=True)
        counted = re.search(r"(\d+) requests in.*Requests/sec:\s*([\d.]+)", report, re.DOTALL)
        if counted is None or "Non-2xx" in report:
            raise click.ClickException(f"not every request was served:\n{report}")
        return Round(float(counted[2]), (self._cpu() - before) / int(counted[1]))

    def has_solved(self) -> bool:
        with _local.open(f"{self.url}metrics") as page:
            return re.search(rb"^sojourn_decisions_total\S* [1-9]", page.read(), re.M) is not None

    def _cpu(self) -> float:
        return cpu_seconds(self.pid)


@contextlib.contextmanager
def _serving(name: str, scheduled: bool) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "uvicorn", "--factory", "benchmarks.asgi_speed:make_app"]
    command += [f"--port={port}", "--loop=uvloop", "--http=httptools", "--lifespan=off"]
    command += ["--no-access-log", "--log-level=warning"]
    env = {**os.environ, "BENCHMARK_APP": name, "BENCHMARK_SCHEDULED": "1" * scheduled}
    with subprocess.Popen(command, env=env, cwd=Path(__file__).parents[1]) as process:
        try:
            deadline = time.monotonic() + _PATIENCE
            while not _listening(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise click.ClickException("uvicorn did not start")
                time.sleep(0.05)
            yield Server(f"http://127.0.0.1:{port}/", process.pid)
        finally:
            process.terminate()


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _row(name: str, quick: bool) -> str:
    with _serving(name, False) as plain, _serving(name, True) as scheduled:
        if not quick:
            plain.drive(1)
            deadline = time.monotonic() + _PATIENCE
            while not scheduled.has_solved():
                if time.monotonic() > deadline:
                    raise click.ClickException("the controller made no decision")
                scheduled.drive(1)
        pairs = [(plain.drive(1), scheduled.drive(1)) for _ in range(1 if quick else 9)]
    ratios = [ours.rate / theirs.rate for theirs, ours in pairs]
    sides = list(zip(*pairs, strict=True))
    cells = [
        name,
        *(f"{statistics.median(each.rate for each in side):,.0f}" for side in sides),
        f"{statistics.median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})",
        *(f"{statistics.median(each.cpu for each in side) * 1e6:.1f} µs" for side in sides),
    ]
    return f"| {' | '.join(cells)} |"


@click.command(help=__doc__)
@click.argument("apps", nargs=-1, type=click.Choice(APPS))
@click.option("--quick", is_flag=True, help="One round of one app, with no warm-up.")
def main(apps: tuple[str, ...], quick: bool) -> None:
    if shutil.which("wrk") is None:
        raise click.ClickException("wrk is not installed")
    click.echo("| app | requests/s without | with | ratio | CPU without | CPU with |")
    click.echo("|---|---|---|---|---|---|")
    for name in apps or (APPS[:1] if quick else APPS):
        click.echo(_row(name, quick))


if __name__ == "__main__":
    main()
