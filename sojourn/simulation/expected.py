"""The closed form, if there is one, for a plan on a workload."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sojourn.errors import InputError
from sojourn.runtime.plan import Plan
from sojourn.simulation.workloads import Workload
from sojourn.theory.ltfs import preemptive_ltfs_mean_sojourns
from sojourn.theory.moments import BY_SIZE, sojourn_moments
from sojourn.theory.orders import ORDERS, order_wait_moments
from sojourn.theory.partitions import BY_CLASS, class_sojourn_moments, partition
from sojourn.theory.sharing import dps_mean_sojourns, level_stretches, service_by_level
from sojourn.theory.sizes import Floats
from sojourn.theory.slots import wait_factors

_SEE_SIZES = ("sjf", "psjf", "srpt", "smart-2d", "lrpt")


@dataclass(frozen=True)
class Expected:
    """Of the sojourn time. `sd` is NaN where only the mean is known."""

    mean: float
    sd: float
    exact: bool = True
    class_means: tuple[float, ...] = ()
    """One for each class of the workload, or none if they are not known."""


def expected(
    plan: Plan, workload: Workload, slots: int, class_slopes: Sequence[float]
) -> Expected | None:
    """`class_slopes` holds one for each class of the workload."""
    policy, sizes, rate = plan.policy, workload.sizes, workload.rate
    by_class = policy in (*BY_CLASS, "preemptive-ltfs", "dps")
    sees_sizes = policy in _SEE_SIZES or (by_class and plan.thresholds)
    if workload.bursts or (workload.prediction_error and sees_sizes):
        return None
    if slots > 1 and policy not in (*ORDERS, "ltfs", "priority"):
        return None
    if by_class:
        return _by_class(plan, workload, slots, class_slopes)
    if policy in ("ml-prio", "ml-dps"):
        return _by_level(plan, workload)
    if policy in ORDERS:
        return _in_any_order(plan, workload, slots)
    if policy not in BY_SIZE:
        return None
    mean, square = sojourn_moments(policy, rate, sizes)
    by_size = BY_SIZE[policy](rate, sizes)[0]
    class_means = tuple(
        float(np.interp(c.sizes.values, sizes.values, by_size) @ c.sizes.chances)
        for c in workload.classes
    )
    return Expected(mean, _sd(mean, square), True, class_means)


def _in_any_order(plan: Plan, workload: Workload, slots: int) -> Expected:
    sizes = workload.sizes
    f1, f2 = wait_factors(workload.load(slots), slots)
    w1, w2 = order_wait_moments(plan.policy, workload.rate / slots, sizes.moments, plan.parameter)
    wait, (s1, s2, _) = f1 * w1, sizes.moments
    known = plan.policy != "delta" or sizes.memoryless
    sd = _sd(wait + s1, f2 * w2 + 2 * wait * s1 + s2) if known else math.nan
    class_means = tuple(wait + c.sizes.mean for c in workload.classes)
    return Expected(wait + s1, sd, slots == 1 or sizes.memoryless, class_means)


def _by_class(
    plan: Plan, workload: Workload, slots: int, class_slopes: Sequence[float]
) -> Expected | None:
    parts = [partition(c.sizes, plan.thresholds) for c in workload.classes]
    within = np.array([shares for shares, _ in parts])
    shares: Floats = (np.array([[c.share] for c in workload.classes]) * within).ravel()
    rates, moments = workload.rate * shares, np.concatenate([rows for _, rows in parts])
    slopes = np.outer(class_slopes, plan.slopes).ravel()
    exact = slots == 1 or (workload.sizes.memoryless and not plan.thresholds)
    if plan.policy in BY_CLASS:
        first, second = class_sojourn_moments(plan.policy, rates, moments, slopes, slots)
    elif plan.thresholds or not all(c.sizes.memoryless for c in workload.classes):
        return None
    else:
        first = np.array(
            dps_mean_sojourns(rates, moments[:, 0], slopes)
            if plan.policy == "dps"
            else preemptive_ltfs_mean_sojourns(rates, moments, slopes)
        )
        second = first * math.nan
    mean = float(shares @ first)
    class_means = (within * first.reshape(within.shape)).sum(axis=1)
    return Expected(mean, _sd(mean, float(shares @ second)), exact, tuple(class_means.tolist()))


def _by_level(plan: Plan, workload: Workload) -> Expected | None:
    sizes = workload.sizes
    levels = tuple(level for level in plan.levels if level < sizes.values[-1])
    weights = plan.weights[: len(levels) + 1] if plan.policy == "ml-dps" else None
    try:
        stretches = level_stretches(workload.rate, sizes, levels, weights)
    except InputError:  # the approximation breaks down
        return None
    mean = np.array(stretches) @ service_by_level(sizes, levels) @ sizes.chances
    return Expected(float(mean), math.nan, exact=not levels)


def _sd(mean: float, square: float) -> float:
    return math.nan if math.isnan(square) else math.sqrt(max(square - mean * mean, 0))
