"""Plays a trace over HTTP, open loop: each request goes out on time, whatever the others do."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from math import isnan
from time import monotonic
from typing import cast
from urllib.parse import quote

import numpy as np
from httptools import HttpParserError, HttpResponseParser
from numpy.typing import NDArray

from sojourn.proxy.server import raise_file_limit
from sojourn.simulation.trace import Trace

__all__ = ["Played", "figures", "play"]

# Well inside any server's own limit, so that no request crosses with a close.
_IDLE = 5.0


@dataclass(frozen=True)
class Played:
    """One entry a request."""

    sojourns: NDArray[np.float64]
    """From when it was due, so a late sender hides no delay, to the end of its answer."""
    statuses: NDArray[np.int16]
    """0 if no answer came."""
    lags: NDArray[np.float64]
    """How late the sender was. If that is much, the machine was too busy for the run to count."""


def figures(sojourns: NDArray[np.float64]) -> dict[str, float]:
    p50, p99 = np.quantile(sojourns, [0.5, 0.99])
    mean, sd, longest = sojourns.mean(), sojourns.std(), sojourns.max()
    return {"mean": mean, "sd": sd, "p50": p50, "p99": p99, "max": longest}


async def play(
    trace: Trace, port: int, patience: float = 120.0, progress: Callable[[int], None] | None = None
) -> Played:
    """Send `trace` to a loopback port. A client leaves `patience` seconds after it was due.

    A size hint is sent as a body of that many bytes, and a flow as an API key. `progress` is told
    of each request sent.
    """
    raise_file_limit()
    player = _Player(len(trace), port, patience)
    start = monotonic()
    for index, arrival in enumerate(trace.arrival):
        due = start + float(arrival)
        if (early := due - monotonic()) > 0 or not index % 16:
            await asyncio.sleep(max(early, 0.0))
        # Timers count whole milliseconds, so it may be a little early.
        player.send(index, min(due, monotonic()), _request(trace, index))
        if progress is not None:
            progress(1)
    while player.open:
        await asyncio.sleep(0.01)
    for connection in player.idle:
        connection.transport.close()
    return player.played


def _request(trace: Trace, index: int) -> bytes:
    key = trace.keys[index] if trace.keys else None
    method, _, target = (key or "GET /").partition(" ")
    head = f"{method} {quote(target, safe='/%?&=@:+,;')} HTTP/1.1\r\nHost: localhost\r\n"
    head += f"X-Work: {trace.service[index]:.6f}\r\n"
    if trace.flows and trace.flows[index]:
        head += f"X-Api-Key: {trace.flows[index]}\r\n"
    size = 0 if trace.sizes is None or isnan(trace.sizes[index]) else int(trace.sizes[index])
    if size or method != "GET":
        head += f"Content-Length: {size}\r\n"
    return f"{head}\r\n".encode() + b"x" * size


class _Player:
    def __init__(self, requests: int, port: int, patience: float) -> None:
        self.played = Played(
            np.full(requests, np.nan), np.zeros(requests, np.int16), np.zeros(requests)
        )
        self.idle: dict[_Connection, float] = {}
        self.open = 0
        self.patience = patience
        self._port = port
        self._dialling: set[asyncio.Task[None]] = set()

    def send(self, index: int, due: float, request: bytes) -> None:
        self.open += 1
        lag = self.played.lags[index] = monotonic() - due
        if lag >= self.patience:
            self.record(index, due, 0)
            return
        while self.idle:
            connection, since = self.idle.popitem()
            if due - since < _IDLE and not connection.transport.is_closing():
                connection.send(index, due, request)
                return
            connection.transport.close()
        task = asyncio.create_task(self._dial(index, due, request))
        self._dialling.add(task)
        task.add_done_callback(self._dialling.discard)

    async def _dial(self, index: int, due: float, request: bytes) -> None:
        loop, connection = asyncio.get_running_loop(), _Connection(self)
        try:
            async with asyncio.timeout(due + self.patience - monotonic()):
                await loop.create_connection(lambda: connection, "127.0.0.1", self._port)
        except OSError:
            self.record(index, due, 0)
        else:
            connection.send(index, due, request)

    def record(self, index: int, due: float, status: int) -> None:
        self.played.sojourns[index], self.played.statuses[index] = monotonic() - due, status
        self.open -= 1


class _Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, player: _Player) -> None:
        self._player = player
        self._parser = HttpResponseParser(self)
        self._asked: tuple[int, float, asyncio.TimerHandle] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def send(self, index: int, due: float, request: bytes) -> None:
        left = due + self._player.patience - monotonic()
        timer = asyncio.get_running_loop().call_later(left, self.transport.close)
        self._asked = index, due, timer
        if self.transport.is_closing():
            self._end(0)
        else:
            self.transport.write(request)

    def data_received(self, data: bytes) -> None:
        try:
            self._parser.feed_data(data)
        except HttpParserError:
            self.transport.abort()

    def on_message_complete(self) -> None:
        self._end(self._parser.get_status_code())
        if self._parser.should_keep_alive():
            self._player.idle[self] = monotonic()
        else:
            self.transport.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._player.idle.pop(self, None)
        self._end(0)

    def _end(self, status: int) -> None:
        if self._asked is not None:
            (index, due, timer), self._asked = self._asked, None
            timer.cancel()
            self._player.record(index, due, status)
