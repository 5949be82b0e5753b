"""The recent window with the jobs that never ran, and with clients who leave."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators import records
from sojourn.estimators.patience import Curve, figures_of
from sojourn.estimators.records import CODES, Floats, Records
from sojourn.estimators.snapshot import Snapshot
from sojourn.runtime.deadlines import LAST_CHANCE, PATIENCE_USED, assumed_patience
from sojourn.runtime.plan import TIERS, Plan
from sojourn.simulation.window import Window, ordered_jobs

# A window shorter than this many limits mostly shows the queue that it began with.
_SHORT = 3
# It is then replaced with one this many limits long, which is enough for a queue to settle.
_LONG = 16
_JOBS = 4096
_FEWEST_SIZES = 8


@dataclass(frozen=True)
class Outcome:
    """Of a replay. One entry a job in each array."""

    waits: Floats
    """NaN for a job that never started."""
    answered: NDArray[np.bool_]
    """It ended before its client left."""
    in_time: NDArray[np.bool_]
    """And within its latency target, if it has one."""
    wasted: float
    """The share of the work that was done for clients who left."""


@dataclass(frozen=True)
class DeadlineWindow:
    """Each array has one entry a job. Ages are infinite where they do not apply."""

    jobs: Window
    spread: Floats
    within: Floats
    patience: Floats
    """The age at which its client leaves: as seen, or else drawn from what is known."""
    timeout: Floats
    aborts: bool
    """Whether work stops when its client leaves."""
    drawn: bool = False
    """Whether its jobs were drawn from a window too short to replay. Its load is then rough."""
    own_patience: Floats | None = None
    """For each job, the two figures of its route that `assumed_patience` takes."""

    @classmethod
    def of(cls, snapshot: Snapshot) -> Self:
        """Jobs that never ran to their end get the sizes of like ones that did.

        To leave them out would flatter every plan.
        """
        finished = snapshot.finished
        cut = finished["outcome"] == CODES["cancelled"]
        aborts = bool(2 * cut.sum() > (records.departures(finished) < np.inf).sum())
        cut &= (~cut).sum() >= _FEWEST_SIZES
        whole = finished[~cut]
        others = np.concatenate((finished[cut], snapshot.unserved))
        others = np.concatenate((others[others["ended"] >= whole["ended"][0]], snapshot.unfinished))
        rows, window = ordered_jobs(replace(snapshot, finished=whole, unfinished=others))
        ages = np.where(rows["outcome"] < 0, snapshot.now, rows["ended"]) - rows["arrival"]
        patience = _patience(rows, ages, snapshot)
        made = cls(window, rows["spread"], rows["within"], patience, _timeouts(rows, ages), aborts)
        if snapshot.route_patience:
            own = np.zeros((len(rows), 2))
            for route, counts in snapshot.route_patience.items():
                own[rows["route"] == route] = figures_of(counts)
            made = replace(made, own_patience=own)

        limits = np.minimum(made.within, made.patience)
        reach = float(np.quantile(np.minimum(ages, limits), 0.9))
        span = snapshot.now - float(whole["ended"][0])
        if not 0 < span < _SHORT * reach or len(window) < 2:
            return made
        # In a steady overload, jobs end at the rate at which they come.
        load = window.service[rows["outcome"] >= 0].sum() / (snapshot.slots * span)
        load = max(load, window.load) if window.load < np.inf else load
        return made.lengthened(_LONG * reach, load) if load > 0 else made

    def __len__(self) -> int:
        return len(self.jobs)

    def at_load(self, load: float) -> Self:
        return replace(self, jobs=self.jobs.at_load(load))

    def lengthened(self, span: float, load: float) -> Self:
        """Like jobs at `load` for `span` seconds, on fewer slots if they would be too many."""
        rng, jobs = np.random.default_rng(0), self.jobs
        pick = rng.integers(len(self), size=_JOBS)
        service = jobs.service[pick]
        room = max(float(service.sum()), 1e-12) / (load * span)
        slots = min(max(int(room), 1), len(jobs.free))
        # Jobs that are tiny beside the limits are lumped. They stay small beside them.
        service = service * max(slots / room, 1.0)
        arrival = np.sort(rng.uniform(0, service.sum() / (load * slots), _JOBS))
        return replace(
            self,
            jobs=Window(arrival, service, jobs.predicted[pick], jobs.cls[pick], np.zeros(slots)),
            spread=self.spread[pick],
            within=self.within[pick],
            patience=self.patience[pick],
            timeout=self.timeout[pick],
            drawn=True,
            own_patience=None if self.own_patience is None else self.own_patience[pick],
        )

    def replay(self, plan: Plan, late_factor: float | None) -> Outcome:
        """As `Deadlines` would serve them. With no `late_factor`, no job is ever overdue."""
        jobs = self.jobs
        times = np.full((5, len(self)), np.inf)
        if late_factor is not None:
            assumed = self._assumed(plan)
            factors = np.maximum(late_factor / np.array(plan.class_slopes), 1.0)[jobs.cls]
            cautions = np.array([[plan.caution], [LAST_CHANCE]])
            allowances = jobs.predicted * np.exp(self.spread * (cautions - self.spread / 2))
            times[[0, 4]] = np.minimum(self.within, [PATIENCE_USED * assumed, assumed]) - allowances
            times[1] = factors * np.where(self.within < np.inf, self.within, assumed)
        times[2] = np.minimum(self.patience, self.timeout)
        if self.aborts:
            times[3] = self.patience
        urgency = None
        if plan.loosest:
            urgency = np.maximum(plan.loosest / self.tiers(), 1.0)
        waits = jobs.waits(plan, times + jobs.arrival, urgency)

        sojourns = waits + jobs.service
        answered = sojourns <= self.patience
        work = np.minimum(jobs.service, times[3] - waits)
        done = float(np.nansum(work))
        wasted = 1 - float(work[answered].sum()) / done if done > 0 else 0.0
        return Outcome(waits, answered, answered & (sojourns <= self.within), wasted)

    def _assumed(self, plan: Plan) -> Floats:
        """Each client's patience, as the plan takes it to be."""
        if not plan.patience:
            return np.full(len(self), np.inf)
        kinds, index = self._kinds
        each = [assumed_patience(plan.patience_of(int(cls)), *own) or np.inf for cls, *own in kinds]
        return np.array(each)[index]

    @cached_property
    def _kinds(self) -> tuple[list[list[float]], NDArray[np.intp]]:
        own = np.zeros((len(self), 2)) if self.own_patience is None else self.own_patience
        _, first, index = np.unique(
            self.jobs.cls + 1j * (own[:, 0] - own[:, 1] * (own[:, 0] == 0)), True, True
        )
        return np.column_stack((self.jobs.cls, own))[first].tolist(), index

    def tiers(self) -> Floats:
        """As `tier_of` gives them, and infinite for jobs with no target."""
        rounded = 2.0 ** np.round(np.log2(np.clip(self.within, *TIERS)))
        return np.where(self.within < np.inf, rounded, np.inf)


