"""Each class's recent arrival rate, service time, wait and sojourn time."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, expm1, log, sqrt

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators.moments import Moments
from sojourn.estimators.records import CODES, Floats, Records

ROUND_SIZES = tuple(
    float(f"{digits}e{power}")
    for power in range(-7, 5)
    for digits in (10, 12, 15, 20, 25, 30, 40, 50, 60, 80)
)
"""The thresholds that the controller chooses from."""


@dataclass(frozen=True)
class ClassEstimate:
    name: str
    rate: float
    """Arrivals a second, the refused included."""
    service: tuple[float, float, float]
    """E S, E S² and E S³ of the jobs that succeeded."""
    wait_mean: float
    wait_sd: float
    sojourn_mean: float
    sojourn_sd: float


class Labels:
    """Numbers the classes: the named ones in order, then the size classes of the other jobs."""

    def __init__(self, names: Sequence[str], thresholds: Sequence[float]) -> None:
        self.named = len(names)
        self.thresholds = np.array(thresholds, dtype=np.float64)
        self.names = (*names, *(f"size-{index}" for index in range(len(thresholds) + 1)))

    def of(self, cls: Floats, predicted: Floats) -> NDArray[np.intp]:
        by_size = self.named + np.searchsorted(self.thresholds, predicted)
        return np.where(cls > 0, cls - 1, by_size).astype(np.intp)


class ClassEstimator:
    """Forgets with a half-life in seconds.

    It keeps narrow bands of predicted size and pools them when asked, so that new thresholds
    find their classes already estimated.
    """

    def __init__(self, names: Sequence[str], thresholds: Sequence[float], half_life: float) -> None:
        self._bands = Labels(names, sorted({*ROUND_SIZES, *thresholds}))
        self._decay = log(2) / half_life
        count = len(self._bands.names)
        self._arrivals = np.zeros(count)
        self._service = self._wait = self._sojourn = Moments.empty(count)
        self._first: float | None = None
        self._last = -np.inf

    def add(self, arrivals: Floats, served: Records, now: float) -> None:
        """Take rows of (time, class, predicted size), and the jobs that left a slot."""
        keep = exp(-self._decay * max(now - self._last, 0.0))
        self._last = now
        times, cls, predicted = arrivals.T
        if self._first is None and len(times):
            self._first = float(times[0])
        weights = np.exp(self._decay * np.minimum(times - now, 0.0))
        bands = self._bands.of(cls, predicted)
        self._arrivals = self._arrivals * keep + np.bincount(bands, weights, len(self._arrivals))

        bands = self._bands.of(served["cls"], served["predicted"])
        weights = np.exp(self._decay * np.clip(served["ended"] - now, -60 / self._decay, 0.0))
        sojourn = served["ended"] - served["arrival"]
        succeeded = served["outcome"] == CODES["ok"]
        self._service = self._service.add(bands, served["service"], weights * succeeded, keep)
        self._wait = self._wait.add(
            bands, np.maximum(sojourn - served["service"], 0), weights, keep
        )
        self._sojourn = self._sojourn.add(bands, sojourn, weights, keep)

    def estimates(self, labels: Labels) -> list[ClassEstimate]:
        named, count = labels.named, len(labels.names)
        sizes = np.append(self._bands.thresholds, np.inf)
        groups = np.concatenate((np.arange(named), labels.of(np.zeros(len(sizes)), sizes)))
        elapsed = 0.0 if self._first is None else self._last - self._first
        # The weight that one arrival a second would have gathered by now.
        span = -expm1(-self._decay * elapsed) / self._decay
        rates = np.bincount(groups, self._arrivals, count) / span if span else np.zeros(count)
        service, wait, sojourn = (
            moments.pool(groups, count) for moments in (self._service, self._wait, self._sojourn)
        )
        return [
            ClassEstimate(
                name,
                float(rates[index]),
                service.raw(index),
                float(wait.mean[index]),
                sqrt(wait.variance[index]),
                float(sojourn.mean[index]),
                sqrt(sojourn.variance[index]),
            )
            for index, name in enumerate(labels.names)
        ]
