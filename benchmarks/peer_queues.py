"""The queues that others offer, in virtual time. Each gives the response times, NaN if dropped.

None shares code with sojourn. A request is dropped once it has waited for `longest`, which stands
for a timeout or for its client's patience. One that has started runs to its end.
"""

from collections import defaultdict, deque
from heapq import heappop, heappush, heapreplace
from math import inf

import numpy as np


def fcfs(arrival, service, slots, longest=inf):
    free, times = [-inf] * slots, []
    for time, work in zip(arrival.tolist(), service.tolist(), strict=True):
        start = max(time, free[0])
        if start - time > longest:
            times.append(np.nan)
        else:
            heapreplace(free, start + work)
            times.append(start + work - time)
    return np.array(times)


def bulkheads(arrival, service, slots, longest, apart, own):
    """The requests that are `apart` have `own` of the slots, and the rest have the others."""
    times = np.empty(len(arrival))
    for chosen, many in ((apart, own), (~apart, slots - own)):
        times[chosen] = fcfs(arrival[chosen], service[chosen], many, longest)
    return times


def adaptive_lifo(arrival, service, slots, longest, interval, short):
    """With CoDel, from Maurer's "Fail at Scale".

    While the queue has not been empty for `interval`, the newest request goes first and a new one
    may wait only `short`. Otherwise the oldest goes first, and may wait `interval`.
    """
    stays = np.broadcast_to(longest, len(arrival))
    free, line, last_empty = [-inf] * slots, deque(), 0.0
    ends = np.full(len(arrival), np.nan)

    def start(index, time):
        ends[index] = end = time + float(service[index])
        heapreplace(free, end)

    def drop_expired(time):
        for side, take in ((0, line.popleft), (-1, line.pop)):
            while line and line[side][1] < time:
                take()

    for index, time in enumerate([*arrival.tolist(), inf]):
        while line and (now := free[0]) <= time:
            drop_expired(now)
            if line:
                start((line.pop() if now - last_empty > interval else line.popleft())[0], now)
            if not line:
                last_empty = now
        drop_expired(time)
        if not line:
            last_empty = time
        if time == inf:
            break
        if free[0] <= time:
            start(index, time)
        else:
            limit = short if time - last_empty > interval else interval
            line.append((index, time + min(limit, stays[index])))
    return ends - arrival


def fair_queuing(arrival, service, slots, longest, tenants):
    """As in Kubernetes' API Priority and Fairness, but no two tenants ever share a queue.

    The tenant that has been charged least goes first. It is charged a mean job at a start, which is
    put right at the end. One that was idle begins level with the last to be served.
    """
    guess, level = float(service.mean()), 0.0
    arrival, service = arrival.tolist(), service.tolist()
    lines, charged, running = defaultdict(deque), defaultdict(float), []
    turns, times = [], np.full(len(arrival), np.nan)  # `turns` holds outdated entries too

    def charge(tenant, seconds):
        charged[tenant] += seconds
        if lines[tenant]:
            heappush(turns, (charged[tenant], lines[tenant][0], tenant))

    def fill(now):
        nonlocal level
        while turns and len(running) < slots:
            owed, index, tenant = heappop(turns)
            line = lines[tenant]
            if owed != charged[tenant] or not line or line[0] != index:
                continue
            line.popleft()
            if starts := now - arrival[index] <= longest:
                level = max(level, owed)
                times[index] = now + service[index] - arrival[index]
                heappush(running, (now + service[index], index))
            charge(tenant, guess * starts)

    for index, time in enumerate([*arrival, inf]):
        while running and running[0][0] <= time:
            now, done = heappop(running)
            charge(tenants[done], service[done] - guess)
            fill(now)
        if time < inf:
            lines[tenant := tenants[index]].append(index)
            if len(lines[tenant]) == 1:
                charge(tenant, max(level - charged[tenant], 0.0))
            fill(time)
    return times
