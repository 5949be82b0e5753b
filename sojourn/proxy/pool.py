"""Chooses among the upstreams, connects to them, and keeps track of which are up."""

import asyncio
import errno
import logging
import ssl
from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager
from math import ceil, inf
from typing import Protocol

from sojourn.config import Config
from sojourn.errors import ConfigError
from sojourn.proxy.answers import Fault
from sojourn.proxy.states import RequestState
from sojourn.proxy.upstream import Connection, Upstream
from sojourn.runtime.clock import Clock
from sojourn.runtime.job import State

__all__ = ["OUT_OF_FILES", "STAYS_OPEN", "Pool", "shares", "tls_context"]

log = logging.getLogger("sojourn")

OUT_OF_FILES = (errno.EMFILE, errno.ENFILE)
"""Errors in connecting that say nothing of the upstream."""
STAYS_OPEN = 0.1
"""A port forwarder with nothing behind it accepts, and closes sooner than this."""
# Requests in a row that take an upstream out. Fewer would let one bad request do it, and more lose
# more requests. An upstream may mean its 503, and a 500 is often the request's own fault.
_UNANSWERED = 3
_ERRORS = {500: 10, 502: 5, 503: 5, 504: 5}
# Each time in a row that it is taken out, it is left twice as long, up to this many intervals.
_LONGEST_EJECTION = 8
# A request tries each upstream, and this many times more as they come back from an outage.
_EXTRA_ATTEMPTS = 2


def shares(config: Config) -> list[int]:
    """Each upstream's slots. Those that state none divide what the others leave."""
    stated = [upstream.slots for upstream in config.proxy.upstream]
    left = (config.max_slots or config.slots) - sum(filter(None, stated))
    return [slots or max(ceil(left / stated.count(None)), 1) for slots in stated]


def tls_context(config: Config) -> ssl.SSLContext | None:
    """Raises ConfigError."""
    proxy = config.proxy
    if not any(upstream.url.lower().startswith("https:") for upstream in proxy.upstream):
        return None
    try:
        return ssl.create_default_context(cafile=proxy.ca_file)
    except OSError as error:
        raise ConfigError(f"proxy.ca_file: {proxy.ca_file}: {error.strerror}") from None


class Caller(Protocol):
    """A request in need of an upstream. Only one whose `state` is "running" takes a slot."""

    state: State
    request_state: RequestState
    upstream: Upstream | None

    def dispatch(self) -> None: ...
    def connected(self, connection: Connection) -> None: ...
    def unreachable(self, fault: Fault) -> None: ...


