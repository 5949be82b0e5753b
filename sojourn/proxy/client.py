"""A client's connection: one request at a time, and the limits on how slow it may be."""

import asyncio
from contextlib import suppress
from math import inf
from typing import Literal, cast

from sojourn.proxy import sockets
from sojourn.proxy.answers import Fault, render
from sojourn.proxy.context import Context
from sojourn.proxy.exchange import Exchange
from sojourn.proxy.framing import BUFFER, Malformed, RequestHeads
from sojourn.proxy.heads import Request
from sojourn.proxy.presence import Next, Presence
from sojourn.proxy.tunnel import End, open_tunnel
from sojourn.proxy.upstream import Connection

__all__ = ["REFUSED", "Client", "Clients"]

REFUSED = 32
"""Connections beyond the limit that are kept open at once, so that they can read their 503."""
# Pipelined requests are read this far ahead, to see whether their client leaves.
_READ_AHEAD = 16 * 1024
# Closing a socket with unread input resets it, which can destroy the answer on its way. So input
# is discarded until the client closes too, or is silent for this long (RFC 9112 section 9.6).
_LINGER = 2.0
# A draining proxy waits this long for a request that may be on its way already.
_LAST_CALL = 0.25

State = Literal[
    "open",
    "half-closed",  # the client will send no more: it may have left, or may still be reading
    "lingering",  # the proxy will send no more
    "closing",  # neither will, and the transport has yet to close
    "lost",  # the transport has closed, or is a tunnel's
]


class Clients:
    """Every open connection from a client."""

    def __init__(self) -> None:
        self.limit = 0
        self.served: set[Client] = set()
        self.tunnels: set[End] = set()
        """Both ends of each."""
        self.refused: dict[Client, None] = {}
        """Oldest first. They do not count toward the limit."""

    def __len__(self) -> int:
        return len(self.served) + len(self.tunnels) // 2

    def add(self, client: "Client") -> bool:
        """Whether there is room to serve it."""
        if len(self) < self.limit:
            self.served.add(client)
            return True
        if len(self.refused) >= REFUSED:
            oldest = next(iter(self.refused))
            self.discard(oldest)
            oldest.transport.close()
        self.refused[client] = None
        return False

    def discard(self, client: "Client") -> None:
        self.served.discard(client)
        self.refused.pop(client, None)


