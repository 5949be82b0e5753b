"""Builds one proxy from a config, and keeps its parts in step as that and the upstreams change."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import inf

from sojourn.adapters.callers import weighing_digests
from sojourn.config import Config
from sojourn.config.plans import link_of
from sojourn.dispatch.wiring import make_engine
from sojourn.engine import Stats
from sojourn.errors import ConfigError
from sojourn.proxy.access_log import AccessLog
from sojourn.proxy.answers import Fault
from sojourn.proxy.client import REFUSED, Client, Clients
from sojourn.proxy.context import Context
from sojourn.proxy.heads import Rules
from sojourn.proxy.health import Health
from sojourn.proxy.pool import Pool, shares, tls_context
from sojourn.proxy.troubles import Troubles
from sojourn.runtime.clock import clock_of
from sojourn.runtime.queues import without_preemption

__all__ = ["Sidecar"]

log = logging.getLogger("sojourn")

# Time limits are late by up to this. Shorter costs a pass over all connections more often.
_SWEEP = 0.1
# Clients checked before the loop may refill slots. More makes a sweep cheaper, and idles slots.
_SWEEP_BATCH = 32
# For the listeners, the admin port, health checks, Redis, the solver and refused connections.
_SPARE_FILES = 80 + REFUSED


class Sidecar:
    def __init__(self, config: Config, open_files: int) -> None:
        """Make it on the running loop. `open_files` is the most that the process may have.

        Raises ConfigError.
        """
        _require_upstream(config)
        tls = tls_context(config)
        self.config = config
        self.clients = Clients()
        self.lost_lines = 0
        self._loop = asyncio.get_running_loop()
        self._clock = clock = clock_of(self._loop)
        self._open_files = open_files
        self._closing_logs: set[asyncio.Task[None]] = set()
        self._warned: str | None = None
        self._capacity, self._stranded = sum(shares(config)), 0
        """The pool's, when the engine's limit was last fitted to them."""

        access_log = self._open_log(config)
        self.engine = make_engine(_limited(config, self._capacity), self._post)
        self.engine.warn = self._warn_once
        self.pool = Pool(clock, self.clients, self._fit_slots)
        self.health = Health(self.pool, clock)
        self._troubles = Troubles()
        self.context = Context(
            clock=clock,
            call_later=self._loop.call_later,
            engine=self.engine,
            pool=self.pool,
            settings=config.proxy,
            rules=Rules(config),
            link=None if config.dry_run else link_of(config),
            access_log=access_log,
        )
        self._adopt(config)
        self.pool.configure(config, tls)

    def accept(self) -> Client:
        """The protocol for a new connection."""
        return Client(self.context, self.clients)

    def stats(self) -> Stats:
        stats = self.engine.stats(self._clock())
        notices = (*self._troubles.notices, *stats.notices)
        return replace(stats, notices=notices, closed=self.context.draining)

    def reload(self, config: Config) -> None:
        """Take new settings, or raise ConfigError and change nothing."""
        _require_upstream(config)
        before, after = _fixed(self.config), _fixed(config)
        for key in before:
            if before[key] != after[key]:
                raise ConfigError(f"{key}: changing it needs a restart")
        tls, access_log = tls_context(config), self._open_log(config)
        # Leave out those that are down, or the queue would be let onto the rest.
        down = {upstream.url for upstream in self.pool.upstreams if not upstream.serving}
        pairs = zip(config.proxy.upstream, shares(config), strict=True)
        capacity = sum(slots for each, slots in pairs if each.url not in down) or 1
        with self.pool.holding():
            try:
                self.engine.reconfigure(_limited(config, capacity + self._stranded), self._clock())
                access_log, self.context.access_log = self.context.access_log, access_log
            finally:
                self._close_log(access_log)
            if config.dry_run and self.context.link is not None:
                self.context.link.rate = inf  # for the bodies that are in it
            if (config.link, config.dry_run) != (self.config.link, self.config.dry_run):
                self.context.link = None if config.dry_run else link_of(config)
            self._capacity = capacity
            self._adopt(config)
            self.pool.configure(config, tls)
        self._recheck()

    def reopen_log(self) -> None:
        """Follow a rotation. If the file cannot be opened, lines go on to the old one."""
        try:
            access_log = self._open_log(self.config)
        except ConfigError as error:
            log.error("cannot reopen %s", error)
        else:
            self._close_log(self.context.access_log)
            self.context.access_log = access_log

    def drain(self) -> None:
        """Close each connection once its request is answered."""
        self.context.draining = True
        self._recheck()

    async def sweep(self) -> None:
        """Enforce the time limits, for ever."""
        clients, last = self.clients, self._clock()
        while True:
            await asyncio.sleep(_SWEEP)
            now = self._clock()
            elapsed, last = now - last, now
            due = [client for client in (*clients.served, *clients.refused) if client.due <= now]
            for count, client in enumerate(due, 1):
                if client in clients.served or client in clients.refused:
                    client.check(now, elapsed)
                if not count % _SWEEP_BATCH:
                    await asyncio.sleep(0)
            for end in list(clients.tunnels):
                end.check(now)
            self.pool.check(now)
            self._troubles.look(self.pool.upstreams, now)
            if self.context.access_log is not None:
                self.context.access_log.flush()

    async def aclose(self) -> None:
        """End whatever is left: waiting requests first, so that none is started."""
        self.context.draining = True
        self.engine.close()
        clients = [*self.clients.served, *self.clients.refused]
        with self.pool.holding():
            for client in sorted(clients, key=_is_running):
                if client.exchange is not None:
                    client.exchange.fail(Fault("shutdown"))
        for client in clients:
            client.transport.close()
        for end in list(self.clients.tunnels):
            end.transport.close()
        for upstream in self.pool.upstreams:
            upstream.expire()
        if self.engine.blocks_on_shutdown:
            await asyncio.to_thread(self.engine.shutdown)
        self._close_log(self.context.access_log)
        self.context.access_log = None
        await asyncio.gather(*self._closing_logs)

    def _post(self, call: Callable[[float], None]) -> None:
        with suppress(RuntimeError):  # the loop is closed, and its jobs with it
            self._loop.call_soon_threadsafe(lambda: call(self._clock()))

    def _open_log(self, config: Config) -> AccessLog | None:
        path = config.proxy.access_log
        return None if path is None else AccessLog(path, config, self._clock, self._count_lost)

    def _count_lost(self, lines: int) -> None:
        self.lost_lines += lines

    def _close_log(self, access_log: AccessLog | None) -> None:
        if access_log is not None:
            task = asyncio.create_task(asyncio.to_thread(access_log.close))
            self._closing_logs.add(task)
            task.add_done_callback(self._closing_logs.discard)

    def _adopt(self, config: Config) -> None:
        proxy = config.proxy
        self.config, self.context.settings, self.context.rules = config, proxy, Rules(config)
        if config.redis is not None:
            self.context.rules.callers.pool_salt = lambda: self.engine.salt
        self.context.server_timing = config.server_timing
        # Any client may need a second file, as a WebSocket or a bypass class takes no slot.
        spare = min(_SPARE_FILES + len(proxy.upstream), self._open_files // 2)
        room = max((self._open_files - spare) // 2, 1)
        self.clients.limit = room if config.dry_run else min(proxy.max_connections, room)
        self.pool.max_connections = room
        if room < proxy.max_connections:
            log.warning("the limit on open files (ulimit -n) allows only %d connections", room)
        if (stated := sum(shares(config))) < config.slots and config.max_slots is None:
            log.warning("the upstreams' slots add up to %d, so only that many are used", stated)
        notice = without_preemption(config.policy)
        if notice and not (proxy.flow and self.engine.uses_flows):
            self._warn_once(notice)

    def _warn_once(self, notice: str) -> None:
        if notice != self._warned:
            self._warned = notice
            log.warning("%s", notice)

    def _fit_slots(self) -> None:
        """Limit the engine to what the serving upstreams take, plus the jobs at the others."""
        capacity, stranded = self.pool.capacity, self.pool.stranded
        old_capacity, old_stranded = self._capacity, self._stranded
        if (capacity, stranded) == (old_capacity, old_stranded):
            return
        self._capacity, self._stranded = capacity, stranded
        config = _limited(self.config, capacity + stranded)
        if config.max_slots is None:
            self.engine.resize(config.slots, self._clock())
        else:  # the search goes on from the same share of the new capacity
            found = (self.engine.scheduler.slots - old_stranded) * capacity // old_capacity
            slots = min(max(found, 1) + stranded, config.max_slots)
            self.engine.reconfigure(config.model_copy(update={"slots": slots}), self._clock())
            self.engine.resize(slots, self._clock())

    def _recheck(self) -> None:
        """Have the next sweep look at every client, as the time limits have changed."""
        for client in self.clients.served:
            client.due = 0.0


def _is_running(client: Client) -> bool:
    return client.exchange is not None and client.exchange.state == "running"


def _require_upstream(config: Config) -> None:
    if not config.proxy.upstream:
        raise ConfigError("proxy.upstream: is required; add it, or pass --upstream URL")


def _fixed(config: Config) -> dict[str, object]:
    return {
        "proxy.listen": config.proxy.listen,
        "proxy.admin": config.proxy.admin,
        "redis": config.redis,
        "state": config.state,
    }


def _limited(config: Config, capacity: int) -> Config:
    config = weighing_digests(config) if config.proxy.flow else config
    most = config.max_slots and min(config.max_slots, capacity)
    return config.model_copy(update={"slots": min(config.slots, capacity), "max_slots": most})
