"""One upstream server, and the connections to it."""

import asyncio
import ssl
from collections import deque
from math import inf
from typing import Protocol, cast

from sojourn.config.proxy import UpstreamConfig, origin_of
from sojourn.proxy import sockets
from sojourn.proxy.answers import Fault
from sojourn.proxy.framing import (
    BUFFER,
    Body,
    ChunkedResponse,
    Malformed,
    ResponseHeads,
    Sized,
    UntilClose,
)
from sojourn.proxy.heads import Request, Response, readdressed
from sojourn.proxy.tls import dial_tls
from sojourn.runtime.clock import Clock

__all__ = ["Connection", "Upstream"]

_LARGEST_HEAD = 256 * 1024
_IDLE = 30.0
# Servers close idle connections after as little as two seconds. A request that cannot be sent
# twice must not cross with that, so it takes only a connection that was in use a moment ago.
_SURELY_OPEN = 0.5


class Upstream:
    def __init__(self, url: str, clock: Clock) -> None:
        self.url = url
        self.origin = origin_of(url)
        self.idle: deque[Connection] = deque()
        """The most recently used is last."""
        self._clock = clock

        # For the pool to choose by.
        self.jobs: set[object] = set()
        """Those that hold one of its slots."""
        self.turn = 0
        """When it was last chosen, by the pool's count."""
        self.serving = True
        self.retired = False
        """A reload has taken it out of the config."""

        # Its health.
        self.up = True
        self.responses = self.errors = 0
        """All that it has given, and those of them with a 5xx status."""
        self.failing_since = inf
        self.failures = 0
        """Requests in a row that it took and did not answer."""
        self.ejections = 0
        """Times in a row that it was taken out for those."""
        self.doubted = False
        """It dropped a request, so a new connection has to stay open before it is used."""
        self.next_check = 0.0
        self.failed_checks = 0
        self.has_passed = False
        """It has passed a check at some time."""

    def __repr__(self) -> str:
        return f"<Upstream {self.url} {'up' if self.up else 'down'}, {len(self.jobs)} running>"

    def configure(self, config: UpstreamConfig, slots: int, tls: ssl.SSLContext | None) -> None:
        self.slots = slots
        self.host = (config.host or "").encode()
        self.prefix = config.path_prefix.encode()
        self._tls = tls if self.origin.tls else None

    async def dial(self, protocol: asyncio.Protocol) -> None:
        """Raises OSError."""
        loop, origin = asyncio.get_running_loop(), self.origin
        if not origin.port:
            await loop.create_unix_connection(lambda: protocol, origin.host)
        elif (context := self._tls) is None:
            await loop.create_connection(lambda: protocol, origin.host, origin.port)
        else:
            await dial_tls(protocol, origin.host, origin.port, context)

    def reuse(self, repeatable: bool) -> "Connection | None":
        idle = self.idle
        while idle and (repeatable or self._clock() - idle[-1].idle_since < _SURELY_OPEN):
            connection = idle.pop()
            if not connection.transport.is_closing():
                return connection
        if idle:  # a server with a thread for each connection may have none for one more
            idle.popleft().close()
        return None

    def expire(self, now: float = inf) -> None:
        """Close the connections that have been idle for long; by default, all idle ones."""
        while self.idle and now - self.idle[0].idle_since > _IDLE:
            self.idle.popleft().close()


class Listener(Protocol):
    """What a connection tells of the response to the request that it was sent."""

    request: Request

    def inform(self, response: Response) -> None: ...
    def switch(self, response: Response, early: bytes) -> None: ...
    def respond(self, response: Response, content: bytes, last: bool) -> None: ...
    def download(self, content: bytes, last: bool) -> None: ...
    def broken(self, fault: Fault) -> None: ...
    def regulate(self) -> None: ...


