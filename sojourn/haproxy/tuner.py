"""Plays HAProxy's log through the engine, which learns from it. No I/O, and no clock."""

from collections import deque
from dataclasses import replace
from math import inf, nan
from typing import cast

from sojourn.config import Config
from sojourn.controllers.solver import Solver
from sojourn.engine import Engine, Stats
from sojourn.haproxy.api import Backend
from sojourn.haproxy.logged import Logged
from sojourn.haproxy.losses import Losses
from sojourn.haproxy.planner import MapSnapshot
from sojourn.haproxy.request import Request
from sojourn.haproxy.rules import MapPlan
from sojourn.runtime.job import Job

# Lines are stamped by HAProxy's clock, which may be another machine's, or be set. We set ours by
# it again when a line seems to be so many seconds old or early.
_SKEW = 5.0
# A request that is served after this many times the queue's timeout shows that it was raised.
_RAISED = 1.25


class Tuner(Engine):
    """Give it each logged request and HAProxy's figures, and `poll` it for the map."""

    runs_controller = False  # an answer must be taken up even if no more requests end

    def __init__(self, config: Config, solver: Solver) -> None:
        kept = {key: getattr(config, key) for key in ("slots", "classes", "target", "controller")}
        super().__init__(Config(policy="boost", isolate=False, dry_run=True, **kept), solver)
        self.plan = MapPlan()
        self.backend = Backend(slots=0, running=0, waiting=0, finished=0)
        self.losses = Losses(config.controller.half_life)
        self._requests: deque[Request] = deque(maxlen=config.controller.window)
        """One for each record in the observer's window."""
        self._queue_timeout = inf
        self._clock_gap = 0.0

    def take(self, logged: Logged, now: float) -> None:
        request, ended, wait, service, outcome = logged
        if abs(ended + self._clock_gap - now) > _SKEW:
            self._clock_gap = now - ended
        ended += self._clock_gap
        # HAProxy tells of a request only as it ends, so it is admitted then and given its past.
        self.admit(job := Job(request.key, request.hint), ended)
        job.arrival, job.attained = ended - service - wait, service
        if service:
            job.started = job.arrival + wait
            self._requests.append(request)
            if wait > self._queue_timeout * _RAISED:
                self._queue_timeout = inf
        else:
            job.started, job.profile = nan, None
            if outcome == "timeout":
                self._queue_timeout = max(round(wait, 2), 0.01)
        self.finish(job, ended, outcome)

    def observe(self, backend: Backend, now: float) -> None:
        """Take HAProxy's figures. While no server is up, plans keep to the last slots."""
        self.backend = backend
        if backend.slots not in (0, self.scheduler.slots):
            self.resize(backend.slots, now)
        self.losses.count(now, backend.finished, backend.running + backend.waiting)

    def poll(self, now: float) -> MapPlan:
        if now >= self.controller.due:
            plan = self.controller.poll(now, self.served, self.plan, self.snapshot)
            if plan.thresholds != self.plan.thresholds:
                self.observer.relabel(plan.thresholds, now)
            self.plan = cast(MapPlan, plan)
        return self.plan

    def snapshot(self, now: float) -> MapSnapshot:
        seen = super().snapshot(now)
        finished = seen.finished.copy()
        for column in ("arrival", "started", "ended"):
            finished[column] = self.losses.closed_up(finished[column])
        route = self.predictor.segments.route
        routes = {path: route(path) for path in {request.path for request in self._requests}}
        return MapSnapshot(
            now=now,
            slots=seen.slots,
            plan=self.plan,
            finished=finished,
            unfinished=seen.unfinished,
            load=seen.load / self.losses.share,
            requests=tuple(self._requests),
            routes=tuple(routes[request.path] for request in self._requests),
            queue_timeout=self._queue_timeout,
        )

    def stats(self, now: float) -> Stats:
        """Safe to call from any thread."""
        stats, share, backend = super().stats(now), self.losses.share, self.backend
        return replace(
            stats,
            policy="auto",
            slots=backend.slots,
            running=backend.running,
            waiting=backend.waiting,
            load=stats.load / share,
            plan=self.plan,
            slopes={},
            classes=[replace(cls, rate=cls.rate / share) for cls in stats.classes],
            trial=None,
            from_log=True,
        )