def _patience(rows: Records, ages: Floats, snapshot: Snapshot) -> Floats:
    patience: Floats = records.departures(rows) - rows["arrival"]
    chances = np.random.default_rng(0).random(len(rows))
    unknown = patience == np.inf
    for route, counts in snapshot.route_patience.items():
        own = unknown & (rows["route"] == route)
        if own.any() and _differs(counts, snapshot.patience.get(int(rows["cls"][own][0]))):
            patience[own] = Curve.of(counts).draw(ages[own], chances[own])
            unknown &= ~own
    for cls, counts in snapshot.patience.items():
        stayed = (rows["cls"] == cls) & unknown
        patience[stayed] = Curve.of(counts).draw(ages[stayed], chances[stayed])
    return patience


def _differs(route: Floats, cls: Floats | None) -> bool:
    """Whether a route's clients are clearly more or less patient than its class's."""
    usual = 0.0 if cls is None else figures_of(cls)[0] or Curve.of(cls).age_at(0.7) or 0.0
    return assumed_patience(usual, *figures_of(route)) != usual


def _timeouts(rows: Records, ages: Floats) -> Floats:
    """A class's timeout shows in the jobs that it refused. No job's is less than it waited."""
    timeouts = np.full(len(rows), np.inf)
    refused = rows["outcome"] == CODES["timeout"]
    waited = np.where(np.isnan(rows["started"]), ages, rows["started"] - rows["arrival"])
    for cls in np.unique(rows["cls"][refused]):
        own = rows["cls"] == cls
        timeouts[own] = np.maximum(np.median(ages[own & refused]), waited[own])
    return np.where(refused, ages, timeouts)
