"""Proposes an offset for each size class."""

import numpy as np

from sojourn.controllers.thresholds import Partition
from sojourn.simulation import boost
from sojourn.simulation.window import Window

# Multiples of the closed form's γ, from near FCFS to near shortest first. Real arrivals come in
# bursts, which make the true rate far smaller than Poisson arrivals would.
_RATES = (4.0, 2.0, 1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64)
_START = _RATES.index(1.0)


def offset_ladder(window: Window, partition: Partition) -> tuple[list[tuple[float, ...]], int]:
    """Offsets from small to large, and the rung that the closed form favours."""
    sizes = window.service / len(window.free)
    classes = np.searchsorted(partition.thresholds, window.predicted)
    rate = boost.decay_rate(sizes, window.stable_load)
    ladder = []
    for factor in _RATES:
        # On many slots, a long job's own work is much of its tail. So it gets that time back.
        own = partition.sizes.mean * (1 - 1 / len(window.free))
        offsets = boost.offsets(sizes, classes, rate * factor) + own
        ladder.append(tuple(float(f"{offset:.2g}") for offset in offsets - offsets.min()))
    return ladder, _START
