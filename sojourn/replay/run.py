"""Runs the product's own scheduler, predictor and controller over a trace, in virtual time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count, repeat
from math import inf, isnan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sojourn.config import Config
from sojourn.controllers.decision import Decision
from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine, Stats
from sojourn.errors import ConfigError, Overloaded
from sojourn.estimators.records import Floats
from sojourn.replay import thrift
from sojourn.runtime.job import Job
from sojourn.simulation.trace import Trace

_CHUNK = 4096


@dataclass(frozen=True)
class Replay:
    """One entry a request in each array, in seconds. A refused request has NaN."""

    waits: Floats
    sojourns: Floats
    predicted: Floats
    """As predicted on arrival."""
    decisions: list[Decision]
    stats: Stats
    """At the end."""
    notes: list[str]
    """What the user should know of how the policy was applied."""
    late: float | None = None
    """The share of the requests with a latency target that missed it. A refused one is late."""
    answered: float | None = None
    """With `patience`, the share of requests that ended before their client left."""
    useful: float | None = None
    """With `patience`, the share of the time on slots that went to those."""
    dropped: NDArray[np.bool_] | None = None
    """With `patience`, whether each request's client left as it waited."""


def replay(
    trace: Trace,
    config: Config,
    progress: Callable[[int], object] | None = None,
    *,
    patience: float | Floats | None = None,
    exact: bool = True,
) -> Replay:
    """Serve `trace` as a dispatcher with `config` would have.

    A job's size is revealed only as it ends. The queue is unbounded unless `config` sets
    `max_queue`. Jobs can be paused only if it sets a `quantum`, and then after each.
    `dry_run` is ignored. `progress` is called with the number of requests read since its last call.

    `patience` is how many seconds after its arrival each client leaves, which the policy is not
    told. A request that then waits is dropped, and one that has started runs to its end.

    Unless `exact`, it learns and plans less often than a dispatcher would, in half the time.
    """
    if "max_queue" not in config.model_fields_set:
        config = config.model_copy(update={"max_queue": len(trace)})
    # Logged durations do not answer to the limit, and a replay must not touch a service's state.
    if not config.states_slots:
        raise ConfigError("slots: a replay needs a number, as a trace does not slow under load")
    config = config.model_copy(update={"max_slots": None, "state": None, "dry_run": False})
    stays = None if patience is None else np.broadcast_to(patience, len(trace))
    run = _Run(config, trace.arrival, exact)
    for start in range(0, len(trace), _CHUNK):
        run.arrive(_requests(trace, stays, start, config, exact))
        if progress is not None:
            progress(min(_CHUNK, len(trace) - start))
    run.advance(inf)
    sojourns = run.waits + trace.service
    answered = useful = None
    if stays is not None:
        in_time = sojourns <= stays
        work = trace.service[~np.isnan(sojourns)].sum()
        answered = float(in_time.mean())
        useful = float(trace.service[in_time].sum() / work) if work else 1.0
    stats = run.engine.stats(run.now)
    late = run.late / run.timed if run.timed else None
    shares = (late, answered, useful, None if stays is None else run.dropped)
    return Replay(run.waits, sojourns, run.predicted, run.decisions, stats, run.notes, *shares)


def _requests(
    trace: Trace, stays: Floats | None, start: int, config: Config, exact: bool
) -> Iterator[tuple[Any, ...]]:
    def column(values: Any) -> Any:
        if values is None:
            return repeat(None)
        part = values[start : start + _CHUNK]
        return part.tolist() if isinstance(part, np.ndarray) else part

    times, keys = map(column, (trace.arrival, trace.service)), column(trace.keys)
    if not (exact or trace.keys is None or config.classes):  # a class may match on an id
        keys = thrift.without_rare_ids(start, keys)
    rest = (trace.sizes, trace.failed, trace.flows, trace.features, stays)
    passed_over = repeat(False) if exact else thrift.passed_over(start, _CHUNK)
    return zip(count(start), *times, keys, *map(column, rest), passed_over)


