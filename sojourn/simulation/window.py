"""The recent window as a trace that plans can be replayed on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators import records
from sojourn.estimators.records import Floats, Records
from sojourn.estimators.snapshot import Snapshot
from sojourn.runtime.plan import Plan
from sojourn.simulation.window_kernel import replayed_waits

RUN_TO_END = ("ltfs", "boost")
"""The policies that the controller chooses from for jobs that never pause."""


@dataclass(frozen=True)
class Window:
    """One entry a job, in order of arrival."""

    arrival: Floats
    service: Floats
    predicted: Floats
    cls: NDArray[np.intp]
    free: Floats
    """When each slot comes free of the work that it had before the window."""
    spread: Floats | None = None
    """Of each prediction, as `Job.spread`."""
    rows: NDArray[np.intp] | None = None
    """Where each job is among the snapshot's finished jobs, followed by its unfinished ones."""

    @staticmethod
    def of(snapshot: Snapshot) -> "Window":
        """Start at the first recorded departure, with the queue and slots as they were then."""
        return ordered_jobs(snapshot)[1]

    def __len__(self) -> int:
        return len(self.arrival)

    @property
    def load(self) -> float:
        span = float(self.arrival[-1] - self.arrival[0])
        return float(self.service.sum()) / (len(self.free) * span) if span > 0 else np.inf

    @property
    def stable_load(self) -> float:
        """The closed forms need a stable queue, and say little about one that is nearly empty."""
        return min(max(self.load, 0.5), 0.95)

    def at_load(self, load: float) -> Self:
        """The same jobs, arriving faster or slower."""
        factor = self.load / load
        return replace(self, arrival=self.arrival * factor, free=self.free * factor)

    def slopes(self, plan: Plan) -> Floats:
        """Each job's slope."""
        size_class = np.searchsorted(plan.thresholds, self.predicted)
        slopes: Floats = np.array(plan.class_slopes)[self.cls] * np.array(plan.slopes)[size_class]
        return slopes

    def from_idle(self) -> Self:
        """The same jobs with every slot free at first, as preemptive plans are replayed."""
        return replace(self, free=np.full_like(self.free, self.arrival[0]))

    def waits(
        self, plan: Plan, times: Floats | None = None, urgency: Floats | None = None
    ) -> Floats:
        """How long each job would have spent off a slot.

        `times` is as for `replayed_waits`, and `urgency` multiplies each job's slope. A preemptive
        plan is replayed with neither.
        """
        if plan.policy not in RUN_TO_END:
            from sojourn.simulation.simulator import simulate  # a large module, and seldom needed

            finish = simulate(
                plan,
                self.arrival,
                self.service,
                slots=len(self.free),
                predicted=self.predicted,
                slopes=self.slopes(plan),
                spread=self.spread,
            ).finish
            return np.maximum(finish - self.arrival - self.service, 0.0)
        size_class = np.searchsorted(plan.thresholds, self.predicted)
        if plan.policy == "boost":
            offsets = np.array(plan.offsets or (0.0,) * len(plan.slopes), np.float64)
            return self._replay(size_class, np.ones(len(offsets)), offsets, times)
        if urgency is None:
            classes = self.cls * len(plan.slopes) + size_class
            slopes = np.outer(plan.class_slopes, plan.slopes).astype(np.float64).ravel()
        else:
            slopes, classes = np.unique(self.slopes(plan) * urgency, return_inverse=True)
        return self._replay(classes, slopes, np.zeros(len(slopes)), times)

    def waits_with_offsets(self, offsets: Floats) -> Floats:
        """When the largest wait + offset goes first, with one offset a job, in seconds."""
        distinct, classes = np.unique(offsets.astype(np.float64), return_inverse=True)
        return self._replay(classes, np.ones(len(distinct)), distinct, None)

    def _replay(
        self, classes: NDArray[np.intp], slopes: Floats, offsets: Floats, times: Floats | None
    ) -> Floats:
        times = np.empty((5, 0)) if times is None else times
        by_bound = np.argsort(times[1], kind="stable")
        return replayed_waits(
            self.arrival,
            self.service,
            self.predicted,
            classes,
            slopes,
            offsets,
            self.free.copy(),
            times,
            by_bound,
        )


def ordered_jobs(snapshot: Snapshot) -> tuple[Records, Window]:
    """The window, and the record of each job in it."""
    finished = snapshot.finished
    jobs = records.joined(finished, snapshot.unfinished)
    service = np.concatenate((finished["service"], _guess_sizes(snapshot)))
    origin = finished["ended"][0]
    earlier = jobs["started"] < origin
    earlier &= jobs["pauses"] == 0  # one that paused may have been waiting
    busy = np.maximum(jobs["started"][earlier] + service[earlier], origin)
    free = np.sort(np.concatenate((np.full(snapshot.slots, origin), busy)))[-snapshot.slots :]
    order = np.flatnonzero(~earlier)
    order = order[np.argsort(jobs["arrival"][order], kind="stable")]
    jobs = records.picked(jobs, order)
    classes = jobs["cls"].astype(np.intp)
    columns = (jobs["arrival"] - origin, service[order], jobs["predicted"].copy(), classes)
    return jobs, Window(*columns, free - origin, jobs["spread"].copy(), order)


def _guess_sizes(snapshot: Snapshot) -> Floats:
    """Give each unfinished job the size of a finished one with a like prediction.

    Its own prediction would make the predictor look perfect. So would scaling by it, beyond the
    range that has been put to the test: after a cold start, that is every prediction.
    """
    finished, unfinished = snapshot.finished, snapshot.unfinished
    order = np.argsort(finished["predicted"], kind="stable")
    known = finished["predicted"][order]
    predicted = np.clip(unfinished["predicted"], known[0], known[-1])
    low, high = (np.searchsorted(known, predicted, side) for side in ("left", "right"))
    donors = low + np.arange(len(low)) % np.maximum(high - low, 1)
    guess = finished["service"][order[donors]] * predicted / known[donors]
    sizes: Floats = np.maximum(guess, unfinished["service"])
    return sizes
