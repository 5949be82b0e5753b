"""The compiled replay that judges LTFS plans."""

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators.records import Floats
from sojourn.simulation.jit import compiled


@compiled
def ltfs_waits(
    arrival: Floats, service: Floats, classes: NDArray[np.intp], slopes: Floats, free: Floats
) -> Floats:
    """Each job's wait. `free` is a heap of the times at which slots come free, and is used up."""
    count, slots = len(arrival), len(free)
    waits = np.empty(count)
    behind = np.full(count, -1)  # the next job of the same class
    last = np.full(len(slopes), -1)  # the newest waiting job of each class
    heads = np.full(len(slopes), -1)  # the oldest job of each class that has any
    waiting = arrived = 0
    for _ in range(count):
        now = free[0]
        # A slot is refilled before an arrival at the same instant is seen.
        while arrived < count and (arrival[arrived] < now or waiting == 0):
            cls = classes[arrived]
            if last[cls] < 0:
                heads[waiting] = arrived
                waiting += 1
            else:
                behind[last[cls]] = arrived
            last[cls] = arrived
            arrived += 1

        best, top, steepest = 0, -np.inf, 0.0
        for index in range(waiting):
            slope = slopes[classes[heads[index]]]
            priority = slope * (now - arrival[heads[index]])
            if priority > top or (
                priority == top
                and (slope > steepest or (slope == steepest and heads[index] < heads[best]))
            ):
                best, top, steepest = index, priority, slope
        job = heads[best]
        if behind[job] >= 0:
            heads[best] = behind[job]
        else:
            last[classes[job]] = -1
            waiting -= 1
            heads[best] = heads[waiting]

        start = max(now, arrival[job])
        waits[job] = start - arrival[job]
        end = start + service[job]
        hole = 0
        while 2 * hole + 1 < slots:
            child = 2 * hole + 1
            if child + 1 < slots and free[child + 1] < free[child]:
                child += 1
            if free[child] >= end:
                break
            free[hole] = free[child]
            hole = child
        free[hole] = end
    return waits
