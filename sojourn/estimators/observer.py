"""Collects observations cheaply, and folds them into the estimators in batches."""

import struct
import threading
from collections import deque
from collections.abc import Sequence
from math import inf
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators import records
from sojourn.estimators.classes import ClassEstimate, ClassEstimator, Labels
from sojourn.estimators.patience import Patience
from sojourn.estimators.records import CODES, Floats, Records, pack
from sojourn.estimators.totals import ClassTotals, Totals
from sojourn.runtime.job import Job

_BATCH = 2048
_LATEST = 16_384  # rows kept of the latest arrivals, and of the latest ends
_UNSERVED = 2  # for each job in the window, at most
_T = TypeVar("_T")


class _Latest:
    """The last rows of a table of numbers. Adding to it copies nothing."""

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._parts: deque[Floats] = deque([np.zeros((0, columns))])
        self._count = 0

    def add(self, rows: NDArray[Any]) -> None:
        if len(rows):
            self._parts.append(rows.view(np.float64).reshape(-1, self._columns))
            self._count += len(rows)
        while self._count - len(self._parts[0]) >= _LATEST:
            self._count -= len(self._parts.popleft())

    def rows(self) -> Floats:
        rows = np.concatenate(self._parts)[-_LATEST:]
        self._parts, self._count = deque([rows]), len(rows)
        return rows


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
        self._unserved = self._recent
        self._latest_arrivals, self._latest_ends = _Latest(4), _Latest(records.RECORD.itemsize // 8)
        self._began = inf
        self._patience, self._route_patience = Patience(), Patience("route")
        self._arrivals: list[float] = []
        self.arrived = self._arrivals.extend
        """Takes a job's time of arrival, class, predicted size and route, as a tuple."""
        self._ends: list[bytes] = []
        self._folded: float | None = None
        self._lock = threading.Lock()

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
        if len(self._ends) >= _BATCH:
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
            ends = self._latest_ends.rows().view(records.RECORD)[:, 0]
            since = float(ends["ended"][0]) if len(ends) == _LATEST else min(self._began, now)
            return self._latest_arrivals.rows(), ends, since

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
            numbers = _take(self._arrivals)
            arrivals = np.frombuffer(struct.pack(f"{len(numbers)}d", *numbers)).reshape(-1, 4)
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
            self._latest_arrivals.add(arrivals)
            self._latest_ends.add(ends)
            if len(arrivals):
                self._began = min(self._began, float(arrivals[0, 0]))


def _take(rows: list[_T]) -> list[_T]:
    """Empty `rows` without losing one that another thread appends meanwhile."""
    taken = rows[:]
    del rows[: len(taken)]
    return taken
