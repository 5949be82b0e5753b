"""From target mean waits to LTFS slopes: Theorems 6 and 14 of Lu and Squillante."""

import math
from bisect import bisect_left
from collections.abc import Iterable

from sojourn.errors import InputError
from sojourn.theory.classes import Classes, Vector

# Targets copied from a table, to five figures, still count as obeying the laws.
_TOLERANCE = 1e-4
# Strict priority needs an infinite ratio of slopes. This one is as good, to rounding.
_STEEPEST = 1e12
_LARGEST_LOG_SLOPE = 500.0


def ltfs_slopes_for_waits(
    rates: Iterable[float], moments: Iterable[Iterable[float]], waits: Iterable[float]
) -> Vector:
    """The slopes, the flattest being 1, that give each class its target mean wait.

    Raises ValueError if the targets break the conservation law or ask for more than strict
    priority can give. `nearest_reachable_waits` repairs such targets.
    """
    classes = Classes.of(rates, moments)
    targets = classes.each("waits", waits)
    if classes.load == 0:
        if any(targets):
            raise InputError("the waits break the conservation law: with no load, nothing waits")
        return (1.0,) * len(targets)
    _check_reachable(classes, targets)
    W = _nearest(classes, targets)
    order = _loaded_by_wait(classes, W)
    slopes = {order[-1]: 1.0}
    steps = _steps(classes, W, order)
    for k, below, step in zip(order[-2::-1], order[:0:-1], steps, strict=True):
        slopes[k] = slopes[below] * step
    b = [slopes[k] if k in slopes else _idle_slope(classes, W, slopes, k) for k in range(len(W))]
    flattest = min(b)
    return tuple(slope / flattest for slope in b)


def nearest_reachable_waits(
    rates: Iterable[float], moments: Iterable[Iterable[float]], waits: Iterable[float]
) -> Vector:
    """The mean waits that LTFS can give and whose ratios are nearest to those of `waits`.

    Reachable waits come back unchanged. Others are scaled by one factor if that is enough, so
    `waits` may be mere ratios. The distance is relative entropy, weighted by load.
    """
    classes = Classes.of(rates, moments)
    targets = classes.each("waits", waits)
    return _nearest(classes, targets) if classes.load else (0.0,) * len(targets)


def _loaded_by_wait(classes: Classes, W: Vector) -> list[int]:
    return sorted((k for k, load in enumerate(classes.loads) if load), key=W.__getitem__)


def _check_reachable(classes: Classes, W: Vector) -> None:
    ρ, W0 = classes.loads, classes.residual
    mean = math.fsum(load * wait for load, wait in zip(ρ, W, strict=True)) / classes.load
    if not math.isclose(mean, classes.fcfs_wait, rel_tol=_TOLERANCE):
        raise InputError(
            f"the waits break the conservation law: weighted by load they average {mean:.6g},"
            f" but every order of service gives {classes.fcfs_wait:.6g}"
        )
    order = _loaded_by_wait(classes, W)
    σ = work = 0.0
    for count, k in enumerate(order, 1):
        σ, work = σ + ρ[k], work + ρ[k] * W[k]
        if work / σ < W0 / (1 - σ) * (1 - _TOLERANCE):
            who = f"class {k}" if count == 1 else f"classes {sorted(order[:count])}"
            raise InputError(
                f"the waits lie beyond strict priority: {who} would wait {work / σ:.6g} on"
                f" average, but even going first gives {W0 / (1 - σ):.6g}"
            )
    worst = W0 / (1 - classes.load) ** 2
    for k, wait in enumerate(W):
        if not ρ[k] and not W0 * (1 - _TOLERANCE) <= wait <= worst * (1 + _TOLERANCE):
            raise InputError(
                f"the waits lie beyond strict priority: class {k} would wait {wait:.6g},"
                f" but going first gives {W0:.6g} and going last {worst:.6g}"
            )


def _nearest(classes: Classes, targets: Vector) -> Vector:
    """Pool adjacent violators: each block of classes gets what strict priority leaves to it."""
    ρ, W0 = classes.loads, classes.residual
    largest = max(targets) or 1.0
    t = tuple(max(target / largest, 1e-100) for target in targets)
    order = _loaded_by_wait(classes, t)
    blocks: list[tuple[float, float, int]] = []
    σ = 0.0
    for k in order:
        given, asked, count = ρ[k] * W0 / ((1 - σ) * (1 - σ - ρ[k])), ρ[k] * t[k], 1
        σ += ρ[k]
        while blocks and blocks[-1][0] * asked <= given * blocks[-1][1]:
            before = blocks.pop()
            given, asked, count = given + before[0], asked + before[1], count + before[2]
        blocks.append((given, asked, count))
    scales = [given / asked for given, asked, count in blocks for _ in range(count)]
    ascending = [t[k] for k in order]
    worst = W0 / (1 - classes.load) ** 2
    return tuple(
        min(max(x * scales[min(bisect_left(ascending, x), len(order) - 1)], W0), worst) for x in t
    )


def _steps(classes: Classes, W: Vector, order: list[int]) -> list[float]:
    """Eq. 72: each slope over the one below it, from the flattest up.

    Summing eq. 57 over the first k classes gives C_k D_{k+1} = (1 − σ_k) Σ ρ_i W_i − σ_k W0.
    That stands in for eq. 75, through which rounding errors would grow.
    """
    ρ, W0 = classes.loads, classes.residual
    σ = work = 0.0
    prefixes = []
    for k in order[:-1]:
        σ, work = σ + ρ[k], work + ρ[k] * W[k]
        prefixes.append((k, σ, work))
    C = ρ[order[-1]] * W[order[-1]]  # in units of the slope just found
    steps = []
    for k, σ, work in reversed(prefixes):
        D = max((1 - σ) * work - σ * W0, 0.0) / C
        α = W0 + work  # eq. 67, by the conservation law
        steps.append(min(max(_root(W[k] * D, W[k] * (1 - σ) - α, C), 1.0), _STEEPEST))
        C = C / steps[-1] + ρ[k] * W[k]
    # Dozens of strict priorities in a row would overflow a float.
    while sum(map(math.log, steps)) > _LARGEST_LOG_SLOPE:
        cap = max(steps) ** 0.9
        steps = [min(step, cap) for step in steps]
    return steps


def _idle_slope(classes: Classes, W: Vector, b: dict[int, float], k: int) -> float:
    """Eq. 72 for a class with no load, which moves no other class's wait."""
    ρ = classes.loads
    above = [i for i in b if W[i] <= W[k]]
    below = [i for i in b if W[i] > W[k]]
    α = classes.fcfs_wait - sum(ρ[i] * W[i] for i in below)
    β = 1 - sum(ρ[i] for i in above)
    C = sum(ρ[i] * b[i] * W[i] for i in below)
    D = sum(ρ[i] / b[i] for i in above)
    return min(max(_root(W[k] * D, W[k] * β - α, C), 1 / _STEEPEST), max(b.values()) * _STEEPEST)


def _root(a: float, b: float, c: float) -> float:
    """The positive root of a x² + b x = c, without cancellation."""
    radical = math.sqrt(b * b + 4 * a * c)
    if b > 0:
        return 2 * c / (b + radical)
    return (radical - b) / (2 * a) if a else math.inf
