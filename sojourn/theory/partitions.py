"""The best cuts of size into classes, and the best slopes: section 4 of Lu and Squillante."""

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from sojourn.errors import InputError
from sojourn.theory.classes import Classes, Vector, number, stable
from sojourn.theory.ltfs import ltfs_wait_moments
from sojourn.theory.priority import (
    plus,
    preemptive_priority_sojourn_moments,
    priority_wait_moments,
)
from sojourn.theory.sizes import Floats, Sizes
from sojourn.theory.slots import wait_factors

Cost = Callable[[float, float], float]
"""A function of the mean and the standard deviation of the sojourn time, to be minimised."""

BY_CLASS = ("ltfs", "priority", "preemptive-priority")
_MOST_CLASSES = 16
_LOG_STEEPEST = math.log(1e4)  # between neighbours; any steeper is fixed priority
# The cost is flat among steep slopes, which only starve long jobs for longer. So slopes that are
# ten times as far apart must lower the cost by this share.
_PRICE_OF_STEEPNESS = 5e-4


@dataclass(frozen=True)
class Design:
    thresholds: Vector
    slopes: Vector
    mean: float
    sd: float


def class_sojourn_moments(
    policy: str, rates: Floats, moments: Floats, slopes: Iterable[float], slots: int = 1
) -> tuple[Floats, Floats]:
    """Each class's E[T] and E[T²]. On many slots this is the approximation of `wait_factors`."""
    if policy not in BY_CLASS:
        raise InputError(f"{policy!r} is not one of {', '.join(BY_CLASS)}")
    if policy == "preemptive-priority":
        if slots > 1:
            raise InputError("preemptive-priority has no closed form on more than one slot")
        first, second = preemptive_priority_sojourn_moments(rates, moments, slopes)
        return np.array(first), np.array(second)
    formula = ltfs_wait_moments if policy == "ltfs" else priority_wait_moments
    first, second = formula((rates / slots).tolist(), moments.tolist(), slopes)
    f1, f2 = wait_factors(float(rates @ moments[:, 0]) / slots, slots)
    return plus((f1 * np.array(first), f2 * np.array(second)), (moments[:, 0], moments[:, 1]))


def partition(sizes: Sizes, thresholds: Iterable[float]) -> tuple[Floats, Floats]:
    """The share of jobs in each size class, and a row of that class's own three moments."""
    cuts = np.searchsorted(sizes.values, list(thresholds), side="right")
    parts = np.diff(sizes.cumulative[:, [0, *cuts, -1]])
    return _conditional(parts)


def best_partition(
    rate: float,
    sizes: Sizes,
    classes: int,
    cost: Cost = operator.add,
    policy: str = "ltfs",
    slots: int = 1,
) -> Design:
    """The thresholds and slopes, for at most this many size classes, that minimise `cost`.

    `cost(mean, sd)` is of the sojourn time, by default their sum. `policy` may also be priority or
    preemptive-priority. The search is local, from several starts.
    """
    stable(number("rate", rate, positive=True) * sizes.mean / slots)
    if not 1 <= classes <= _MOST_CLASSES:
        raise InputError(f"classes is {classes}, but must be from 1 to {_MOST_CLASSES}")
    cuts = min(classes, len(sizes.values)) - 1
    # A cut is sought on a scale along which jobs, work and variance all pass at an even pace.
    table = sizes.cumulative
    scale = (table[:3] / table[:3, -1:]).mean(axis=0)

    def slopes(steps: Floats) -> Vector:
        if policy != "ltfs":
            return tuple(np.arange(cuts + 1.0, 0, -1).tolist())
        return (*np.exp(np.cumsum(steps[::-1] * _LOG_STEEPEST))[::-1].tolist(), 1.0)

    def smooth_cost(x: Floats) -> float:
        # A size may be split between two classes here, so that the cost has a gradient.
        edges = [0.0, *np.sort(x[:cuts]), 1.0]
        shares, moments = _conditional(np.diff([np.interp(edges, scale, row) for row in table]))
        return cost(*_overall(policy, rate * shares, moments, slopes(x[cuts:]), slots))

    def decades(x: Floats) -> float:
        return float(x[cuts:].sum()) * _LOG_STEEPEST / math.log(10)

    def settled(x: Floats) -> Design:
        nearest = np.rint(np.interp(np.sort(x[:cuts]), scale, np.arange(len(scale)))).astype(int)
        edges = np.concatenate([[0], nearest, [len(sizes.values)]])
        used = np.diff(edges) > 0
        below = edges[1:][used][:-1]
        thresholds = tuple(((sizes.values[below - 1] + sizes.values[below]) / 2).tolist())
        kept = np.array(slopes(x[cuts:]))[used]
        b = tuple((kept / kept[-1]).tolist())
        shares, moments = partition(sizes, thresholds)
        return Design(thresholds, b, *_overall(policy, rate * shares, moments, b, slots))

    even = np.arange(1, cuts + 1) / (cuts + 1)
    steps = cuts if policy == "ltfs" else 0
    starts = [np.append(even * reach, [0.3 / classes] * steps) for reach in (1.0, 0.5)]
    designs = [settled(_minimise(smooth_cost, decades, start)) for start in starts]
    return min(designs, key=lambda design: cost(design.mean, design.sd))