class _Request(Job):
    __slots__ = ("failed", "index", "leaves", "run", "to_do")

    run: "_Run"
    index: int
    leaves: float
    """When its client will leave, which only the replay knows."""
    to_do: float
    """The work that truly remains, which only the replay knows."""
    failed: bool

    def wake(self) -> None:
        if self.state == "running":
            self.run.begin(self)


class _Run:
    def __init__(self, config: Config, arrival: Floats, exact: bool) -> None:
        self.engine = Engine(config, InlineSolver())
        self.decisions: list[Decision] = []
        self.engine.controller.on_decision = self._decided
        self._arrival, self._exact = arrival, exact
        self.notes: list[str] = []
        self.engine.warn = self._note
        self.engine.watch.due = inf  # no one is on call
        self._quantum = config.quantum or inf
        self.engine.scheduler.quantum = 0.0  # the checkpoints are already that far apart
        self.waits, self.predicted = np.full((2, len(arrival)), np.nan)
        self.dropped = np.zeros(len(arrival), np.bool_)
        # An item is set in a third of the time through these.
        self._waits: Any = self.waits.data
        self._predicted: Any = self.predicted.data
        self.now = 0.0
        self.timed = self.late = 0
        self._events: list[tuple[float, int, bool, _Request]] = []

    def arrive(self, requests: Iterator[tuple[Any, ...]]) -> None:
        admit, events = self.engine.admit, self._events
        for index, time, service, key, size, failed, flow, features, stay, passed_over in requests:
            if events and events[0][0] <= time:
                self.advance(time)
            self.now = time
            hint = None if size is None or isnan(size) else size
            job = _Request(key, hint, 0, flow, None, features)
            job.run, job.index, job.to_do, job.failed = self, index, service, failed
            job.leaves = inf if stay is None else time + stay
            try:
                running = admit(job, time)
            except Overloaded:
                running = None
            if job.within is not None:  # late until it ends in time
                self.timed += 1
                self.late += 1
            if running is None:
                continue
            if job.state == "bypassed":
                self._waits[index] = 0.0
                continue
            self._predicted[index] = job.predicted
            if passed_over and job.profile is not None and job.profile.jobs >= thrift.SETTLED_JOBS:
                job.profile = None
            if running:
                self.begin(job)
            elif job.timeout_at < inf or job.leaves < inf:
                heappush(events, (min(job.timeout_at, job.leaves), index, True, job))

    def begin(self, job: _Request) -> None:
        """Run `job` to its end or its next checkpoint."""
        if not job.pauses:
            self._waits[job.index] = self.now - job.arrival
        elif job.resumed == self.now:
            self._waits[job.index] = max(self.now - job.arrival - job.attained, 0.0)
        turn = job.to_do if job.to_do < self._quantum * (1 + 1e-9) else self._quantum
        job.to_do -= turn
        heappush(self._events, (self.now + turn, job.index, False, job))

    def advance(self, until: float) -> None:
        events, scheduler = self._events, self.engine.scheduler
        while events and events[0][0] <= until:
            self.now, _, expiry, job = heappop(events)
            if expiry:
                if job.leaves > self.now:
                    scheduler.refuse(job, self.now, "timeout")
                elif job.state == "waiting" and isnan(job.started):
                    self.dropped[job.index] = True
                    self.engine.finish(job, self.now, "cancelled")
            elif not job.to_do:
                if job.leaves < self.now:
                    self.engine.client_left(job, job.leaves)
                elif job.within is not None and self.now <= job.arrival + job.within:
                    self.late -= 1
                self.engine.finish(job, self.now, "failed" if job.failed else "ok")
            elif scheduler.checkpoint(job, self.now):
                self.begin(job)

    def _decided(self, decision: Decision) -> None:
        self.decisions.append(decision)
        if not self._exact:
            least = self.engine.config.controller.interval
            thrift.space_out(self.engine.controller, least, self._arrival, self.now)

    def _note(self, notice: str) -> None:
        self.notes.append(f"{notice}; set a quantum to replay jobs that can be")
