"""A modelled service behind one or more engines, on a virtual clock."""

import heapq
import random
from collections import deque
from dataclasses import dataclass, field
from itertools import count
from math import exp, inf

from sojourn.config import load_config
from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine
from sojourn.errors import Overloaded
from sojourn.runtime.job import Job

ROUTES = {"GET /a": (1, 0.4), "GET /b": (1, 0.8), "GET /c": (1, 1.8)}
"""Each route's share of the requests, and its mean work."""
SHOP = {"GET /": (50, 0.2), "GET /item": (30, 0.5), "GET /search": (17, 1.5), "POST /pay": (3, 6)}


@dataclass
class Phase:
    """Times are in units of `Service.unit`."""

    seconds: float
    workers: int
    slowness: float = 1.0
    load: float | None = None
    """Work offered for each worker. With None, each client asks again as soon as it is answered."""
    routes: dict = field(default_factory=lambda: ROUTES)
    outside: dict = field(default_factory=dict)
    """Routes that need no worker, and the factor on their time."""
    refuses: object = None
    """Given a call and the service, whether it is refused."""


def beyond_workers(call, service):
    return service.held >= service.phase.workers


class Call(Job):
    __slots__ = ("done", "process", "service", "work")

    def wake(self):
        if self.state == "running":
            self.service.at(self.service.now, self.service.start, self)


class Service:
    """Beyond its workers it queues calls, or with `shares` slows them all alike.

    With `contention`, each further call at work slows the others by that share of their time.
    `limiter` is "auto", a number, or makes another limiter's rule.
    """

    def __init__(
        self, limiter="auto", *, unit=0.1, spread=0.3, shares=False, contention=0.0,
        processes=1, patience=inf, seed=0, **settings,
    ):  # fmt: skip
        self.unit, self.spread, self.patience = unit, spread, patience * unit
        self.shares, self.contention = shares or contention, contention
        self.rules = [limiter() if callable(limiter) else None for _ in range(processes)]
        slots = self.rules[0].limit if callable(limiter) else limiter
        config = load_config(**{"slots": slots, "policy": "fcfs", **settings})
        self.engines = [Engine(config, InlineSolver()) for _ in range(processes)]
        self.rng, self.now, self.held = random.Random(seed), 0.0, 0
        self.asked, self.calls, self.limits = [], [], []
        self._events, self._order, self._queue = [], count(), deque()
        self._busy, self._sharing, self._progress, self._progress_at = 0, [], 0.0, 0.0

    def play(self, phases, clients=None):
        self.phase = phases[0]
        if phases[0].load is None:
            for index in range(clients or 4 * max(phase.workers for phase in phases)):
                self.at(0.0, self._ask, index % len(self.engines))
        else:
            self.at(0.0, self._arrive, None)
        end = 0.0
        for phase in phases:
            self._advance()
            self.phase, self.began = phase, end
            end += phase.seconds * phase.slowness * self.unit
            self._fill()
            while self._next() < end:
                self.now = self._next()
                if self._events and self._events[0][0] <= self.now:
                    _, _, action, argument = heapq.heappop(self._events)
                    action(argument)
                else:
                    self._advance()
                    self._served(heapq.heappop(self._sharing)[2])
            self.now = end
        return self

    def figures(self, settle=0.0):
        """Of the last phase after `settle`: workers used, time inside over work, share refused."""
        start = self.began + settle * self.phase.slowness * self.unit
        calls = [call for call in self.calls if call.done >= start]
        served = [call for call in calls if call.work and call.key not in self.phase.outside]
        work = sum(call.work for call in served) or inf
        useful = sum(call.work for call in served if call.done - call.arrival <= self.patience)
        used = useful * self._slowing(self.phase.workers) / self.phase.workers / (self.now - start)
        inside = sum(call.done - call.started for call in served)
        return used, inside / work, sum(call.too_much for call in calls) / max(len(calls), 1)

    def at(self, time, action, argument):
        heapq.heappush(self._events, (time, next(self._order), action, argument))

    def start(self, call):
        phase = self.phase
        mean = self.unit * phase.slowness * phase.routes.get(call.key, (0, 1))[1]
        call.work *= mean
        if phase.refuses and phase.refuses(call, self):
            call.work, call.too_much = 0.0, True
            self.at(self.now + self.unit / 50, self._end, call)
        elif call.key in phase.outside:
            self.at(self.now + call.work * phase.outside[call.key], self._end, call)
        else:
            self._advance()
            self.held += 1
            if self.shares:
                heapq.heappush(self._sharing, (self._progress + call.work, next(self._order), call))
            else:
                self._queue.append(call)
                self._fill()

    def _arrive(self, _):
        routes = self.phase.routes.values()
        mean = sum(share * work for share, work in routes) / sum(share for share, _ in routes)
        most = self.phase.workers / self._slowing(self.phase.workers)
        rate = self.phase.load * most / (mean * self.unit * self.phase.slowness)
        self.at(self.now + self.rng.expovariate(rate), self._arrive, None)
        self._ask(self.rng.randrange(len(self.engines)))

    def _ask(self, process):
        routes = self.phase.routes
        key = self.rng.choices(list(routes), [share for share, _ in routes.values()])[0]
        call = Call(key, flow=f"tenant{self.rng.randrange(4)}")
        call.service, call.process, call.done = self, process, inf
        call.work = exp(self.rng.gauss(-(self.spread**2) / 2, self.spread))
        self.asked.append(call)
        try:
            if self.engines[process].admit(call, self.now):
                self.start(call)
            elif self.patience < inf:
                self.at(self.now + self.patience, self._leave, call)
        except Overloaded:
            pass

    def _leave(self, call):
        if call.state == "waiting":
            self.engines[call.process].finish(call, self.now, "cancelled")

    def _slowing(self, held):
        workers = self.phase.workers
        return max(held / workers, 1) * (1 + self.contention * (min(held, workers) - 1))

    def _advance(self):
        if self._sharing:
            self._progress += (self.now - self._progress_at) / self._slowing(self.held)
        self._progress_at = self.now

    def _next(self):
        time = self._events[0][0] if self._events else inf
        if self._sharing:
            left = max(self._sharing[0][0] - self._progress, 0.0)
            return min(time, self._progress_at + left * self._slowing(self.held))
        return time

    def _fill(self):
        while self._queue and self._busy < self.phase.workers:
            self._busy += 1
            call = self._queue.popleft()
            self.at(self.now + call.work, self._served, call)

    def _served(self, call):
        self.held -= 1
        self._busy -= not self.shares
        self._fill()
        self._end(call)

    def _end(self, call):
        engine, rule = self.engines[call.process], self.rules[call.process]
        call.done = self.now
        self.calls.append(call)
        if rule is not None:
            rule.update(self.now - call.started, len(engine.scheduler.running), call.too_much)
            engine.scheduler.slots = int(rule.limit)
        if self.now - call.arrival > self.patience:
            engine.client_left(call, call.arrival + self.patience)
        engine.finish(call, self.now, "failed" if call.too_much else "ok")
        self.limits.append((self.now, sum(each.scheduler.slots for each in self.engines)))
        if self.phase.load is None:
            self.at(self.now + self.unit * call.too_much, self._ask, call.process)
