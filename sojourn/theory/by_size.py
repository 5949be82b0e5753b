"""The sojourn time of a job of each size, in an M/G/1 queue that schedules by size or age.

Each function returns E[T | S] and E[T² | S] for every size in `sizes.values`.
"""

import numpy as np

from sojourn.theory.priority import interrupted, plus, waits
from sojourn.theory.sizes import Floats, Sizes


def sjf(λ: float, sizes: Sizes) -> tuple[Floats, Floats]:
    """Fixed priority with a class for each size."""
    work, x = λ * sizes.cumulative[1:], sizes.values
    return plus(waits(work[:, :-1], work[:, 1:], work[:, -1]), (x, x * x))


def psjf(λ: float, sizes: Sizes) -> tuple[Floats, Floats]:
    work, x = λ * sizes.cumulative[1:], sizes.values
    smaller, through = work[:, :-1], work[:, 1:]
    return plus(waits(smaller, through, through), interrupted(x, x * x, smaller))


def srpt(λ: float, sizes: Sizes) -> tuple[Floats, Floats]:
    """Schrage and Miller. Wait and residence are independent only once the size is fixed."""
    work = λ * sizes.cumulative[1:]
    smaller, through = work[:, :-1], work[:, 1:]
    # While the remaining time is between two sizes, the same jobs can preempt.
    steps, idle = np.diff(sizes.values, prepend=0.0), 1 - smaller[0]
    residence = np.cumsum(steps / idle)
    variance = np.cumsum(steps * smaller[1] / idle**3)
    return plus(waits(smaller, through, λ * sizes.capped()), (residence, variance + residence**2))


def las(λ: float, sizes: Sizes) -> tuple[Floats, Floats]:
    """A job of size x ends with the busy period of a queue whose sizes are capped at x."""
    return _rest_of_busy_period(sizes.values, λ * sizes.capped())


def lrpt(λ: float, sizes: Sizes) -> tuple[Floats, Floats]:
    """Every job ends with its busy period (Gupta and Hemachandra's eq. 18, corrected)."""
    return _rest_of_busy_period(sizes.values, λ * np.array(sizes.moments))


def preemptive_lcfs(λ: float, sizes: Sizes) -> tuple[Floats, Floats]:
    return interrupted(sizes.values, sizes.values**2, λ * np.array(sizes.moments))


def exponential_ps(λ: float, sizes: Sizes) -> tuple[Floats, Floats]:
    """Gupta and Hemachandra's eqs. 8 and 9. The mean holds for any sizes."""
    μ, x = 1 / sizes.mean, sizes.values
    ρ = λ / μ
    y = μ * x * (1 - ρ)
    mean = x / (1 - ρ)
    return mean, mean**2 + 2 * ρ * (y + np.expm1(-y)) / (μ**2 * (1 - ρ) ** 4)


def _rest_of_busy_period(x: Floats, work: Floats) -> tuple[Floats, Floats]:
    found = waits(np.zeros(3), work, work)
    return interrupted(*plus(found, (x, x * x)), work)
