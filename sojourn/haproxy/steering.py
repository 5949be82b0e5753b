"""Keeps HAProxy's map, and the file behind it, equal to the plan."""

import asyncio
import logging
import os
import socket
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from time import monotonic

from sojourn.config import Config
from sojourn.controllers.decision import Decision
from sojourn.engine import Stats
from sojourn.errors import InputError
from sojourn.haproxy import mapfile
from sojourn.haproxy.api import ApiError, RuntimeApi, Unreachable
from sojourn.haproxy.listener import Listener
from sojourn.haproxy.rules import MapPlan, Rules, parse_rules
from sojourn.haproxy.solver import MapSolver
from sojourn.haproxy.tuner import Tuner
from sojourn.text.words import count, seconds

log = logging.getLogger("sojourn")

# Seconds between looks at the controller, and between looks at HAProxy. Shorter would act sooner,
# and cost more when idle.
_TICK = 0.05
_POLL = 0.5
# Seconds to wait at the start for an HAProxy that was started at the same time.
_STARTING = 3.0
_GROUPS = (
    "HAProxy has %d thread groups and a queue for each, so offsets order only within a group and "
    "the gain is less than is shown; put 'thread-groups 1' in its global section"
)


@dataclass(frozen=True)
class Options:
    socket: str
    backend: str
    map_file: Path
    log: str
    admin: str | None = None
    dry_run: bool = False


class Steering:
    def __init__(self, options: Options, config: Config, log_socket: socket.socket) -> None:
        self.connected = False
        self.updates = 0
        self.problems: dict[str, str] = {}
        """What is wrong now and what to do, by what it is wrong with."""
        self._options = options
        self._api = RuntimeApi(options.socket)
        self.tuner = Tuner(config, MapSolver())
        self._listener = Listener(log_socket, options.backend, self._api, self.tuner)
        if options.dry_run:
            self.tuner.controller.on_decision = _tell_gain
        self._process: str | None = None
        self._written: Rules | None = None
        self._caveats: tuple[str, ...] = ()
        """What is worth a notice, but leaves the daemon ready."""

    def stats(self) -> Stats:
        """Safe to call from any thread."""
        stats, notices = self.tuner.stats(monotonic()), (*self.problems.values(), *self._caveats)
        return replace(stats, notices=notices, dry_run=self._options.dry_run)

    async def connect(self) -> None:
        """Go on from the map that HAProxy has. Raises ApiError if it cannot be steered."""
        deadline = monotonic() + _STARTING
        while monotonic() < deadline:
            with suppress(Unreachable):
                await self._api.process()
                break
            await asyncio.sleep(_TICK)
        await self._observe()
        if not self._options.dry_run:
            lines = await self._api.read_map(await self._api.find_map(self._options.map_file))
            self.tuner.plan = MapPlan(rules=parse_rules(lines) or ())
        self.connected = True

    async def run(self) -> None:
        """Until it is cancelled. HAProxy then keeps the last map."""
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._listener.run())
                group.create_task(self._steer())
        finally:
            self.tuner.controller.close()

    async def _steer(self) -> None:
        rules, due = self.tuner.plan.rules, 0.0
        while True:
            now = monotonic()
            if self.tuner.poll(now).rules != rules or now >= due:
                rules, due = self.tuner.plan.rules, now + _POLL
                await self._attend(rules)
            await asyncio.sleep(_TICK)

    async def _attend(self, rules: Rules) -> None:
        # HAProxy would not start again without the file.
        stale = rules != self._written or not os.path.exists(self._options.map_file)
        if stale and not self._options.dry_run:
            await self._write(rules)  # first, so that a reload at any moment finds it
        try:
            try:
                await self._exchange(rules)
            except ApiError:  # a reload may have cut it short
                await asyncio.sleep(_TICK)
                await self._exchange(rules)
        except ApiError as error:
            self.connected = False
            self._note("HAProxy", str(error))
        else:
            self.connected = True
            self._note("HAProxy", None)
        self._note("the log", self._listener.problem(self._options.log))

    async def _observe(self) -> None:
        name, process = self._options.backend, await self._api.process()
        if process != self._process:
            if not self._options.dry_run:
                await self._api.require_admin()
            if self._process is not None:
                log.info("HAProxy was reloaded")
                self.tuner.losses.restart()
                self._listener.leave_ring()
            queues = await self._api.queues()
            self._process, self._caveats = process, (_GROUPS % queues,) if queues > 1 else ()
            for caveat in self._caveats:
                log.warning("%s", caveat)
        backend = await self._api.backend(name)
        if backend.slots != self.tuner.backend.slots:
            log.info("%s has %s", name, count(backend.slots, "slot"))
        self._listener.drain()
        self.tuner.observe(backend, monotonic())
        self._note("the servers", None if backend.slots else f"no server of {name} is up")

    async def _exchange(self, rules: Rules) -> None:
        await self._observe()
        if self._options.dry_run:
            return
        name = await self._api.find_map(self._options.map_file)
        if await self._api.read_map(name) != list(map(str, rules)):
            await self._api.replace_map(name, rules)
            self.updates += 1
            log.info("gave HAProxy a map of %s", count(len(rules), "rule"))

    async def _write(self, rules: Rules) -> None:
        try:
            await asyncio.to_thread(mapfile.write, self._options.map_file, rules)
        except InputError as error:
            remedy = "let this user write it, or each reload loses the map for a moment"
            self._note("the map file", f"{error}; {remedy}")
        else:
            self._written = rules
            self._note("the map file", None)

    def _note(self, subject: str, problem: str | None) -> None:
        """Log a problem as it comes and as it goes."""
        if problem == self.problems.get(subject):
            return
        others = {key: text for key, text in self.problems.items() if key != subject}
        if problem is None:
            log.info("all is well again with %s", subject)
            self.problems = others
        else:
            log.warning("%s", problem)
            self.problems = others | {subject: problem}


def _tell_gain(decision: Decision) -> None:
    if decision.action == "adopted" and (ours := decision.planned) and (fcfs := decision.fcfs):
        log.info(
            "a dry run, so HAProxy keeps its order; the plan would make the mean wait %s in place "
            "of %s, and the p99 %s in place of %s",
            *map(seconds, (ours.mean_wait, fcfs.mean_wait, ours.p99, fcfs.p99)),
        )
