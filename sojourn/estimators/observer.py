"""Collects observations cheaply, and folds them into the estimators in batches."""

import struct
import threading
from collections.abc import Sequence
from math import inf

import numpy as np

from sojourn.estimators import records
from sojourn.estimators.classes import ClassEstimate, ClassEstimator, Labels
from sojourn.estimators.patience import Patience
from sojourn.estimators.records import CODES, Floats, Records, pack
from sojourn.estimators.totals import ClassTotals, Totals
from sojourn.runtime.job import Job

_BATCH = 2048
_LATEST = 16_384  # rows kept of the latest arrivals, and of the latest ends
_UNSERVED = 2  # for each job in the window, at most
_pack_arrival = struct.Struct("4d").pack


class Observer:
    """The request path appends a row and no more. Any thread may read."""

    def __init__(
        self,
        names: Sequence[str],
        thresholds: Sequence[float],
        half_life: float,
        window: int,
    ) -> None:
        self.window = window
        self._labels = Labels(names, thresholds)
        self._estimator = ClassEstimator(names, thresholds, half_life)
        self._totals = Totals(len(self._labels.names))
        self._recent: Records = np.zeros(0, records.RECORD)
        self._unserved = self._latest_ends = self._recent
        self._latest_arrivals: Floats = np.zeros((0, 4))
        self._since = inf
        self._patience, self._route_patience = Patience(), Patience("route")
        self._arrivals: list[bytes] = []
        self._ends: list[bytes] = []
        self._folded: float | None = None
        self._lock = threading.Lock()

    def arrived(self, job: Job, now: float) -> None:
        route = 0 if job.route is None else job.route.number
        self._arrivals.append(_pack_arrival(now, job.cls, job.predicted, route))
        if len(self._arrivals) >= _BATCH:
            self._fold(now)

    def ended(self, job: Job, now: float) -> None:
        row = pack(
            job.arrival,
            job.started,
            now,
            job.attained,
            job.predicted,
            job.cls,
            CODES[job.outcome],
            job.pauses,
            job.flow is not None,
            job.spread,
            job.within or inf,
            job.left,
            0 if job.route is None else job.route.number,
            0 if job.tenant is None else job.tenant.number,
            job.bad_request,
        )
        self._ends.append(row)
        if len(self._ends) > 2 * _BATCH:  # a long queue drains with no arrivals
            self._fold(now)

    def relabel(self, thresholds: Sequence[float], now: float) -> None:
        """Count jobs under new size classes from now on."""
        if self._ends:
            self._fold(now)
        with self._lock:
            self._labels = Labels(self._labels.names[: self._labels.named], thresholds)
            self._totals.make_room(len(self._labels.names))

    def recent(self, now: float) -> Records:
        """The last `window` jobs to leave a slot, in the order they left."""
        self._fold(now)
        return self._recent

    def unserved(self, now: float) -> Records:
        """The jobs that gave up waiting or timed out, since the first of `recent` ended."""
        self._fold(now)
        return self._unserved

    def latest(self, now: float) -> tuple[Floats, Records, float]:
        """The latest arrivals; the latest jobs to end in any way; and since when those are all.

        An arrival is a row of its time, class, predicted size and route.
        """
        self._fold(now)
        with self._lock:
            return self._latest_arrivals, self._latest_ends, min(self._since, now)

    def patience(self, now: float, *, by_route: bool = False) -> dict[int, Floats]:
        """`Patience.counts`."""
        self._fold(now)
        with self._lock:
            return dict((self._route_patience if by_route else self._patience).counts)

    def estimates(self, now: float) -> list[ClassEstimate]:
        self._fold(now)
        with self._lock:
            return self._estimator.estimates(self._labels)

    def totals(self, now: float) -> dict[str, ClassTotals]:
        """By class, those that earlier plans had included, so that no count ever falls."""
        self._fold(now)
        with self._lock:
            names, named = self._labels.names, self._labels.named
            gone = (f"size-{index - named}" for index in range(len(names), self._totals.used()))
            return {name: self._totals.of(index) for index, name in enumerate((*names, *gone))}

    def _fold(self, now: float) -> None:
        with self._lock:
            if now == self._folded and not self._arrivals and not self._ends:
                return  # a snapshot or a scrape reads several things at one moment
            self._folded = now
            arrivals = np.frombuffer(b"".join(_take(self._arrivals))).reshape(-1, 4)
            ends = records.to_records(_take(self._ends))
            served = records.served(ends)
            self._estimator.add(arrivals[:, :3], served, now)
            self._totals.add(ends, self._labels)
            self._recent = records.joined(self._recent, served)[-self.window :]
            if len(served) < len(ends) or len(self._unserved):
                unserved = records.joined(self._unserved, records.unserved(ends))
                since = self._recent["ended"][0] if len(self._recent) else -inf
                kept = records.picked(unserved, unserved["ended"] >= since)
                self._unserved = kept[-_UNSERVED * self.window :]
            self._patience.add(ends)
            self._route_patience.add(ends)
            self._latest_arrivals = np.concatenate((self._latest_arrivals, arrivals))[-_LATEST:]
            self._latest_ends = records.joined(self._latest_ends, ends)[-_LATEST:]
            if len(self._latest_ends) == _LATEST:
                self._since = float(self._latest_ends["ended"][0])
            elif len(arrivals):
                self._since = min(self._since, float(arrivals[0, 0]))


def _take(rows: list[bytes]) -> list[bytes]:
    """Empty `rows` without losing one that another thread appends meanwhile."""
    taken = rows[:]
    del rows[: len(taken)]
    return taken