class Connection(asyncio.Protocol):
    """Sends one request at a time, and reads its response."""

    transport: asyncio.Transport

    def __init__(self, upstream: Upstream) -> None:
        self.upstream = upstream
        self.idle_since = 0.0
        self.quiet_since = inf
        """When `silence` was first asked, since the last sign of life."""
        self.blocked = False
        """The upstream is not keeping up with the request's body."""
        self.reused = False
        """It has carried an earlier request."""
        self.heard = False
        """Something has come in answer to the present request."""
        self._listener: Listener | None = None
        self._paused = False
        self._reusable = False
        """The last response has ended, and left the connection fit for another."""
        self._heads = ResponseHeads()
        self._unread = b""
        self._body: Body | None = None
        self._keep_alive = False

    # From the exchange.

    def send(self, listener: Listener, request: Request, body: bytearray | None) -> None:
        """Begin a request, with as much of its body as has come."""
        self._listener = listener
        upstream, head = self.upstream, request.head
        if upstream.host or upstream.prefix:
            head = readdressed(head, upstream.host, upstream.prefix)
        self.transport.write(head if body is None else head + body)

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    def pause(self, paused: bool) -> None:
        if paused != self._paused and not self.transport.is_closing():
            self._paused = paused
            (self.transport.pause_reading if paused else self.transport.resume_reading)()

    def silence(self, now: float) -> float:
        self.quiet_since = min(self.quiet_since, now)
        return now - self.quiet_since

    def release(self, request_sent: bool, now: float) -> None:
        """Go back to the pool, or close."""
        if self._reusable and request_sent and not self.blocked and not self.upstream.retired:
            if self._paused:
                self.pause(False)
            self._listener, self._reusable, self.heard, self.reused = None, False, False, True
            self.idle_since = now
            self.upstream.idle.append(self)
        else:
            self.close()

    def detach(self) -> None:
        """Leave the transport to another protocol."""
        self._listener = None
        self.pause(False)

    def close(self) -> None:
        self._listener = None
        self.transport.abort()

    # From the transport.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(BUFFER)

    def data_received(self, data: bytes) -> None:
        listener = self._listener
        if listener is None:  # such as a 408, which must not be taken for the next answer
            self.close()
            return
        self.heard, self.quiet_since = True, inf
        try:
            if self._body is None:
                self._read_head(listener, self._unread + data)
            else:
                listener.download(*self._take(self._body, data))
        except Malformed as error:
            listener.broken(Fault("upstream_invalid", str(error)))

    def pause_writing(self) -> None:
        self._block(True)

    def resume_writing(self) -> None:
        self._block(False)

    def connection_lost(self, exc: Exception | None) -> None:
        # A server that refuses an upload answers and closes, and a write fails before that is read.
        if self._listener and exc is not None and (rest := sockets.read_rest(self.transport)):
            self.data_received(rest)
        if self._listener is None:
            return  # if it is in the pool, it is dropped when its turn comes
        if exc is None and isinstance(self._body, UntilClose):
            self._listener.download(b"", True)
        else:
            self.upstream.expire()  # if the server has stopped, those are about to close too
            self._listener.broken(Fault("upstream_closed"))

    def _block(self, blocked: bool) -> None:
        self.blocked, self.quiet_since = blocked, inf
        if self._listener is not None:
            self._listener.regulate()

    def _read_head(self, listener: Listener, data: bytes) -> None:
        heads = self._heads
        while True:
            try:
                head, end, rest = heads.read(data)
                response = Response(head) if end else None
            except Malformed:
                head, end, rest = heads.read_mended(data)
                response = Response(head) if end else None
            data = rest
            if len(head) > _LARGEST_HEAD:
                raise Malformed("its headers are too large")
            if response is None:
                self._unread = head
                return
            self._unread = b""
            if response.status >= 200:
                break
            heads.reset()
            if response.status == 101:
                listener.switch(response, data)
                return
            listener.inform(response)

        if listener.request.method == b"HEAD" or response.status in {204, 304}:
            heads.reset()
            response.length = 0
            self._reusable = response.keep_alive and not data
            listener.respond(response, b"", True)
        elif len(data) == response.length:
            heads.skip(data)
            self._reusable = response.keep_alive
            listener.respond(response, data, True)
        else:
            heads.reset()
            self._keep_alive = response.keep_alive
            if response.length is not None:
                self._body = Sized(response.length)
            else:
                self._body = ChunkedResponse() if response.chunked else UntilClose()
            listener.respond(response, *self._take(self._body, data))

    def _take(self, body: Body, data: bytes) -> tuple[bytes, bool]:
        content, excess = body.take(data)
        if body.done:
            self._body = None
            self._reusable = self._keep_alive and not excess
        return content, body.done
