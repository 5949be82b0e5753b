"""Proposes where to cut predicted size into classes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators.classes import ROUND_SIZES
from sojourn.estimators.moments import Moments
from sojourn.estimators.records import Floats
from sojourn.simulation.window import Window

_ROUND_SIZES = np.array(ROUND_SIZES)
# Standard errors by which two neighbouring classes must differ to stay apart.
_SIGNIFICANT = 3.0
_TINY = 1e-9


@dataclass(frozen=True)
class Partition:
    """Classes of predicted size, and the true sizes that the window showed in each."""

    tops: Floats
    """The largest prediction in each class."""
    bottoms: Floats
    """The band of predictions below each class ends here."""
    sizes: Moments
    logs: Moments

    @classmethod
    def finest(cls, window: Window) -> Self:
        bands = np.minimum(np.searchsorted(_ROUND_SIZES, window.predicted), len(_ROUND_SIZES) - 1)
        used, series = np.unique(bands, return_inverse=True)
        service = np.maximum(window.service, _TINY)
        empty, ones = Moments.empty(len(used)), np.ones(len(service))
        return cls(
            _ROUND_SIZES[used],
            _ROUND_SIZES[np.maximum(used - 1, 0)],
            empty.add(series, service, ones, 1.0),
            empty.add(series, np.log(service), ones, 1.0),
        )

    def __len__(self) -> int:
        return len(self.tops)

    @property
    def thresholds(self) -> tuple[float, ...]:
        """In the middle of any gap between classes, so that a drifting route stays in its own."""
        low = np.searchsorted(_ROUND_SIZES, self.tops[:-1])
        high = np.searchsorted(_ROUND_SIZES, self.bottoms[1:])
        return tuple(_ROUND_SIZES[(low + high) // 2].tolist())

    def joined(self, starts: NDArray[np.intp]) -> Self:
        """With each class running from one of `starts` to the next."""
        groups = np.searchsorted(starts, np.arange(len(self)), "right") - 1
        return type(self)(
            self.tops[np.append(starts[1:], len(self)) - 1],
            self.bottoms[starts],
            self.sizes.pool(groups, len(starts)),
            self.logs.pool(groups, len(starts)),
        )

    def distinct(self) -> Self:
        """Join neighbours until each class is clearly longer than the last.

        Where predictions say nothing of size this leaves one class, which is FCFS.
        """
        partition = self
        while len(partition) > 1:
            # Logarithms show a difference under heavy tails, and means where few jobs carry it.
            apart = np.maximum(_separation(partition.sizes), _separation(partition.logs))
            apart[np.diff(partition.sizes.mean) <= 0] = -np.inf
            weakest = int(apart.argmin())
            if apart[weakest] >= _SIGNIFICANT:
                break
            partition = partition.joined(np.delete(np.arange(len(partition)), weakest + 1))
        return partition


def _separation(moments: Moments) -> Floats:
    """The gap between neighbouring means, in standard errors of their pooled spread."""
    count, spread = moments.weight, moments.variance * moments.weight
    pooled = (spread[1:] + spread[:-1]) / np.maximum(count[1:] + count[:-1] - 2, 1)
    error = np.sqrt(pooled * (1 / count[1:] + 1 / count[:-1]))
    gaps: Floats = np.diff(moments.mean) / np.maximum(error, _TINY)
    return gaps


def propose_partitions(window: Window, load: float, most: int) -> list[Partition]:
    """The best cut into at most `most` classes by each of two closed forms."""
    finest = Partition.finest(window)
    jobs = np.append(0, np.cumsum(finest.sizes.weight))
    work = np.append(0, np.cumsum(finest.sizes.weight * finest.sizes.mean))
    idle = 1 - load * work / work[-1]

    def priority_wait(first: NDArray[np.intp], end: NDArray[np.intp]) -> Floats:
        """Cobham's mean wait under fixed priority, where steep slopes lead."""
        waits: Floats = (jobs[end] - jobs[first]) / (idle[first] * idle[end])
        return waits

    def heavy_traffic_wait(first: NDArray[np.intp], end: NDArray[np.intp]) -> Floats:
        """In heavy traffic waits go as 1 / slope, and slopes of 1 / size make E W² least.

        It falls as Σ (jobs × size²) over the classes rises.
        """
        waits: Floats = -((work[end] - work[first]) ** 2) / (jobs[end] - jobs[first])
        return waits

    proposals = {}
    for cost in (priority_wait, heavy_traffic_wait):
        partition = finest.joined(_best_cuts(cost, len(finest), most)).distinct()
        if len(partition) > 1:
            proposals[partition.thresholds] = partition
    return list(proposals.values())


def _best_cuts(
    cost: Callable[[NDArray[np.intp], NDArray[np.intp]], Floats], bands: int, most: int
) -> NDArray[np.intp]:
    """Where each class starts, for the least total cost, by dynamic programming."""
    table = np.full((bands + 1, bands + 1), np.inf)
    first, end = np.triu_indices(bands + 1, 1)
    table[first, end] = cost(first, end)
    best, choices = table[0], []
    for _ in range(min(most, bands) - 1):
        options = best[:, None] + table
        choices.append(options.argmin(axis=0))
        best = options.min(axis=0)
    starts = [bands]
    for choice in reversed(choices):
        starts.append(int(choice[starts[-1]]))
    return np.array([0, *reversed(starts[1:])], dtype=np.intp)