class Client(asyncio.Protocol):
    transport: asyncio.Transport
    peer: bytes

    def __init__(self, context: Context, clients: Clients) -> None:
        self.state: State = "open"
        self.exchange: Exchange | None = None
        self.due = 0.0
        """There is no need to `check` before this time."""
        self.blocked = False
        """The client is not keeping up with what is written to it."""
        self._context = context
        self._clients = clients
        self._heads = RequestHeads()
        self._unread = b""
        self._paused = False
        self._advancing = False
        self.presence: Presence | None = None
        """Set while the client of the present exchange cannot be heard."""
        self._since = context.clock()
        """When it became idle, began a head or began to close."""
        self._in_head = True
        self._owed = 0.0
        """Seconds that it has kept the proxy waiting, less those it earned by moving bytes."""
        self._uploaded = self._written = self._downloaded = 0

    # From the transport.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(BUFFER)
        self.peer = (transport.get_extra_info("peername") or ("unknown",))[0].encode()
        if not self._clients.add(self):
            self._refuse(Fault("connections"))

    def data_received(self, data: bytes) -> None:
        if self.state == "open":
            self._unread += data
            self._advance()
        elif (now := self._context.clock()) - self._since < self._context.settings.client_timeout:
            self.due = now + _LINGER  # many clients read nothing until their upload is over

    def eof_received(self) -> bool:
        if self.state != "open":
            self.state = "closing"
            return False
        self.state, self.due = "half-closed", 0.0
        self._after_half_close()
        return True

    def pause_writing(self) -> None:
        self.blocked = True
        if self.exchange is not None:
            self.exchange.regulate()

    def resume_writing(self) -> None:
        self.blocked = False
        self._owed = 0.0
        # Not from here: the transport is in the middle of a write.
        asyncio.get_running_loop().call_soon(self._unblocked)

    def connection_lost(self, exc: Exception | None) -> None:
        told = self.state == "closing"
        self.state, self.blocked, self._unread, self.due = "lost", False, b"", 0.0
        if self.exchange is None:
            self._clients.discard(self)
        elif not told:
            self.exchange.client_left()
        else:
            self.exchange.regulate()

    # From the exchange.

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            if self.presence is not None:
                data = self.presence.rest_of(data)
            self._written += len(data)
            self.transport.write(data)

    def throttle(self) -> None:
        """Read only while there is somewhere to put it."""
        exchange = self.exchange
        if exchange is not None and exchange.request.body is not None:
            paused = exchange.full
        else:
            paused = len(self._unread) > _READ_AHEAD and (exchange is not None or self.blocked)
        reading = self.state in ("open", "lingering") and not self.transport.is_closing()
        if paused != self._paused and reading:
            self._paused, self.due = paused, 0.0
            (self.transport.pause_reading if paused else self.transport.resume_reading)()

    def has_left(self) -> bool:
        """Asked before a slot is spent on it. If it has, the connection is closed."""
        if self.presence is None or not self.presence.has_left_by_now(self._context.clock()):
            return False
        self.reset()
        return True

    def tunnel(self, connection: Connection, early: bytes) -> None:
        """Give both transports up to a tunnel. `early` has come from the upstream."""
        if self.state != "open" or self.transport.is_closing():
            connection.close()
            return
        unread, self._unread = self._unread, b""
        self.throttle()
        connection.detach()
        self.state = "lost"
        open_tunnel(self._clients.tunnels, self.transport, early, connection.transport, unread)

    def reset(self) -> None:
        """Close so that the client sees an error."""
        if self.state != "lost":
            self.state, self._unread = "closing", b""
            sockets.reset(self.transport)

    def done(self, keep_alive: bool, now: float) -> None:
        """The exchange is over."""
        if self.presence is not None and self.presence.looks_complete:
            self.reset()
        self.exchange = self.presence = None
        self._since, self.due = now, 0.0
        if self.state == "lost":
            self._clients.discard(self)
        elif not keep_alive:
            self._close()
        elif self._unread or self._paused or self.state == "half-closed":
            self._advance()

    # From the sweep.

    def check(self, now: float, elapsed: float) -> None:
        """Enforce the time limits. One sweep does this for all, as timers would cost more."""
        exchange = self.exchange
        unsent = 0 if self.state == "lost" else self.transport.get_write_buffer_size()
        if not unsent and (exchange is None or not exchange.awaits_body):
            self._owed = 0.0
        elif self._too_slow(unsent, elapsed):
            if unsent:
                self.reset()
            self._refuse(Fault("client_timeout"))
            return
        if exchange is not None:
            self._check_occupied(exchange, now, unsent)
        elif unsent:
            self._since = now
        else:
            self._check_unoccupied(now)

    def _too_slow(self, unsent: int, elapsed: float) -> bool:
        settings, moved = self._context.settings, self._uploaded
        if unsent:
            # The kernel takes bytes in bursts, far apart for a slow reader, so ask what is there.
            downloaded = self._written - unsent - sockets.unacknowledged(self.transport)
            moved += max(downloaded - self._downloaded, 0)
            self._downloaded = downloaded
        rate = settings.min_client_rate
        earned = moved / rate if rate else inf if moved else 0.0
        self._owed, self._uploaded = max(self._owed + elapsed - earned, 0.0), 0
        if self._owed <= settings.client_timeout:
            return False
        self._owed = 0.0
        return True

    def _check_occupied(self, exchange: Exchange, now: float, unsent: int) -> None:
        waiting = exchange.request_state in ("queued", "parked")
        if self.state == "half-closed" or (self.state == "open" and self._paused and waiting):
            if self._test_presence(exchange, now):
                return
        elif exchange.request_state == "queued" and exchange.request.body is None and not unsent:
            self.due = inf  # until it is woken
        exchange.check(now)

    def _check_unoccupied(self, now: float) -> None:
        context, settings = self._context, self._context.settings
        if self.state in ("lingering", "closing"):
            self.due = self._since + (_LAST_CALL if context.draining else _LINGER)
        elif context.draining and not self._unread:
            self.due = self._since + _LAST_CALL
        else:
            allowed = settings.header_timeout if self._in_head else settings.idle_timeout
            self.due = self._since + allowed
        if now < self.due:
            return
        if self._unread:
            self._refuse(Fault("header_timeout"))
        else:
            self.state = "closing"
            self.transport.close()

    # Reading.

    def _advance(self) -> None:
        # A request that is refused on the spot calls back here. The loop takes the next instead.
        if self._advancing:
            return
        self._advancing = True
        try:
            while self._unread:
                exchange = self.exchange
                if exchange is None:
                    if self.blocked or not self._read_head():
                        break
                elif (body := exchange.request.body) is not None:
                    content, self._unread = body.take(self._unread)
                    self._uploaded += len(content)
                    if body.done:
                        exchange.request.body = None
                    exchange.upload(content, body.done)
                else:
                    break
        except Malformed as error:
            self._refuse(Fault("bad_request", str(error)))
        except Fault as fault:
            self._refuse(fault)
        finally:
            self._advancing = False
        if self._unread or self._paused:
            self.throttle()
        if self.state == "half-closed":
            self._after_half_close()

    def _read_head(self) -> bool:
        context = self._context
        data = self._unread = self._unread.lstrip(b"\r\n")
        head, end, rest = self._heads.read(data)
        limit = context.rules.max_header_bytes
        if len(data) - len(rest) > limit:
            raise Fault("headers_too_large" if b"\n" in data[:limit] else "target_too_long")
        if not end:
            if data and not self._in_head:
                self._in_head, self._since, self.due = True, context.clock(), 0.0
            return False
        self._unread = rest
        request = Request(head, self.peer, context.rules)
        if request.body is not None:
            self._heads.reset()
        self._in_head = False
        self.due = 0.0
        exchange = self.exchange = Exchange(self, context, request)
        exchange.begin()
        return True

    def _unblocked(self) -> None:
        if self.exchange is not None:
            self.exchange.regulate()
        else:
            self._advance()

    # Closing.

    def _after_half_close(self) -> None:
        exchange = self.exchange
        if exchange is None:
            if not (self.blocked and self._unread):
                self._close()
        elif exchange.request.body is not None or self._context.settings.abort_on_close:
            self.state, self._unread = "closing", b""
            self.transport.close()
            exchange.client_left()
        else:
            self._test_presence(exchange, self._context.clock())

    def _test_presence(self, exchange: Exchange, now: float) -> bool:
        """Tell the exchange, and return True, if the client turns out to have left."""
        awaited: Next = "slot" if exchange.request_state in ("queued", "parked") else "head"
        if exchange.status:
            awaited = "chunk" if exchange.framing == "chunked" else "content"
        if self.presence is None:
            arrival = (
                now if exchange.state == "bypassed" else exchange.arrival + exchange.head_start
            )
            self.presence = Presence(self.transport, arrival, now)
        if not self.presence.has_left(awaited, now):
            return False
        self.reset()
        exchange.client_left()
        return True

    def _refuse(self, fault: Fault) -> None:
        if self.exchange is not None:
            self.exchange.fail(fault)
            return
        context = self._context
        context.errors[fault.reason] += 1
        if self.state in ("open", "half-closed"):
            status, headers, body = fault.page()
            if context.access_log is not None:
                context.access_log.rejected(self.peer, status, fault.reason)
            self.write(render(status, headers, body, keep_alive=False, head_only=False))
            self._close()

    def _close(self) -> None:
        """Send what is written, then close."""
        self._unread, self._since, self.due = b"", self._context.clock(), 0.0
        if self.state == "half-closed":
            self.state = "closing"
            self.transport.close()
        elif self.state == "open":
            self.state = "lingering"
            if not self.transport.is_closing():
                self.throttle()
                with suppress(OSError):
                    self.transport.write_eof()
