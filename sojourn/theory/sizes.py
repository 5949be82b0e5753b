"""Distributions of service time."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sojourn.errors import InputError
from sojourn.theory.classes import Moments, number, numbers

Floats = NDArray[np.float64]
Sampler = Callable[[np.random.Generator, int], Floats]

_STEP = 0.002
_LARGEST = 1e60  # its fourth power is still a float


@dataclass(frozen=True, eq=False)
class Sizes:
    """A distribution of service time. Make one with a class method, such as `Sizes.lognormal`.

    The formulas see a continuous distribution as some tens of thousands of points, which makes
    every integral a sum and lets one formula serve measured sizes too. `draw` does not use those
    points, so a simulation checks them.
    """

    values: Floats
    """Ascending and distinct."""
    chances: Floats
    draw: Sampler
    """`draw(generator, count)` gives independent sizes."""
    continuous: bool = True
    memoryless: bool = False
    decay: float = math.inf
    """The rate at which log P(S > x) falls, far out. It is 0 for a heavy tail."""
    exact_growth: Callable[[float], float] | None = None

    @classmethod
    def exponential(cls, mean: float, shift: float = 0.0) -> "Sizes":
        """`shift` plus an exponential time of the given mean."""
        _positive(mean=mean)
        number("shift", shift)
        t, chances = _unit_exponential()
        return replace(
            _points(shift + mean * t, chances, lambda rng, n: shift + rng.exponential(mean, n)),
            memoryless=shift == 0,
            decay=1 / mean,
            exact_growth=lambda θ: float(np.expm1(θ * shift) + θ * mean) / (1 - θ * mean),
        )

    @classmethod
    def constant(cls, size: float) -> "Sizes":
        _positive(size=size)
        return cls.empirical([size])

    @classmethod
    def hyperexponential(cls, means: Iterable[float], shares: Iterable[float]) -> "Sizes":
        return cls.mixture([cls.exponential(mean) for mean in means], shares)

    @classmethod
    def lognormal(cls, mean: float, sigma: float) -> "Sizes":
        """`sigma` is the standard deviation of log S."""
        _positive(mean=mean, sigma=sigma)
        if sigma > 8:
            raise InputError(f"sigma is {sigma:g}, but a lognormal's can be at most 8")
        μ = math.log(mean) - sigma**2 / 2
        z = np.arange(-8, 8 + 3 * sigma, _STEP / 2)
        points = _points(
            np.exp(μ + sigma * z), np.exp(-z * z / 2), lambda rng, n: rng.lognormal(μ, sigma, n)
        )
        return replace(points, decay=0.0)

    @classmethod
    def weibull(cls, mean: float, shape: float) -> "Sizes":
        """The tail is heavy if `shape` is below 1."""
        _positive(mean=mean, shape=shape)
        if shape < 0.1:
            raise InputError(f"shape is {shape:g}, but a Weibull's must be at least 0.1")
        if shape == 1:
            return cls.exponential(mean)
        scale = mean / math.gamma(1 + 1 / shape)
        t, chances = _unit_exponential(120)
        points = _points(
            scale * t ** (1 / shape), chances, lambda rng, n: scale * rng.weibull(shape, n)
        )
        return replace(points, decay=0.0 if shape < 1 else math.inf)

    @classmethod
    def bounded_pareto(cls, alpha: float, low: float, high: float) -> "Sizes":
        """A density in proportion to x^−(alpha + 1), from `low` to `high`."""
        _positive(alpha=alpha, low=low, high=high)
        if high <= low:
            raise InputError(f"high is {high:g}, but must be above low, which is {low:g}")
        if alpha < 0.001:
            raise InputError(f"alpha is {alpha:g}, but must be at least 0.001")
        cut = (low / high) ** alpha

        def exceeded_with(chance: Floats) -> Floats:
            size: Floats = np.minimum(low * (cut + chance * (1 - cut)) ** (-1 / alpha), high)
            return size

        t, chances = _unit_exponential(min(30 + alpha * math.log(high / low), 200))
        return _points(
            exceeded_with(np.exp(-t)), chances, lambda rng, n: exceeded_with(1 - rng.random(n))
        )

    @classmethod
    def empirical(cls, values: Iterable[float], shares: Iterable[float] | None = None) -> "Sizes":
        """Just these sizes, equally likely unless `shares` says otherwise."""
        sizes = np.array(numbers("values", values))
        chances = _shares([1.0] * len(sizes) if shares is None else shares, len(sizes))
        points = _points(sizes, chances, lambda rng, n: rng.choice(sizes, n, p=chances))
        return replace(points, continuous=False)

    @classmethod
    def mixture(cls, parts: Sequence["Sizes"], shares: Iterable[float]) -> "Sizes":
        chances = _shares(shares, len(parts))
        used = [(part, float(c)) for part, c in zip(parts, chances, strict=True) if c]
        if len(used) == 1:
            return used[0][0]

        def draw(rng: np.random.Generator, count: int) -> Floats:
            return draw_each(parts, rng.choice(len(parts), count, p=chances), rng)

        values = np.concatenate([part.values for part, _ in used])
        return replace(
            _points(values, np.concatenate([c * part.chances for part, c in used]), draw),
            continuous=max(used, key=lambda pair: pair[0].values[-1])[0].continuous,
            memoryless=all(p.memoryless and p.decay == used[0][0].decay for p, _ in used),
            decay=min(part.decay for part, _ in used),
            exact_growth=lambda θ: sum(c * part.growth(θ) for part, c in used),
        )

    @cached_property
    def cumulative(self) -> Floats:
        """Row p, column i is E[S^p; S is one of the first i values], for p from 0 to 3."""
        terms = self.chances * self.values ** np.arange(4)[:, None]
        return np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0)))

    @property
    def moments(self) -> Moments:
        """(E S, E S², E S³)."""
        m1, m2, m3 = self.cumulative[1:, -1].tolist()
        return m1, m2, m3

    @property
    def mean(self) -> float:
        return self.moments[0]

    def capped(self) -> Floats:
        """Row p − 1, column i is E[min(S, values[i])^p], for p from 1 to 3."""
        beyond = np.append(np.cumsum(self.chances[:0:-1])[::-1], 0.0)
        capped: Floats = self.cumulative[1:, 1:] + beyond * self.values ** np.arange(1, 4)[:, None]
        return capped

    def growth(self, θ: float) -> float:
        """E exp(θ S) − 1, for θ above 0."""
        if θ >= self.decay * (1 - 1e-15):
            return math.inf
        with np.errstate(over="ignore"):
            if self.exact_growth:
                return self.exact_growth(θ)
            return float(np.sum(self.chances * np.expm1(θ * self.values)))


def draw_each(parts: Sequence[Sizes], which: NDArray[np.int64], rng: np.random.Generator) -> Floats:
    """One size from `parts[k]` for each k in `which`."""
    sizes = np.empty(len(which))
    for k, part in enumerate(parts):
        chosen = which == k
        sizes[chosen] = part.draw(rng, int(chosen.sum()))
    return sizes


def _unit_exponential(reach: float = 50) -> tuple[Floats, Floats]:
    """Points evenly spaced in log-odds, on which the trapezoid rule is exact to rounding."""
    z = np.arange(-25, reach, _STEP)
    t = np.logaddexp(0, z)
    return t, np.exp(z - 2 * t)


def _points(values: Floats, weights: Floats, draw: Sampler) -> Sizes:
    values, where = np.unique(values[weights > 0], return_inverse=True)
    if not 1 / _LARGEST < values[-1] < _LARGEST:
        raise InputError(f"the largest size is {values[-1]:g}, but must be from 1e-60 to 1e60")
    chances = np.bincount(where, weights[weights > 0]) / weights.sum()
    return Sizes(values, chances, draw)


def _shares(shares: Iterable[float], count: int) -> Floats:
    weights = np.array(numbers("shares", shares))
    if not count:
        raise InputError("there must be at least one size")
    if len(weights) != count:
        raise InputError(f"there are {count} sizes but {len(weights)} shares")
    if not weights.any():
        raise InputError("the shares cannot all be 0")
    weights /= weights.max()  # or the sum could overflow
    chances: Floats = weights / weights.sum()
    return chances


def _positive(**values: float) -> None:
    for name, value in values.items():
        number(name, value, positive=True)
