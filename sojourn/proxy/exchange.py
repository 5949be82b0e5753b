"""One request and its response: the job that the engine schedules.

This is the logic alone. Sockets, timers and the clock are behind the objects that it is given, and
each public method is an event from one of them. `states` has the table that the events move by.
"""

from math import inf
from typing import Literal, Protocol

from sojourn.adapters.http import TOO_MUCH, Headers, answer_to, is_bad_request, is_failure
from sojourn.adapters.report import server_timing, wait_of
from sojourn.errors import Overloaded
from sojourn.proxy.answers import Fault, render
from sojourn.proxy.context import Context, Timer
from sojourn.proxy.framing import BUFFER, Malformed, as_chunk
from sojourn.proxy.heads import Request, Response
from sojourn.proxy.pacing import Paced
from sojourn.proxy.states import REQUEST, RESPONSE, RequestState, ResponseState
from sojourn.proxy.upstream import Connection, Upstream
from sojourn.runtime.job import Job, Outcome

__all__ = ["ClientSide", "Exchange"]

# How long "100 Continue" is left to the upstream. Longer idles a slot behind one that never sends
# it. Shorter has clients upload bodies that a slow upstream was about to refuse.
_EXPECT_SECONDS = 0.5
# A response that has begun may be endless, so with no one to read it, it is followed only for these
# seconds and bytes. With `abort_on_close`, only far enough to see if its end is all that is left.
_FOLLOW = {False: (2.0, 4 << 20), True: (0.05, 0)}


class ClientSide(Protocol):
    """What an exchange needs of its client's connection."""

    peer: bytes
    blocked: bool
    due: float

    @property
    def presence(self) -> object:
        """None unless the client may have left unheard."""

    def write(self, data: bytes) -> None: ...
    def throttle(self) -> None: ...
    def has_left(self) -> bool: ...
    def tunnel(self, connection: Connection, early: bytes) -> None: ...
    def reset(self) -> None: ...
    def done(self, keep_alive: bool, now: float) -> None: ...


