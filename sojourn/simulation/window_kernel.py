"""The compiled replay that judges plans of slopes, offsets and deadlines.

It is kept apart from `kernels/`, as it is all that a service's solver need load. Tests hold it to
the live queues, job for job.
"""

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators.records import Floats
from sojourn.runtime.deadlines import TIMELY_TO_LATE
from sojourn.simulation.jit import compiled

_QUEUED, _OVERDUE, _STARTED = 0, 1, 2


@compiled
def replayed_waits(
    arrival: Floats,
    service: Floats,
    predicted: Floats,
    classes: NDArray[np.intp],
    slopes: Floats,
    offsets: Floats,
    free: Floats,
    times: Floats,
    by_bound: NDArray[np.intp],
) -> Floats:
    """Each job's wait, when the largest slope × wait + offset goes first. NaN if it never starts.

    `slopes` and `offsets` are by class. `free` is a heap of the times at which slots come free, and
    is used up. `times` has five rows: when each job is overdue, reaches its bound, leaves the
    queue, is cut short on its slot, and has its last chance. `by_bound` orders the jobs by the
    second. Without deadlines it is empty, and `times` is not read.
    """
    count, slots, timed = len(arrival), len(free), len(by_bound) > 0
    overdue, bound, leaves, cut, last_chance = times[0], times[1], times[2], times[3], times[4]
    waits = np.full(count, np.nan)
    state = np.full(count, _QUEUED)
    behind = np.full(count, -1)  # the next job of the same class
    last = np.full(len(slopes), -1)  # the newest waiting job of each class
    heads = np.full(len(slopes), -1)  # the oldest job of each class that has any
    chances = np.full(count, -1)  # the overdue jobs that may yet end in time
    waiting = arrived = first = doubtful = 0
    latest_bound = -np.inf  # of the overdue jobs
    debt = 0.0  # as in `Deadlines`
    while True:
        now = free[0]
        # A slot is refilled before an arrival at the same instant is seen.
        while arrived < count and arrival[arrived] < now:
            cls = classes[arrived]
            if last[cls] < 0:
                heads[waiting] = arrived
                waiting += 1
            else:
                behind[last[cls]] = arrived
            last[cls] = arrived
            arrived += 1

        job, top, steepest, paid = -1, -np.inf, 0.0, 0.0
        for index in range(waiting - 1, -1, -1):
            head = heads[index]
            cls = classes[head]
            while head >= 0 and (
                state[head] == _STARTED or (timed and min(overdue[head], leaves[head]) < now)
            ):
                if state[head] == _QUEUED and leaves[head] >= now:
                    state[head] = _OVERDUE
                    latest_bound = max(latest_bound, bound[head])
                    chances[doubtful] = head
                    doubtful += 1
                head = behind[head]
            if head < 0:
                last[cls] = -1
                waiting -= 1
                heads[index] = heads[waiting]
                continue
            heads[index] = head
            slope = slopes[cls]
            priority = slope * (now - arrival[head]) + offsets[cls]
            if priority > top or (
                priority == top and (slope > steepest or (slope == steepest and head < job))
            ):
                job, top, steepest = head, priority, slope

        for index in range(doubtful - 1 if job < 0 else -1, -1, -1):
            other = chances[index]
            if state[other] == _STARTED or min(last_chance[other], leaves[other]) < now:
                doubtful -= 1
                chances[index] = chances[doubtful]
            elif last_chance[other] > top or (last_chance[other] == top and other < job):
                job, top = other, last_chance[other]

        if job >= 0:
            paid = predicted[job]
        for place in range(first, len(by_bound)):
            other = by_bound[place]
            if state[other] == _STARTED or leaves[other] < now:
                if place == first:
                    first += 1
            elif bound[other] <= now and debt <= 0:
                job, debt, paid = other, predicted[other] * TIMELY_TO_LATE, 0.0
                break
            elif job < 0 and state[other] == _OVERDUE:
                job = other
                break
            elif job >= 0 or bound[other] > latest_bound:
                break
        debt -= paid

        if job < 0:  # the slot is idle until the next arrival
            if arrived == count:
                return waits
            job, latest_bound = arrived, -np.inf
            arrived += 1
        state[job] = _STARTED
        start = max(now, arrival[job])
        waits[job] = start - arrival[job]
        end = min(start + service[job], cut[job]) if timed else start + service[job]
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
