"""Waits under linear time-function scheduling in an M/G/1 queue.

The means are from Lu and Squillante, "Dynamic Scheduling to Optimize Sojourn Time Moments and
Tail Asymptotics in Queueing Systems". The second moments follow the accumulating priority queue
of Stanford, Taylor and Ziedins. Slopes appear only as ratios below 1, so none can overflow.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from sojourn.theory.classes import Classes, Moments, Vector

# Slopes this close are one level. The recursion divides by their difference.
_SAME_SLOPE = 1 - 1e-10


def preemptive_ltfs_mean_sojourns(
    rates: Iterable[float], moments: Iterable[Iterable[float]], slopes: Iterable[float]
) -> Vector:
    """Each class's mean sojourn time with preemption (Kleinrock). Exact for exponential sizes.

    This is eq. 57, from the flattest slope up, with a job open to being passed in service too.
    """
    classes = Classes.of(rates, moments)
    ρ, b = classes.loads, classes.each("slopes", slopes, positive=True)
    times = [0.0] * len(b)
    for k in sorted(range(len(b)), key=b.__getitem__):
        passed = sum(ρ[i] * times[i] * (1 - b[i] / b[k]) for i in range(len(b)) if b[i] < b[k])
        passing = sum(ρ[i] * (1 - b[k] / b[i]) for i in range(len(b)) if b[i] > b[k])
        times[k] = (classes.fcfs_wait + classes.moments[k][0] - passed) / (1 - passing)
    return tuple(times)


def ltfs_wait_moments(
    rates: Iterable[float], moments: Iterable[Iterable[float]], slopes: Iterable[float]
) -> tuple[Vector, Vector]:
    """Each class's E[W] and E[W²] without preemption. `moments[k]` is (E S, E S², E S³).

    Classes may come in any order and may share a slope. A class whose rate is 0 gets the wait
    that one of its jobs would see. Raises ValueError if the input is unstable or impossible.
    """
    classes = Classes.of(rates, moments)
    b = classes.each("slopes", slopes, positive=True)
    if classes.load == 0:
        return (0.0,) * len(b), (0.0,) * len(b)
    levels, level_of = _levels(classes, b)
    waits = _level_waits(levels, classes.load)
    return tuple(waits[k][0] for k in level_of), tuple(waits[k][1] for k in level_of)


@dataclass(frozen=True)
class _Level:
    """The classes that share a slope b_k."""

    ratio: float
    """b_{k+1} / b_k, or 0 for the last level."""
    keeping: Moments
    """Σ_{i≤k} λ_i (b_k/b_i) M_i: the work that stays in order with this level."""
    passing: Moments
    """Σ_{i<k} λ_i (1 − b_k/b_i) M_i: the work that passes it."""
    passing_next: Moments
    """The same for the next level. After the last level it is all the work."""


def _levels(classes: Classes, b: Vector) -> tuple[list[_Level], list[int]]:
    """The levels from the steepest down, and the level of each class."""
    tops: list[float] = []
    work: list[Moments] = []
    level_of = [0] * len(b)
    for k in sorted(range(len(b)), key=b.__getitem__, reverse=True):
        if not tops or b[k] / tops[-1] < _SAME_SLOPE:
            tops.append(b[k])
            work.append((0.0, 0.0, 0.0))
        work[-1] = _plus(work[-1], classes.rates[k], classes.moments[k])
        level_of[k] = len(tops) - 1

    levels = []
    keeping = passing = (0.0, 0.0, 0.0)
    ratio = 0.0
    for top, below, own in zip(tops, [*tops[1:], 0.0], work, strict=True):
        keeping = _plus(own, ratio, keeping)
        ratio = below / top
        levels.append(_Level(ratio, keeping, passing, _plus(passing, 1 - ratio, keeping)))
        passing = levels[-1].passing_next
    return levels, level_of


def _level_waits(levels: list[_Level], ρ: float) -> list[tuple[float, float]]:
    # An interval in which a level's jobs are served starts either with a busy period or with a
    # job served at a flatter level. Each start is (weight, first job, priority already reached).
    starts = [(1 - ρ, levels[-1].passing_next, 0.0, 0.0)]
    waits = []
    w1 = w2 = 0.0
    for level in reversed(levels):
        r = level.ratio
        starts = [(weight, d, r * v1, r * r * v2) for weight, d, v1, v2 in starts]
        u1, u2 = _priority_at_service(level, starts)
        w1, w2 = ρ * (1 - r) * u1 + r**2 * w1, ρ * (1 - r) * u2 + r**3 * w2
        waits.append((w1, w2))
        if level.keeping[0] > 0:
            starts.append((ρ * (1 - r), level.keeping, u1, u2))
    return waits[::-1]


def _priority_at_service(
    level: _Level, starts: list[tuple[float, Moments, float, float]]
) -> tuple[float, float]:
    """Two moments of the priority, in units of this level's slope, of a job served at it."""
    r = level.ratio
    e1, e2, e3 = _cycle(level.keeping, level.passing)
    f1 = e2 / (2 * (1 - e1))
    f2 = 2 * f1 * f1 + e3 / (3 * (1 - e1))
    total = u1 = u2 = 0.0
    for weight, d, v1, v2 in starts:
        unit = (1.0, d[1] / d[0], d[2] / d[0])  # only the shape of d matters here
        inner, outer = _cycle(unit, level.passing), _cycle(unit, level.passing_next)
        # inner[0] − r outer[0], in a form that cannot cancel to zero.
        n1 = (1 - r) * (1 - level.passing[0] - level.keeping[0]) * inner[0] * outer[0]
        a1 = (inner[1] - r**2 * outer[1]) / (2 * n1)
        a2 = (inner[2] - r**3 * outer[2]) / (3 * n1)
        x1, x2 = a1 + f1, a2 + 2 * a1 * f1 + f2
        share = weight * d[0]
        total += share
        u1 += share * (v1 + x1)
        u2 += share * (v2 + 2 * v1 * x1 + x2)
    return u1 / total, u2 / total


def _cycle(d: Moments, c: Moments) -> Moments:
    """Three moments of a busy period that starts with work d and is fed by work c."""
    u = 1 / (1 - c[0])
    return (
        d[0] * u,
        d[1] * u**2 + d[0] * c[1] * u**3,
        d[2] * u**3 + 3 * d[1] * c[1] * u**4 + d[0] * (c[2] * u**4 + 3 * c[1] ** 2 * u**5),
    )


def _plus(a: Moments, factor: float, b: Moments) -> Moments:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]
