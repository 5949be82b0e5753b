"""Disciplines that run each job to its end."""

import math
from heapq import heappop, heappush, heapreplace

import numpy as np

from sojourn.simulation.jit import compiled
from sojourn.simulation.kernels import Floats


@compiled
def first_come(arrival: Floats, service: Floats, slots: int, start: Floats) -> None:
    free = [-math.inf] * slots
    for job in range(len(arrival)):
        start[job] = max(arrival[job], free[0])
        heapreplace(free, start[job] + service[job])


@compiled
def least_key(
    arrival: Floats, service: Floats, slots: int, key: Floats, relative: bool, start: Floats
) -> None:
    """If `relative`, a key counts from that of the job last taken from the queue."""
    free = [-math.inf] * slots
    waiting = [(0.0, 0)][:0]
    origin = 0.0
    for job in range(len(arrival) + 1):
        now = arrival[job] if job < len(arrival) else math.inf
        while waiting and free[0] <= now:
            taken, chosen = heappop(waiting)
            origin = taken if relative else 0.0
            start[chosen] = free[0]
            heapreplace(free, free[0] + service[chosen])
        if free[0] > now:
            heappush(waiting, (origin + key[job], job))
        elif job < len(arrival):
            start[job] = now
            heapreplace(free, now + service[job])


@compiled
def drawn(
    arrival: Floats, service: Floats, slots: int, draws: Floats, oldest: float, start: Floats
) -> None:
    """Take the oldest job with chance `oldest`, else the newest. If it is negative, any job."""
    free = [-math.inf] * slots
    line = np.empty(len(arrival), np.int64)
    head = tail = used = 0
    for job in range(len(arrival) + 1):
        now = arrival[job] if job < len(arrival) else math.inf
        while head < tail and free[0] <= now:
            if draws[used] < oldest:
                chosen = line[head]
                head += 1
            else:
                place = int(draws[used] * tail) if oldest < 0 else tail - 1
                tail -= 1
                chosen, line[place] = line[place], line[tail]
            used += 1
            start[chosen] = free[0]
            heapreplace(free, free[0] + service[chosen])
        if free[0] > now:
            line[tail] = job
            tail += 1
        elif job < len(arrival):
            start[job] = now
            heapreplace(free, now + service[job])
