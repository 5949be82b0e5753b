"""Statistics of a run, with confidence intervals."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sojourn.theory.sizes import Floats

_BATCHES = 20
_STUDENT = 2.093  # the 97.5th percentile of t with 19 degrees of freedom
_WARM_UP = 0.05


@dataclass(frozen=True)
class Estimate:
    value: float
    margin: float
    """Half the width of the 95% confidence interval. NaN if there are too few jobs to say."""

    def __str__(self) -> str:
        return f"{self.value:.4g}" + ("" if math.isnan(self.margin) else f" ± {self.margin:.2g}")


@dataclass(frozen=True)
class Summary:
    """Of the sojourn time, but for `mean_wait`, which is the time in the system not in service."""

    mean_wait: Estimate
    mean: Estimate
    sd: Estimate
    p50: Estimate
    p99: Estimate


def warm_up(jobs: int) -> int:
    """How many jobs to leave out at the start, when the queue is emptier than usual."""
    return int(jobs * _WARM_UP)


def mean_of(values: Floats) -> Estimate:
    return _by_batches(values, np.mean)


def summarise(sojourn: Floats, service: Floats) -> Summary:
    """Both columns are in order of arrival."""
    mean = mean_of(sojourn)
    variance = mean_of((sojourn - mean.value) ** 2)
    sd = math.sqrt(variance.value)
    return Summary(
        mean_of(np.maximum(sojourn - service, 0)),
        mean,
        Estimate(sd, variance.margin / (2 * sd) if sd else variance.margin),
        _by_batches(sojourn, np.median),
        _by_batches(sojourn, lambda values: np.quantile(values, 0.99)),
    )


def _by_batches(values: Floats, statistic: Callable[[Floats], float | np.floating]) -> Estimate:
    """Neighbouring jobs wait alike, but long stretches of a run are nearly independent."""
    if len(values) < 10 * _BATCHES:
        return Estimate(float(statistic(values)) if len(values) else math.nan, math.nan)
    batches = [float(statistic(batch)) for batch in np.array_split(values, _BATCHES)]
    spread = float(np.std(batches, ddof=1))
    return Estimate(float(statistic(values)), _STUDENT * spread / math.sqrt(_BATCHES))