class Pool:
    """When the last upstream goes down, requests are parked for up to `outage_timeout`.

    They keep their slots, so the rest stay in the queue. After that time every upstream is tried
    regardless, which fails fast, and finds one that works although its health check does not.
    """

    def __init__(self, clock: Clock, clients: Sized, on_change: Callable[[], None]) -> None:
        """`on_change` is called when `capacity` or `stranded` may have changed."""
        self.upstreams: list[Upstream] = []
        self.serving: list[Upstream] = []
        """Those that are up; if none is, all."""
        self.parked: dict[Caller, None] = {}
        self.in_outage = False
        self.max_connections = 0
        """To all upstreams together."""
        self._clock = clock
        self._clients = clients
        self._on_change = on_change
        self._retired: list[Upstream] = []
        self._dialing: set[asyncio.Task[None]] = set()
        self._turn = 0
        self._holding = self._dry_run = False

    @property
    def capacity(self) -> int:
        return sum(upstream.slots for upstream in self.serving)

    @property
    def stranded(self) -> int:
        """Jobs still at upstreams that take no more. They use none of `capacity`."""
        return sum(len(each.jobs) for each in (*self.upstreams, *self._retired) if not each.serving)

    def configure(self, config: Config, tls: ssl.SSLContext | None) -> None:
        self.settings, wanted = config.proxy, config.proxy.upstream
        self._dry_run = config.dry_run
        old = {upstream.url: upstream for upstream in self.upstreams}
        self.upstreams = [
            old.pop(each.url) if each.url in old else Upstream(each.url, self._clock)
            for each in wanted
        ]
        for upstream, stated, slots in zip(self.upstreams, wanted, shares(config), strict=True):
            upstream.configure(stated, slots, tls)
        for upstream in old.values():
            upstream.retired, upstream.serving = True, False
            upstream.expire()
        self._retired = [each for each in (*self._retired, *old.values()) if each.jobs]
        self._changed()

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Park whatever is given a slot meanwhile, as the upstreams are about to change."""
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
            self.unpark()

    def check(self, now: float) -> None:
        """Enforce the time limits."""
        for upstream in self.upstreams:
            upstream.expire(now)
        if self.in_outage:
            self._changed()

    # Choosing.

    def assign(self, caller: Caller) -> Upstream | None:
        """Give `caller` a place at an upstream, or park it until it is told to `dispatch`."""
        serving = self.serving
        upstream = serving[0] if len(serving) == 1 else self._best_for(caller)
        takes_slot = caller.state == "running"
        full = takes_slot and len(upstream.jobs) >= upstream.slots and not self._dry_run
        if self._holding or self.in_outage or full:
            self.parked[caller] = None
            return None
        upstream.turn = self._turn = self._turn + 1
        if takes_slot:
            upstream.jobs.add(caller)
        return upstream

    def withdraw(self, caller: Caller) -> None:
        """Take back the place that `caller` has, if any."""
        if self.parked:
            self.parked.pop(caller, None)
        if (upstream := caller.upstream) is not None:
            upstream.jobs.discard(caller)
            if not upstream.serving:
                self._on_change()

    def unpark(self) -> None:
        if not self._holding and not self.in_outage:
            for caller in list(self.parked):
                if caller in self.parked and self._has_room_for(caller):
                    del self.parked[caller]
                    caller.dispatch()

    def worth_trying(self, attempts: int) -> bool:
        """Whether a request that could not connect should try again."""
        hope = self.in_outage or self.serving[0].up
        return hope and attempts < len(self.upstreams) + _EXTRA_ATTEMPTS

    def has_other_than(self, upstream: Upstream) -> bool:
        """Whether another upstream is up, or one may soon be."""
        return self.in_outage or any(each.up and each is not upstream for each in self.serving)

    def _has_room_for(self, caller: Caller) -> bool:
        if self._holding or self.in_outage:
            return False
        free = self._dry_run or caller.state != "running"
        return free or any(len(e.jobs) < e.slots for e in self.serving)

    def _best_for(self, caller: Caller) -> Upstream:
        """The least busy for its size, then the longest unused; last, one that failed `caller`."""

        def rank(each: Upstream) -> tuple[bool, bool, float, int]:
            share = len(each.jobs) / each.slots
            return share >= 1, each is caller.upstream, share, each.turn

        return min(self.serving, key=rank)

    # Connecting.

    def connect(self, caller: Caller, upstream: Upstream) -> None:
        """Call `connected` or `unreachable` later, unless `caller` has ended by then."""
        spare = max(self.upstreams, key=lambda each: len(each.idle)).idle
        idle = sum(len(each.idle) for each in self.upstreams)
        if spare and idle + len(self._clients) > self.max_connections:
            spare.popleft().close()
        task = asyncio.create_task(self._dial(caller, upstream))
        self._dialing.add(task)
        task.add_done_callback(self._dialing.discard)

    async def _dial(self, caller: Caller, upstream: Upstream) -> None:
        connection, began = Connection(upstream), self._clock()
        try:
            async with asyncio.timeout(self.settings.connect_timeout):
                await upstream.dial(connection)
            if upstream.doubted:
                await asyncio.sleep(STAYS_OPEN)
            if connection.transport.is_closing():
                raise ConnectionResetError("it closed a new connection")
            upstream.doubted = False
        except OSError as error:
            if error.errno in OUT_OF_FILES:
                fault = Fault("connections")
            elif isinstance(error, TimeoutError):
                fault = Fault("connect_timeout")
                self.mark_down(upstream, "connecting timed out", began)
            else:
                fault = Fault("upstream_unreachable")
                self.mark_down(upstream, str(error), began)
            if caller.request_state == "connecting":
                caller.unreachable(fault)
        else:
            if caller.request_state == "connecting":
                caller.connected(connection)
            else:
                connection.close()
            if self.settings.health_path is None and not upstream.ejections:
                self.mark_up(upstream)

    # Health.

    def answered(self, upstream: Upstream, status: int) -> None:
        """Needless while `upstream` has no failures and `status` is below 500."""
        others = [each for each in self.serving if each.up and each is not upstream]
        if status in _ERRORS and others:
            # When all give errors the cause is something that they share, and all are needed.
            alone = not all(each.failures for each in others)
            self.failed(upstream, f"status {status}", _ERRORS[status] if alone else inf)
            return
        if upstream.ejections:
            upstream.next_check = 0.0
        upstream.failures = upstream.ejections = 0
        if upstream.up or self.settings.health_path is None:
            self.mark_up(upstream)

    def failed(self, upstream: Upstream, reason: str, allowed: float = _UNANSWERED) -> None:
        """The count outlasts an ejection, so after one, a single failure is enough."""
        upstream.failures += 1
        if upstream.up and upstream.failures >= allowed:
            now, intervals = self._clock(), min(2**upstream.ejections, _LONGEST_EJECTION)
            upstream.next_check = now + intervals * self.settings.health_interval
            upstream.ejections = min(upstream.ejections + 1, _LONGEST_EJECTION)
            self.mark_down(upstream, f"{upstream.failures} requests in a row failed: {reason}", now)

    def mark_down(self, upstream: Upstream, problem: str, since: float) -> None:
        if upstream.up and not upstream.retired:
            log.warning("upstream %s is down: %s", upstream.url, problem)
            upstream.up, upstream.failing_since = False, min(upstream.failing_since, since)
            upstream.expire()
            self._changed()

    def mark_up(self, upstream: Upstream) -> None:
        if not upstream.ejections:  # otherwise only an answer shows that its trouble is over
            upstream.failing_since = inf
        if not upstream.up and not upstream.retired:
            log.info("upstream %s is up", upstream.url)
            upstream.up = True
            self._changed()

    def _changed(self) -> None:
        up = [upstream for upstream in self.upstreams if upstream.up]
        self.serving = up or self.upstreams
        for upstream in self.upstreams:
            upstream.serving = upstream.up or not up
        began = max(upstream.failing_since for upstream in self.upstreams)
        waits = not up and not self._dry_run
        self.in_outage = waits and self._clock() < began + self.settings.outage_timeout
        self.unpark()
        self._on_change()
