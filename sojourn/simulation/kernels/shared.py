"""Fluid disciplines, in which jobs share the slots and none runs faster than one slot.

Jobs that advance at one speed form a group with one clock, so an event never visits them all.
A group keeps its jobs in a skew heap, by the reading of that clock at which each will leave it.
"""

import math
from heapq import heappop, heappush

import numpy as np
from numpy.typing import NDArray

from sojourn.simulation.jit import compiled
from sojourn.simulation.kernels import Floats, Ints

# Shares such as 1/3 round. Events this close, relative to the time, count as one instant.
_INSTANT = 4e-15


@compiled
def _merge(one: int, other: int, leaves_at: Floats, left: Ints, right: Ints) -> int:
    """Join two skew heaps, each given by its root, or -1 if empty. Returns the new root."""
    root = last = -1
    while one >= 0 or other >= 0:
        if one < 0 or (other >= 0 and leaves_at[other] < leaves_at[one]):
            one, other = other, one
        if last < 0:
            root = one
        else:
            left[last] = one
        if other < 0:
            break
        last, one = one, right[one]
        right[last] = left[last]
    return root


@compiled
def weighted(
    arrival: Floats,
    service: Floats,
    slots: int,
    first: Ints,
    weight: Floats,
    ends: Floats,
    strict: bool,
    left: Ints,
    right: Ints,
    finish: Floats,
) -> None:
    """A job starts in group `first[job]`, and moves from g to g + 1 on attaining `ends[g]`.

    Groups are served in order of weight if `strict`. Otherwise each job's share is in proportion
    to its weight, and what would take a job above one slot goes to the others.
    """
    count, groups = len(arrival), len(weight)
    leaves_at = np.empty(count)
    clock, speed, lighter = np.empty(groups), np.empty(groups), np.empty(groups)
    root, members = np.empty(groups, np.int64), np.empty(groups, np.int64)
    for group in range(groups):
        members[group] = 0
    active = [0][:0]  # the heaviest first
    joining = [(0, 0, 0.0)][:0]  # job, group, service attained
    arrived, now = 0, arrival[0]
    while arrived < count or active:
        # Summed afresh from the light end: subtracting a heavy weight would lose the light ones.
        total = 0.0
        for place in range(len(active) - 1, -1, -1):
            total += members[active[place]] * weight[active[place]]
            lighter[active[place]] = total
        spare, unit, step, due = slots, -1.0, math.inf, -1
        for group in active:
            if strict:
                speed[group] = min(max(spare, 0) / members[group], 1.0)
            else:
                if unit < 0 and spare * weight[group] < lighter[group]:
                    unit = spare / lighter[group]
                speed[group] = 1.0 if unit < 0 else unit * weight[group]
            spare -= members[group]
            gap = max(leaves_at[root[group]] - clock[group], 0.0)
            if speed[group] > 0 and gap / speed[group] < step:
                step, due = gap / speed[group], group

        coming = arrival[arrived] if arrived < count else math.inf
        blur = _INSTANT * abs(now + step) if active else 0.0
        if now + step > coming + blur:
            step, due, blur = coming - now, -1, -math.inf
            joining.append((arrived, first[arrived], 0.0))
            arrived += 1
        now = coming if due < 0 else min(now + step, coming)

        for place in range(len(active) - 1, -1, -1):
            group = active[place]
            clock[group] += step * speed[group]
            if group == due:
                clock[group] = max(clock[group], leaves_at[root[group]])
            while members[group] and leaves_at[root[group]] <= clock[group] + blur * speed[group]:
                job = root[group]
                root[group] = _merge(left[job], right[job], leaves_at, left, right)
                members[group] -= 1
                finish[job] = now
                if service[job] > ends[group]:
                    joining.append((job, group + 1, ends[group]))
            if not members[group]:
                active.pop(place)

        while joining:
            job, group, attained = joining.pop()
            if not members[group]:
                clock[group], root[group] = 0.0, -1
                place = len(active)
                while place and weight[active[place - 1]] < weight[group]:
                    place -= 1
                active.insert(place, group)
            leaves_at[job] = clock[group] + (min(service[job], ends[group]) - attained)
            left[job] = right[job] = -1
            root[group] = _merge(root[group], job, leaves_at, left, right)
            members[group] += 1