class Exchange(Job):
    """Gives its slot back once, in `_release`, and ends once, in `_end`."""

    # Defaults on the class would be slower: Python does not specialise reading those.
    __slots__ = (
        *("client", "context", "request", "request_state", "response_state", "status", "error"),
        *("upstream", "_connection", "_attempts", "_unsent", "_reserved", "_timer"),
        *("framing", "_paced", "_discarded", "_gone_at", "_work", "_stalled", "_stalled_since"),
    )

    def __init__(self, client: ClientSide, context: Context, request: Request) -> None:
        Job.__init__(self, request.key, request.size, request.cls, request.flow, request.within)
        self.head_start = request.head_start
        self.client = client
        self.context = context
        self.request = request
        self.request_state: RequestState = "receiving"
        self.response_state: ResponseState = "awaited"
        self.status = 0
        self.error: str | None = None
        """The reason, if the proxy itself ended it."""

        self.upstream: Upstream | None = None
        self._connection: Connection | None = None
        self._attempts = 0
        """Those that failed, whether or not anything was sent."""
        self._unsent: bytearray | None = None
        """The body so far, until there is a connection to send it on."""
        self._reserved = 0
        """Its part of the context's `queued_bytes`."""
        self._timer: Timer | None = None

        self.framing: Literal["length", "chunked", "close"] = "length"
        """How the client is told where the response's body ends."""
        self._paced: Paced | None = None
        self._discarded = 0
        self._gone_at = inf

        self._work: float | None = None
        self._stalled = 0.0
        """Seconds on its slot that were not the upstream's work, and are not learned from."""
        self._stalled_since: float | None = None

    def __repr__(self) -> str:
        return f"<Exchange request {self.request_state}, response {self.response_state}>"

    # From the client.

    def begin(self) -> None:
        """The request's head has come."""
        request, context = self.request, self.context
        if request.last_hop:
            self._answer(200 if request.method == b"OPTIONS" else 501, [], b"", "ok")
        elif request.websocket and len(context.handshakes) < context.engine.scheduler.slots:
            # Any request can claim to be a handshake, so only so many at once skip the queue.
            context.handshakes.add(self)
            self.state = "bypassed"
            self.dispatch()
        elif request.body is None or request.chunked or request.expects:
            self._admit()

    def upload(self, content: bytes, last: bool) -> None:
        """Some of the request's body has come."""
        request = self.request
        if request.chunked:
            content = as_chunk(content, last)
        if self._connection is not None:
            self.request_state = REQUEST[self.request_state]["send all" if last else "send part"]
            self._connection.write(content)
        elif self.request_state != "done":  # as it is once an early answer is all in the link
            if self._unsent is None:
                self._unsent = bytearray()
            self._unsent += content
            if self._reserve(len(content)) and self.request_state == "receiving":
                if last and request.reader is not None:
                    self.features = request.reader.features(self._unsent)
                if last or self.full:
                    self._admit()
        self.regulate()

    def client_left(self) -> None:
        """The client has gone by its own choice."""
        self.response_state = RESPONSE[self.response_state]["leave"]
        self._gone_at = self.context.clock()
        aborts = self.response_state == "unwanted" and self.context.settings.abort_on_close
        # With part of a request, the upstream would wait for the rest in vain.
        if aborts or self.request_state != "sent" or self._paced is not None:
            self._end("cancelled", False)
        else:
            # Some clients close as soon as they have all the content, and so have not given up.
            if self.response_state == "unwanted":
                self._report_departure()
            self.regulate()

    @property
    def full(self) -> bool:
        """No more of the request's body can be taken for now."""
        if self._connection is not None:
            return self._connection.blocked
        if self.request.reader is not None:  # a body to learn from is small, and needed whole
            return False
        return self._unsent is not None and len(self._unsent) >= BUFFER

    @property
    def awaits_body(self) -> bool:
        """The next move is the client's."""
        if self.request.body is None or self.full or self.request_state == "done":
            return False
        asked = self.request_state == "sending" or self._unsent is not None
        return asked or not self.request.expects

    # From the scheduler and the pool.

    def wake(self) -> None:
        if self.request_state == "done":  # it was taken out of the queue from here
            return
        if self._timer is not None:
            self._timer.cancel()
        self.client.due = 0.0
        if self.state != "running":
            self._turn_away(self.outcome)
        elif self.client.presence is not None and self.client.has_left():
            self.client_left()
        else:
            self.dispatch()

    def dispatch(self) -> None:
        """Go to an upstream, or wait for one."""
        pool = self.context.pool
        upstream = pool.assign(self)
        if upstream is None:
            self.request_state = REQUEST[self.request_state]["park"]
            self._stall(True)
            return
        self.upstream = upstream
        self.request_state = REQUEST[self.request_state]["connect"]
        if self._stalled_since is not None:
            self._stall(False)
        connection = None if self._attempts else upstream.reuse(self.request.repeatable)
        if connection is None:
            pool.connect(self, upstream)
        else:
            self.connected(connection)

    def connected(self, connection: Connection) -> None:
        request, unsent = self.request, self._unsent
        self._connection = connection
        self.context.queued_bytes -= self._reserved
        self._reserved, self._unsent = 0, None
        connection.send(self, request, unsent)
        if request.body is None:
            self.request_state = REQUEST[self.request_state]["send all"]
        else:
            waits = request.expects and unsent is None
            self.request_state = REQUEST[self.request_state]["send head" if waits else "send part"]
            self.regulate()

    def unreachable(self, fault: Fault) -> None:
        """Connecting failed. Nothing was sent, so any request may try again."""
        if self.context.pool.worth_trying(self._attempts):
            self._retry()
        else:
            self.fail(fault)

    # From the upstream.

    def inform(self, response: Response) -> None:
        """A 1xx response has come."""
        if response.status == 100:
            self._continue(response.head)
        elif self.request.modern and not self.client.blocked:
            self.client.write(response.head + b"\r\n\r\n")

    def switch(self, response: Response, early: bytes) -> None:
        """A 101 has come, and `early` after it. Raises Malformed."""
        connection = self._connection
        if not self.request.websocket or response.upgrade.lower() != b"websocket":
            raise Malformed("it switched to a protocol that was not asked for")
        assert connection is not None
        self.context.pool.answered(connection.upstream, 101)
        if self.response_state == "awaited":
            self.status, self._connection = 101, None
            self.client.write(
                response.head + b"\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
            )
            self.client.tunnel(connection, early)
        self._end("ok", False)

    def respond(self, response: Response, content: bytes, last: bool) -> None:
        """The response's head has come, and `content` after it."""
        request, context, upstream = self.request, self.context, self.upstream
        self.status = status = response.status
        if status >= 400:
            self.too_much, self.bad_request = status in TOO_MUCH, is_bad_request(status)
        if upstream is not None:
            upstream.responses += 1
            if upstream.failures or status >= 500:
                upstream.errors += status >= 500
                context.pool.answered(upstream, status)
        ending = b"\r\n\r\n"
        if response.length is None:
            self.framing = "chunked" if request.modern else "close"
            if request.modern:
                ending = b"\r\nTransfer-Encoding: chunked\r\n\r\n"
        if not request.keep_alive or request.body or context.draining or self.framing == "close":
            request.keep_alive = False
            ending = b"\r\nConnection: close" + ending
        elif not request.modern:
            ending = b"\r\nConnection: keep-alive" + ending
        if context.server_timing and self.state == "running":
            ending = b"\r\n" + ": ".join(server_timing(wait_of(self, inf))).encode() + ending
        if context.link is not None and self.state == "running" and self._gone_at == inf:
            self.response_state = RESPONSE[self.response_state]["pace"]
            flow = context.settings.flow and self.flow  # a link's policy goes by no other
            transfer = context.link.open(response.length, self.cls, flow)
            self._paced = Paced(context.link, transfer, self)
        else:
            self.response_state = RESPONSE[self.response_state]["stream"]
        if self.response_state == "streaming":
            self.deliver(content, last, response.head + ending)
        else:
            self.download(content, last, response.head + ending)

    def download(self, content: bytes, last: bool, head: bytes = b"") -> None:
        """Some of the response's body has come."""
        if self.response_state == "streaming":
            self.deliver(content, last, head)
        elif self._paced is not None:
            self.client.write(head)
            if last:
                self._release("failed" if is_failure(self.status) else "ok", self.context.clock())
            self._paced.add(content, last)
        else:
            self._discarded += len(content)
            if content:
                self._report_departure()
            if last:
                self._end("failed" if is_failure(self.status) else "ok", False)
            elif self._discarded > _FOLLOW[self.context.settings.abort_on_close][1]:
                self._end("cancelled", False)

    def deliver(self, content: bytes, last: bool, head: bytes = b"") -> None:
        """Write some of the response to the client."""
        if self.framing == "chunked":
            content = as_chunk(content, last)
        self.client.write(head + content)
        if last:
            self._end("failed" if is_failure(self.status) else "ok", self.request.keep_alive)

    def broken(self, fault: Fault) -> None:
        """The upstream closed the connection, fell silent, or sent something that is not HTTP."""
        connection, pool = self._connection, self.context.pool
        assert connection is not None
        unanswered = fault.reason == "upstream_closed" and not connection.heard
        crossed = unanswered and connection.reused  # with the upstream's idle timeout
        if not self.status and not crossed:
            pool.failed(connection.upstream, fault.reason)
        safe = unanswered and self.request.repeatable and not self._attempts
        wanted = self.response_state == "awaited"
        if safe and wanted and (crossed or pool.has_other_than(connection.upstream)):
            self._retry()
        else:
            connection.upstream.doubted |= unanswered
            self.fail(fault)

    # From either side, and from the clock.

    def regulate(self) -> None:
        """Let each side go no faster than the other."""
        if self.response_state == "done":
            return
        client, connection, paced = self.client, self._connection, self._paced
        client.throttle()
        if connection is not None:
            behind = client.blocked if paced is None else paced.full
            connection.pause(behind)
            self._stall(behind or self.request_state == "expecting" or self.awaits_body)
        if paced is not None and not client.blocked:
            paced.ask()

    def check(self, now: float) -> None:
        """Enforce the time limits that the client's connection does not."""
        settings, stalled_since = self.context.settings, self._stalled_since
        if now - self._gone_at >= _FOLLOW[settings.abort_on_close][0] and self.status:
            self._end("cancelled", False)
        elif stalled_since is None:
            if self._connection and self._connection.silence(now) >= settings.upstream_timeout:
                self.broken(Fault("upstream_timeout"))
        elif self.request_state == "parked" and now > self.timeout_at:
            self._turn_away("timeout")
        elif self.request_state == "expecting" and now - stalled_since >= _EXPECT_SECONDS:
            self._continue(b"HTTP/1.1 100 Continue")

    def fail(self, fault: Fault) -> None:
        """End it for a reason of the proxy's own, which is not the client's leaving."""
        self.error = fault.reason
        self.context.errors[fault.reason] += 1
        outcome = fault.refusal if self.state == "waiting" else "failed"
        if self.status:
            if self.framing == "close":  # a plain close would pass for the body's end
                self.client.reset()
            self._end(outcome, False)
        else:
            self._answer(*fault.page(), outcome)

    # The steps that events share.

    def _admit(self) -> None:
        context = self.context
        now = context.clock()
        try:
            started = context.engine.admit(self, now)
        except Overloaded as error:
            self._answer(*answer_to(error), "failed")
            return
        if started:
            self.dispatch()
        elif self.state == "waiting":
            self.request_state = REQUEST[self.request_state]["queue"]
            if self.timeout_at != inf:
                self._timer = context.call_later(self.timeout_at - now, self._expire)
            self._reserve(len(self.request.head))

    def _expire(self) -> None:
        self.context.engine.scheduler.refuse(self, self.context.clock(), "timeout")

    def _reserve(self, size: int) -> bool:
        """Count `size` more bytes as queued, or fail and return False."""
        context = self.context
        self._reserved += size
        context.queued_bytes += size
        if context.queued_bytes > context.settings.max_queued_bytes and not context.engine.dry_run:
            self.fail(Fault("queued_bytes"))
            return False
        return True

    def _continue(self, head: bytes) -> None:
        """Tell a client that asked to send its body, once, unless it has had its answer."""
        if self.request_state == "expecting":
            self.request_state = REQUEST[self.request_state]["send part"]
        if self.request.expects and not self.status:
            self.request.expects = False
            self.client.write(head + b"\r\n\r\n")
        self.regulate()

    def _stall(self, stalled: bool) -> None:
        """Say whether the slot is waiting for something other than the upstream's work."""
        if self._stalled_since is None:
            if stalled:
                self._stalled_since = self.context.clock()
        elif not stalled:
            self._stalled += self.context.clock() - self._stalled_since
            self._stalled_since = None
            if self._connection is not None:
                self._connection.quiet_since = inf

    def _retry(self) -> None:
        self._attempts += 1
        if self._connection is not None:
            self._connection.close()
            self._connection = None
        self.context.pool.withdraw(self)
        self.dispatch()
        self.context.pool.unpark()

    def _report_departure(self) -> None:
        if self.state == "running" and self.left == inf:
            self.context.engine.client_left(self, self._gone_at)

    def _turn_away(self, reason: Outcome) -> None:
        retry_after = self.context.engine.scheduler.retry_after()
        self._answer(*answer_to(Overloaded(reason, retry_after)), "failed")

    def _answer(self, status: int, headers: Headers, body: bytes, outcome: Outcome) -> None:
        request, self.status = self.request, status
        keep_alive = request.keep_alive and request.body is None and not self.context.draining
        head_only = request.method == b"HEAD"
        if self.context.server_timing and self.state not in ("new", "bypassed"):
            headers.append(server_timing(wait_of(self, self.context.clock())))
        self.client.write(render(status, headers, body, keep_alive=keep_alive, head_only=head_only))
        self._end(outcome, keep_alive)

    def _release(self, outcome: Outcome, now: float) -> None:
        """Give up the connection, the place at the upstream, and the slot or place in the queue."""
        context, connection = self.context, self._connection
        if connection is not None:
            self._connection = None
            connection.release(self.request_state == "sent", now)
        self.request_state = REQUEST[self.request_state]["release"]
        pool = context.pool
        pool.withdraw(self)
        if pool.parked:
            pool.unpark()
        if self._reserved:
            context.queued_bytes -= self._reserved
            self._reserved, self._unsent = 0, None
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self.state == "running":
            if outcome == "cancelled":
                self._report_departure()
            until = now if self._stalled_since is None else self._stalled_since
            self._work = work = max(until - self.started - self._stalled, 0.0)
            context.engine.finish(self, now, outcome, work)
        elif self.state != "waiting":
            context.handshakes.discard(self)
        elif outcome == "cancelled":
            context.engine.finish(self, now, outcome)
        else:
            context.engine.scheduler.refuse(self, now, outcome)

    def _end(self, outcome: Outcome, keep_alive: bool) -> None:
        """`outcome` is "cancelled" only if the client left, as patience is learned from that."""
        self.response_state = RESPONSE[self.response_state]["end"]
        context = self.context
        now = context.clock()
        if self._paced is not None:
            self._paced.close()
            self._paced = None
        if self.request_state != "done":
            self._release(outcome, now)
        if context.access_log is not None:
            context.access_log.record(
                self,
                work=self._work,
                within=self.request.within,
                status=self.status,
                error=self.error,
                peer=self.client.peer,
                upstream=self.upstream.url if self.upstream else None,
            )
        self.client.done(keep_alive, now)
