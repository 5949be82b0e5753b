"""Described traffic, and traces drawn from it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sojourn.errors import InputError
from sojourn.simulation.trace import Trace
from sojourn.theory.sizes import Floats, Sizes, draw_each

_MOST_PERIODS = 20_000_000


@dataclass(frozen=True)
class Bursts:
    """Arrivals that are Poisson at two rates in turn, for exponentially distributed periods."""

    burst: float
    """The mean length of a burst, in seconds."""
    calm: float
    """The mean time between bursts."""
    calm_share: float = 0.0
    """The rate between bursts over the rate within one. 0 gives on-off arrivals."""

    @property
    def peak(self) -> float:
        """The rate within a burst over the mean rate."""
        return (self.burst + self.calm) / (self.burst + self.calm_share * self.calm)

    def warp(self, even: Floats, rng: np.random.Generator) -> Floats:
        """Turn times on a clock that runs in step with the arrival rate into real times."""
        cycles = even[-1] / (self.burst + self.calm)
        if cycles > _MOST_PERIODS / 2:
            raise InputError(
                "the bursts are so short that most would hold no job; lengthen them,"
                " or use poisson arrivals"
            )
        lengths = np.empty((0, 2))
        speeds = self.peak * np.array([1.0, self.calm_share])
        while (lengths @ speeds).sum() <= even[-1]:
            more = rng.exponential([self.burst, self.calm], (math.ceil(cycles) + 16, 2))
            lengths = np.concatenate([lengths, more])
        real = np.cumsum(np.append(0.0, lengths))
        warped = np.cumsum(np.append(0.0, lengths * speeds))
        times: Floats = np.maximum.accumulate(np.interp(even, warped, real))
        return times


@dataclass(frozen=True)
class JobClass:
    name: str
    share: float
    sizes: Sizes


@dataclass(frozen=True)
class Workload:
    rate: float
    """Arrivals a second, on average."""
    classes: tuple[JobClass, ...]
    """Their shares sum to 1. A workload with no named classes has one whose name is empty."""
    bursts: Bursts | None = None
    prediction_error: float = 0.0
    """The standard deviation of log(predicted size / true size)."""

    @classmethod
    def poisson(cls, rate: float, sizes: Sizes) -> "Workload":
        return cls(rate, (JobClass("", 1.0, sizes),))

    @cached_property
    def sizes(self) -> Sizes:
        """Of all classes together."""
        return Sizes.mixture([c.sizes for c in self.classes], [c.share for c in self.classes])

    @property
    def named(self) -> bool:
        return bool(self.classes[0].name)

    def load(self, slots: int) -> float:
        return self.rate * sum(c.share * c.sizes.mean for c in self.classes) / slots

    def draw(self, jobs: int, seed: int = 0) -> tuple[Trace, NDArray[np.int64]]:
        """A trace, whose keys are class names and whose size hints are the predictions, and the
        index of each job's class.
        """
        # A stream for each column keeps them apart from each other and from a plan's draws.
        gaps, periods, kinds, sizes, errors = np.random.default_rng(seed).spawn(5)
        arrival = np.cumsum(gaps.exponential(1 / self.rate, jobs))
        if self.bursts and jobs:
            arrival = self.bursts.warp(arrival, periods)
        if len(self.classes) == 1:
            which, service = np.zeros(jobs, np.int64), self.classes[0].sizes.draw(sizes, jobs)
        else:
            which = kinds.choice(len(self.classes), jobs, p=[c.share for c in self.classes])
            service = draw_each([c.sizes for c in self.classes], which, sizes)
        hints = service
        if self.prediction_error:
            hints = service * errors.lognormal(0, self.prediction_error, jobs)
        names = np.array([c.name for c in self.classes], object)
        return Trace(arrival, service, names[which].tolist() if self.named else None, hints), which