def best_slopes(
    rates: Iterable[float],
    moments: Iterable[Iterable[float]],
    cost: Cost = operator.add,
    slots: int = 1,
) -> Design:
    """The LTFS slopes that minimise `cost(mean, sd)` for classes that are already given."""
    queue = Classes.of((rate / slots for rate in rates), moments)
    if not any(queue.rates):
        raise InputError("the rates cannot all be 0")
    λ, m = slots * np.array(queue.rates), np.array(queue.moments)
    span = _LOG_STEEPEST * min(len(λ) - 1, 4)

    def design(x: Floats) -> Design:
        b = tuple(np.exp(span * (x - x.min())).tolist())
        return Design((), b, *_overall("ltfs", λ, m, b, slots))

    def design_cost(x: Floats) -> float:
        found = design(x)
        return cost(found.mean, found.sd)

    def decades(x: Floats) -> float:
        return float(np.ptp(x)) * span / math.log(10)

    shortest_first = np.argsort(np.argsort(-m[:, 0])) / len(λ)
    starts = [0.5 + steepness * shortest_first for steepness in (0.0, 0.1)]
    found = (_minimise(design_cost, decades, start) for start in starts)
    return design(min(found, key=design_cost))


def _conditional(parts: Floats) -> tuple[Floats, Floats]:
    """Divide partial moments by each class's chance. A class lost in rounding is left empty."""
    real = (parts > 1e-9 * parts.sum(axis=1, keepdims=True)).any(axis=0) & (parts > 0).all(axis=0)
    real |= (parts[0] > 0) & (parts[1] == 0)  # jobs of size 0
    m1, m2, m3 = np.divide(parts[1:], parts[0], out=np.zeros_like(parts[1:]), where=real)
    # Subtracting running sums can leave a narrow class with a variance just below 0.
    m2 = np.maximum(m2, m1 * m1) * (m1 > 0)
    m3 = np.maximum(m3, np.divide(m2 * m2, m1, out=np.zeros_like(m1), where=m1 > 0))
    return parts[0] * real, np.column_stack([m1, m2, m3])


def _overall(
    policy: str, rates: Floats, moments: Floats, slopes: Vector, slots: int
) -> tuple[float, float]:
    times = class_sojourn_moments(policy, rates, moments, slopes, slots)
    mean, square = (float(rates @ t / rates.sum()) for t in times)
    return mean, math.sqrt(max(square - mean * mean, 0.0))


def _minimise(
    cost: Callable[[Floats], float], decades: Callable[[Floats], float], start: Floats
) -> Floats:
    """A local minimum in the unit cube. `decades` is log10 of the steepest over the flattest."""
    from scipy.optimize import minimize  # slow to import, and seldom needed

    if not len(start):
        return start
    unit = abs(cost(start)) or 1.0

    def scaled(x: Floats) -> float:
        return cost(np.clip(x, 0, 1)) / unit + _PRICE_OF_STEEPNESS * decades(x)

    found = minimize(scaled, start, method="SLSQP", bounds=[(0.0, 1.0)] * len(start), tol=1e-8)
    return min(np.clip(found.x, 0, 1), start, key=scaled)
