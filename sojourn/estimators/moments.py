"""Means and central moments of many series at once, with forgetting."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators.records import Floats


@dataclass(frozen=True)
class Moments:
    """One entry a series in each array.

    Moments are kept about the mean and merged pairwise (Pébay, "Formulas for Robust, One-Pass
    Parallel Computation of Covariances and Arbitrary-Order Statistical Moments"). Sums of powers
    would lose the variance of a series whose spread is small beside its mean.
    """

    weight: Floats
    mean: Floats
    variance: Floats
    third: Floats

    @classmethod
    def empty(cls, series: int) -> Self:
        return cls(*np.zeros((4, series)))

    def add(self, series: NDArray[np.intp], values: Floats, weights: Floats, keep: float) -> Self:
        """Scale what is known by `keep`, and add `values`, each to its entry in `series`."""
        count = len(self.weight)
        none = np.zeros(len(values))
        parts = type(self)(
            # The floor lets an idle series keep its moments for ever.
            np.concatenate((np.maximum(self.weight * keep, (self.weight > 0) * 1e-30), weights)),
            np.concatenate((self.mean, values)),
            np.concatenate((self.variance, none)),
            np.concatenate((self.third, none)),
        )
        return parts.pool(np.concatenate((np.arange(count), series)), count)

    def pool(self, groups: NDArray[np.intp], count: int) -> Self:
        """Merge the series into `count` of them: series i goes to `groups[i]`."""
        weight = np.bincount(groups, self.weight, count).astype(np.float64)
        share = self.weight / np.where(weight > 0, weight, 1.0)[groups]

        def average(values: Floats) -> Floats:
            return np.bincount(groups, share * values, count).astype(np.float64)

        mean = average(self.mean)
        gap = self.mean - mean[groups]
        square = gap * gap
        variance = average(self.variance + square)
        third = average(self.third + gap * (3 * self.variance + square))
        return type(self)(weight, mean, variance, third)

    def raw(self, index: int) -> tuple[float, float, float]:
        """E X, E X² and E X³ of one series."""
        mean, variance = float(self.mean[index]), float(self.variance[index])
        return mean, variance + mean**2, float(self.third[index]) + 3 * mean * variance + mean**3
