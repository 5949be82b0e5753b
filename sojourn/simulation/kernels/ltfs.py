"""LTFS, with and without preemption.

Priorities cross as time passes, so no heap can hold them. A kinetic tournament can: each node of
a binary tree keeps its winner and the time at which some match below it must be replayed.
Jobs of one slope wait in a lane, a linked list from the oldest, and each lane is one leaf.
"""

import math
from heapq import heappop, heappush, heapreplace
from typing import cast

import numpy as np

from sojourn.simulation.jit import compiled
from sojourn.simulation.kernels import Floats, Ints

# How a match is decided. Between events only the time of the crossing can say who leads, but at
# an event the products are compared, so that ties round just as they do in the live queue.
_PRODUCT, _CROSSING, _CROSSING_LOSER = cast(list[int], list(np.arange(3)))
# These are numpy integers because numba compiles a function again for each Python constant.
_NOBODY = cast(int, np.int64(-1))


@compiled
def _crossing(steep: int, flat: int, arrival: Floats, slope: Floats) -> float:
    head_start = arrival[steep] - arrival[flat]
    return float(arrival[steep] + head_start * slope[flat] / (slope[steep] - slope[flat]))


@compiled
def _enter(winner: Ints, expiry: Floats, leaf: int, job: int) -> None:
    node = len(winner) // 2 + leaf
    winner[node] = job
    while node > 1:
        node //= 2
        expiry[node] = -math.inf


@compiled
def _leader(
    winner: Ints, expiry: Floats, now: float, arrival: Floats, slope: Floats, rule: int
) -> int:
    """Replay the matches that have expired, and return the winner, or -1 if there is no job."""
    node = 1
    while expiry[1] <= now:
        left, right = 2 * node, 2 * node + 1
        if min(expiry[left], expiry[right]) <= now:
            node = left if expiry[left] <= now else right
            continue
        one, other = min(winner[left], winner[right]), max(winner[left], winner[right])
        until = math.inf
        if one < 0:
            one = other
        elif slope[other] > slope[one]:  # the younger job is catching up
            until = _crossing(other, one, arrival, slope)
            passed = now >= until
            if rule == _PRODUCT:
                passed = slope[other] * (now - arrival[other]) >= slope[one] * (now - arrival[one])
                until -= 1e-12 * abs(until) + 1e-9 * (until - arrival[one])
                if until <= now:
                    until = np.nextafter(now, math.inf)
            if passed:
                one, other, until = other, one, math.inf
        winner[node] = other if rule == _CROSSING_LOSER else one
        expiry[node] = min(until, expiry[left], expiry[right])
        node //= 2
    return int(winner[1])


@compiled
def to_completion(
    arrival: Floats,
    service: Floats,
    slots: int,
    slope: Floats,
    lane: Ints,
    behind: Ints,
    winner: Ints,
    expiry: Floats,
    start: Floats,
) -> None:
    """`behind[job]` is the next job to arrive in the same lane, or the number of jobs."""
    free = [-math.inf] * slots
    leaves = len(winner) // 2
    waiting = 0
    for job in range(len(arrival) + 1):
        now = arrival[job] if job < len(arrival) else math.inf
        while waiting and free[0] <= now:
            chosen = _leader(winner, expiry, free[0], arrival, slope, _PRODUCT)
            _enter(
                winner, expiry, lane[chosen], behind[chosen] if behind[chosen] < job else _NOBODY
            )
            waiting -= 1
            start[chosen] = free[0]
            heapreplace(free, free[0] + service[chosen])
        if free[0] > now:
            waiting += 1
            if winner[leaves + lane[job]] < 0:
                _enter(winner, expiry, lane[job], job)
        elif job < len(arrival):
            start[job] = now
            heapreplace(free, now + service[job])


@compiled
def preemptive(
    arrival: Floats,
    left: Floats,
    slope: Floats,
    lane: Ints,
    behind: Ints,
    winner: Ints,
    expiry: Floats,
    loser: Ints,
    loser_expiry: Floats,
    finish: Floats,
    start: Floats,
) -> None:
    """A second tournament, with a leaf for each slot, finds the weakest running job."""
    count, lanes, slots = len(arrival), len(winner) // 2, len(loser) // 2
    idle = list(range(slots))
    slot_of = np.empty(count, np.int64)
    head = np.empty(lanes, np.int64)  # each lane's first job not running, arrived or not
    for job in range(count - 1, -1, -1):
        head[lane[job]] = job
    ends = [(math.inf, 0)]  # (time, slot); a preempted job's entry stays until its time
    arrived = 0
    review = math.inf
    while arrived < count or len(idle) < slots:
        coming = arrival[arrived] if arrived < count else math.inf
        now = min(ends[0][0], review, coming)
        if now < min(ends[0][0], review):
            if winner[lanes + lane[arrived]] < 0:
                _enter(winner, expiry, lane[arrived], arrived)
            arrived += 1
        while ends[0][0] <= now:
            slot = heappop(ends)[1]
            if loser[slots + slot] >= 0 and finish[loser[slots + slot]] <= now:
                _enter(loser, loser_expiry, slot, _NOBODY)
                idle.append(slot)
        while True:
            review = math.inf
            job = _leader(winner, expiry, now, arrival, slope, _CROSSING)
            if job < 0:
                break
            if not idle:
                weak = _leader(loser, loser_expiry, now, arrival, slope, _CROSSING_LOSER)
                if slope[job] > slope[weak]:
                    review = _crossing(job, weak, arrival, slope)
                if review > now:
                    review = min(review, expiry[1], loser_expiry[1])
                    break
                idle.append(slot_of[weak])
                left[weak] = finish[weak] - now
                behind[weak], head[lane[weak]] = head[lane[weak]], weak
                _enter(winner, expiry, lane[weak], weak)
            head[lane[job]] = behind[job]
            _enter(winner, expiry, lane[job], behind[job] if behind[job] < arrived else _NOBODY)
            slot_of[job] = idle.pop()
            _enter(loser, loser_expiry, slot_of[job], job)
            start[job] = min(start[job], now)
            finish[job] = now + left[job]
            heappush(ends, (finish[job], slot_of[job]))
