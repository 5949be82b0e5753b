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
        if math.isnan(self.margin):
            return "-" if math.isnan(self.value) else figure(self.value)
        return f"{figure(self.value)} ± {figure(self.margin, 2)}"


@dataclass(frozen=True)
class Summary:
    """Of the sojourn time, but for `mean_wait`, which is the time in the system not in service."""

    mean_wait: Estimate
    mean: Estimate
    sd: Estimate
    p50: Estimate
    p99: Estimate


def figure(value: float, digits: int = 4) -> str:
    """Rounded to significant digits, with an exponent only when it is huge or tiny."""
    return (
        np.format_float_positional(value, digits, fractional=False, trim="-")
        if 1e-6 <= abs(value) < 1e9
        else f"{value:.{digits}g}"
    )


def waits(sojourn: Floats, service: Floats) -> Floats:
    """The time in the system not in service, less what is only rounding."""
    waited: Floats = sojourn - service
    waited[waited < 1e-7 * service.mean()] = 0
    return waited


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
        mean_of(waits(sojourn, service)),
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
