"""Receives HAProxy's log, and says what is amiss when it does not come."""

import asyncio
import re
import socket
from contextlib import suppress
from time import monotonic, time

from sojourn.haproxy import logged
from sojourn.haproxy.api import ApiError, RuntimeApi
from sojourn.haproxy.tuner import Tuner

# Lines are read in batches, this many seconds apart, which costs far less than waking for each.
_PAUSE = 0.02
# Lines read in a second. More would take HAProxy's processor. The kernel drops the rest, and they
# count as lost.
_MOST = 2500
# Of a busier backend only a sample can be read, and a smaller one tells the controller as much.
_SAMPLE = 800
# In bytes. A full buffer takes a second or two to read, and a larger one would only be staler.
_BUFFER = 1 << 19
# Requests that HAProxy may finish with no line coming, before that is more than bad luck.
_UNHEARD = 3


class Listener:
    def __init__(self, sock: socket.socket, backend: str, api: RuntimeApi, tuner: Tuner) -> None:
        """`sock` is a bound datagram socket."""
        sock.setblocking(False)
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._sock = sock
        self._backend = backend.encode()
        self._api = api
        self._tuner = tuner
        self._ring: asyncio.Task[None] | None = None
        self._newest = time()
        """When the last request that we know of ended, by HAProxy's clock."""
        self._heard: set[str] = set()
        """What has come since the last good line: "foreign", "undescribed"."""
        self._learning = False
        """Whether a good line has come since `problem` was last called."""
        self._missing_before = 0

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            while True:
                self._datagram(await loop.sock_recv(self._sock, 2048), monotonic())
                await asyncio.sleep(_PAUSE)
                self.drain()
        finally:
            self.leave_ring()

    def drain(self) -> None:
        """Read what has come, up to a batch."""
        now = monotonic()
        with suppress(BlockingIOError):
            for _ in range(self._batch()):
                self._datagram(self._sock.recv(2048), now)

    def leave_ring(self) -> None:
        """An old process of HAProxy would not exit while we read from it."""
        if self._ring is not None:
            self._ring.cancel()

    def problem(self, address: str) -> str | None:
        """What keeps us from learning, and what to do. `address` is where we listen."""
        name, losses = self._backend.decode(), self._tuner.losses
        if self._learning:
            # Lines can be in surplus, as when an old process ends its requests after a reload.
            self._learning, self._missing_before = False, max(losses.missing, losses.lost)
            return None
        if "undescribed" in self._heard:
            return (
                f"the log does not say what the requests of {name} are; add the lines for the "
                "backend that --print-config gives, above any 'http-request allow'"
            )
        if losses.lost - self._missing_before < _UNHEARD:
            return None
        if "foreign" in self._heard:
            return (
                f"the log that arrives at {address} lacks our fields; use the frontend's two lines "
                "from --print-config as they are, with no other 'log-format-sd' after them, and "
                "give it 'option httplog' if it has no log format"
            )
        return (
            f"{name} serves requests, but their log does not arrive at {address}; each of its "
            "frontends needs the lines from --print-config, and no 'option dontlog-normal'"
        )

    def _batch(self) -> int:
        return int((_SAMPLE if self._tuner.losses.rate > _MOST else _MOST) * _PAUSE)

    def _datagram(self, data: bytes, now: float) -> None:
        if fields := logged.DATAGRAM.match(data):
            self._take(fields, now)
            return
        self._heard.add("foreign")
        if (self._ring is None or self._ring.done()) and logged.UNFORMATTED.match(data):
            self._ring = asyncio.create_task(self._read_ring())

    async def _read_ring(self) -> None:
        """Until HAProxy hangs up. It starts with what the ring holds, which may be old."""
        known, count = self._newest, 0
        with suppress(ApiError, ValueError):  # the next request brings us back
            async with self._api.stream("show events buf0 -w") as reader:
                async for line in reader:
                    if (fields := logged.EVENT.match(line)) and int(fields[2]) / 1000 > known:
                        self._take(fields, monotonic())
                    if (count := count + 1) >= self._batch():
                        count = 0
                        await asyncio.sleep(_PAUSE)

    def _take(self, fields: re.Match[bytes], now: float) -> None:
        if fields[1] != self._backend:
            return
        self._tuner.losses.received += 1
        try:
            request = logged.read(fields)
        except ValueError:
            self._heard.add("undescribed")
            return
        if request is not None:
            self._heard.clear()
            self._learning, self._newest = True, request.ended
            self._tuner.take(request, now)
