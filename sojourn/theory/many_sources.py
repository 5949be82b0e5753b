"""Delay decay rates when many flows share a fast server.

From Yang, Shakkottai, Wierman and Harchol-Balter, "Tail asymptotics for policies favoring short
jobs in a many-flows regime". Time is in whole steps, and sizes in whole units.
"""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np

from sojourn.errors import InputError
from sojourn.theory.classes import number, numbers, stable
from sojourn.theory.sizes import Floats

_POLICIES = ("smart", "las", "fcfs")


def many_sources_decay_rate(
    policy: str,
    arrivals: Mapping[int, float],
    size: int,
    delay: int,
    capacity: float = 1.0,
    *,
    poisson: bool = False,
) -> float:
    """The I in P(a job of this size is delayed more than `delay` steps) ≈ exp(−N I).

    Each of N flows brings `capacity` units a step to the server, and sends a job of size k in a
    step with chance `arrivals[k]`, or a Poisson number of that mean. `policy` is las, fcfs or
    smart, which stands for every SMART discipline. I is infinite if the delay cannot happen.
    """
    if policy not in _POLICIES:
        raise InputError(f"{policy!r} is not one of {', '.join(_POLICIES)}")
    k = np.array(numbers("sizes", arrivals, positive=True))
    p = np.array(numbers("arrivals", arrivals.values()))
    if size not in arrivals:
        raise InputError(f"size is {size}, but the sizes that arrive are {sorted(arrivals)}")
    if not poisson and p.max() > 1:
        raise InputError(f"a chance of arrival is {p.max():g}, but cannot be above 1")
    stable(float(k @ p) / number("capacity", capacity, positive=True))
    number("delay", delay)

    # The units of a job of each size that go first, if it comes before ours, and if after.
    if policy == "fcfs":
        before, after = k, 0 * k
    elif policy == "smart":
        before, after = k * (k <= size), k * (k < size)
    else:
        after = np.minimum(k, size - 1)
        before = np.where(k == size, k, after)
    units, chances = np.append(before, after), np.append(p, p)

    @cache
    def built_up_over(past: int) -> float:
        steps = np.repeat([past + 1.0, delay], len(k))
        used = units * chances * steps > 0
        room = capacity * (past + delay + 1)
        return _chernoff(units[used], chances[used], steps[used], room, poisson)

    # Theorems 1 and 2 take the least over the past, in which this is convex.
    reach = 1
    while reach < 2**40 and not built_up_over(reach) < built_up_over(reach + 1):
        reach *= 2
    low, high = 0, reach
    while low < high:
        middle = (low + high) // 2
        rising = built_up_over(middle) < built_up_over(middle + 1)
        low, high = (low, middle) if rising else (middle + 1, high)
    return built_up_over(low)


def _chernoff(units: Floats, p: Floats, steps: Floats, room: float, poisson: bool) -> float:
    """The rate at which the chance that the work exceeds `room` falls with the number of flows."""
    if not len(units) or (not poisson and steps @ units <= room):
        return math.inf

    def tilted_work(θ: float) -> float:
        mean = p * np.exp(θ * units) if poisson else p / (p + (1 - p) * np.exp(-θ * units))
        return float(steps @ (units * mean))

    low, high = 0.0, 1 / float(units.max())
    while tilted_work(high) < room:
        low, high = high, 2 * high
    for _ in range(50):
        θ = (low + high) / 2
        low, high = (θ, high) if tilted_work(θ) < room else (low, θ)
    x = θ * units
    cumulants = p * np.expm1(x) if poisson else x + np.log1p((1 - p) * np.expm1(-x))
    return θ * room - float(steps @ cumulants)
