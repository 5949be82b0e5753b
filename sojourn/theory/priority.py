"""Fixed priority in an M/G/1 queue: eqs. 13 to 16 of Lu and Squillante."""

from collections.abc import Iterable

import numpy as np

from sojourn.theory.classes import Classes, Vector
from sojourn.theory.sizes import Floats


def priority_wait_moments(
    rates: Iterable[float], moments: Iterable[Iterable[float]], ranks: Iterable[float]
) -> tuple[Vector, Vector]:
    """Each class's E[W] and E[W²] without preemption. The largest rank goes first."""
    classes = Classes.of(rates, moments)
    above, through = _work_ahead(classes, ranks)
    first, second = waits(above, through, np.array(classes.rates) @ np.array(classes.moments))
    return tuple(first.tolist()), tuple(second.tolist())


def preemptive_priority_sojourn_moments(
    rates: Iterable[float], moments: Iterable[Iterable[float]], ranks: Iterable[float]
) -> tuple[Vector, Vector]:
    """Each class's E[T] and E[T²] with preemption. The largest rank goes first."""
    classes = Classes.of(rates, moments)
    above, through = _work_ahead(classes, ranks)
    s1, s2, _ = np.array(classes.moments).T
    first, second = plus(waits(above, through, through), interrupted(s1, s2, above))
    return tuple(first.tolist()), tuple(second.tolist())


def waits(above: Floats, through: Floats, blocking: Floats) -> tuple[Floats, Floats]:
    """Two moments of the time to first service (eqs. 15 and 16).

    Each argument holds λ E[S^p] for p = 1, 2, 3: of the jobs that pass a waiting job, of those
    with its equals, and of the services that it cannot interrupt.
    """
    a, b = 1 - above[0], 1 - through[0]
    first = blocking[1] / (2 * a * b)
    second = blocking[2] / (3 * a * a * b) + first * (through[1] / (a * b) + above[1] / (a * a))
    return first, second


def interrupted(m1: Floats, m2: Floats, work: Floats) -> tuple[Floats, Floats]:
    """Two moments of the time to do work of moments m1, m2 while other `work` keeps cutting in."""
    idle = 1 - work[0]
    return m1 / idle, m2 / idle**2 + m1 * work[1] / idle**3


def plus(x: tuple[Floats, Floats], y: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Two moments of the sum of independent times."""
    return x[0] + y[0], x[1] + 2 * x[0] * y[0] + y[1]


def _work_ahead(classes: Classes, ranks: Iterable[float]) -> tuple[Floats, Floats]:
    _, level = np.unique(np.negative(classes.each("ranks", ranks)), return_inverse=True)
    work = np.array(classes.rates) * np.array(classes.moments).T
    total = np.cumsum([np.bincount(level + 1, row) for row in work], axis=1, dtype=np.float64)
    return total[:, level], total[:, level + 1]