@compiled
def lowest_level(
    arrival: Floats,
    service: Floats,
    slots: int,
    entry: Floats,
    leaves_at: Floats,
    outlives: NDArray[np.bool_],
    left: Ints,
    right: Ints,
    finish: Floats,
    start: Floats,
) -> None:
    """Serve the lowest level, which service raises; groups that meet become one.

    Under LAS the level is the service attained. Under LRPT it is minus the service remaining, so
    a job that outlives its prediction starts again below 0, alone, and sinks as it is served.
    """
    count = len(arrival)
    # A group is named after one of its jobs.
    level, heading, speed = np.empty(count), np.empty(count), np.empty(count)
    root, members = np.empty(count, np.int64), np.empty(count, np.int64)
    front = [0][:0]  # by level: the groups being served, and the next one
    rest = [(0.0, 0)][:0]
    outlived = [0][:0]
    arrived, now = 0, arrival[0]
    while arrived < count or front or rest:
        spare, place = slots, 0
        while True:
            if place == len(front):
                if not rest:
                    break
                front.append(heappop(rest)[1])
            group = front[place]
            speed[group] = heading[group] * min(max(spare, 0) / members[group], 1.0)
            place += 1
            if spare <= 0:
                break
            spare -= members[group]
            start[group] = min(start[group], now)
        while len(front) > place:
            group = front.pop()
            heappush(rest, (level[group], group))

        step, due, meets = math.inf, -1, False
        for place, group in enumerate(front):
            if speed[group]:
                time = max((leaves_at[root[group]] - level[group]) / speed[group], 0.0)
                if time <= step:
                    step, due, meets = time, place, False
            if place + 1 < len(front) and speed[group] > speed[front[place + 1]]:
                above = front[place + 1]
                time = max((level[above] - level[group]) / (speed[group] - speed[above]), 0.0)
                if time < step:
                    step, due, meets = time, place, True

        coming = arrival[arrived] if arrived < count else math.inf
        blur = _INSTANT * abs(now + step) if front else 0.0
        if now + step > coming + blur:
            step, due, meets = coming - now, -1, False
        now = coming if due < 0 else min(now + step, coming)
        for group in front:
            level[group] += step * speed[group]

        if meets:
            group, above = front[due], front[due + 1]
            level[group] = level[above]
            if heading[above] < 0:
                front[due], front[due + 1] = above, group
            else:
                start[above] = min(start[above], now)
                root[group] = _merge(root[group], root[above], leaves_at, left, right)
                members[group] += members[above]
                front.pop(due + 1)
        elif due >= 0:
            level[front[due]] = leaves_at[root[front[due]]]
        for place in range(len(front) - 1 if due >= 0 else -1, -1, -1):
            group = front[place]
            while members[group] and speed[group]:
                job = root[group]
                if (leaves_at[job] - level[group]) / speed[group] > blur:
                    break
                root[group] = _merge(left[job], right[job], leaves_at, left, right)
                members[group] -= 1
                finish[job] = now
                if heading[group] > 0 and outlives[job]:
                    outlived.append(job)
            if not members[group]:
                front.pop(place)

        while due < 0 or outlived:
            if due < 0:
                job, due = arrived, 0
                heading[job] = 1.0
                arrived += 1
            else:
                job = outlived.pop()
                heading[job], leaves_at[job] = -1.0, -service[job]
            level[job], root[job], members[job] = entry[job], job, 1
            left[job] = right[job] = -1
            if rest and rest[0] < (level[job], job):
                heappush(rest, (level[job], job))
                continue
            place = len(front)
            while place and (level[job], job) < (level[front[place - 1]], front[place - 1]):
                place -= 1
            front.insert(place, job)
