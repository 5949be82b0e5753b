"""Proposes a slope for each size class."""

from math import sqrt

import numpy as np

from sojourn.controllers.objective import Target
from sojourn.controllers.thresholds import Partition
from sojourn.theory import ltfs_wait_moments

# A class's slope is its mean size to the minus one of these: 0 would be FCFS, and a large power
# is shortest first. One number is little enough to choose from a noisy window.
_POWERS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0, 6.0)
_STEEPEST = 1e4
"""The largest ratio of two slopes, so that every job is served in the end."""


def slopes_at(partition: Partition, power: float) -> tuple[float, ...]:
    means = partition.sizes.mean
    slopes = np.minimum((means[-1] / means) ** power, _STEEPEST)
    return tuple(float(f"{slope:.2g}") for slope in slopes)


def propose_slopes(
    partition: Partition, load: float, slots: int, target: Target
) -> tuple[list[tuple[float, ...]], int]:
    """A ladder of slopes from flat to steep, and the rung that the closed form favours."""
    ladder = list(dict.fromkeys(slopes_at(partition, power) for power in _POWERS))
    costs = [_closed_form(partition, slopes, load, slots, target) for slopes in ladder[::2]]
    return ladder, 2 * costs.index(min(costs))


def _closed_form(
    partition: Partition, slopes: tuple[float, ...], load: float, slots: int, target: Target
) -> float:
    """The objective if arrivals were Poisson and the slots were one server as fast as all."""
    share = partition.sizes.weight / partition.sizes.weight.sum()
    sizes = np.array([partition.sizes.raw(index) for index in range(len(partition))])
    rates = share * load * slots / (share @ sizes[:, 0])
    moments = sizes / [slots, slots**2, slots**3]
    waits, squares = map(np.asarray, ltfs_wait_moments(rates, moments, slopes))
    mean = float(share @ (waits + sizes[:, 0]))
    square = float(share @ (squares + 2 * waits * sizes[:, 0] + sizes[:, 1]))
    return target.objective(mean, sqrt(max(square - mean**2, 0.0)))
