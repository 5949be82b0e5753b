"""Preemptive disciplines in which the slots hold the jobs of least rank."""

import math
from collections.abc import Callable
from heapq import heappop, heappush
from typing import Any

import numpy as np

from sojourn.simulation.jit import compiled
from sojourn.simulation.kernels import Floats, Ints

# Two jobs that have outlived their predictions would trade places without end if they were
# compared at every instant. So such a job is reviewed when its service has grown by this factor.
_GROWTH = 1.125
# A prediction of 0 cannot grow by a factor: its second review is after this many seconds.
_FIRST_STEP = 1e-9


def _sizes(predicted: float, spread: float, attained: float, over: bool) -> tuple[float, float]:
    """`Job.remaining` and `Job.total`. `over` says whether it has outlived its prediction."""
    if not over:
        return max(predicted - attained, 0.0), predicted
    return min(spread * attained + (attained - predicted), attained), attained


_compiled_sizes = compiled(_sizes)


@compiled
def _rank(terms: Floats, powers: tuple[float, float], attained: float, review: float) -> float:
    factor, predicted, spread = terms[0], terms[1], terms[2]
    remaining, total = _compiled_sizes(predicted, spread, attained, review > predicted)
    i, j = powers
    return float(factor * (remaining if i == 1 else remaining**i) * (total**j if j else 1.0))


@compiled
def least_rank(
    arrival: Floats,
    service: Floats,
    slots: int,
    terms: Floats,
    powers: tuple[float, float],
    tie: Ints,
    job_of: Ints,
    finish: Floats,
    start: Floats,
) -> None:
    """The rank is (factor × remaining^i × total^j, tie), where `powers` holds i and j.

    `terms` has a row for each job: its factor, prediction and spread. `job_of` inverts `tie`.

    A running job's rank moves, so `ceilings` holds only a bound on it that lasts until its next
    review. A challenger need look at no job whose bound is below its own rank.
    """
    count, predicted, moves = len(arrival), terms[:, 1], max(powers) > 0
    attained, since, ceiling = np.empty(count), np.empty(count), np.empty(count)
    review, alarm = np.empty(count), np.empty(count)
    # An entry of `alarms` or `ceilings` is stale unless it agrees with `alarm` or `ceiling`.
    waiting, ceilings, alarms = [(0.0, 0)][:0], [(0.0, 0)][:0], [(math.inf, 0)]
    seen = [0][:0]
    arrived = running = 0
    while arrived < count or running:
        if arrived < count and arrival[arrived] < alarms[0][0]:
            job, now = arrived, arrival[arrived]
            attained[job], review[job] = 0.0, predicted[job] if moves else math.inf
            rank = _rank(terms[job], powers, 0.0, review[job])
            heappush(waiting, (rank, tie[job]))
            arrived += 1
        else:
            now, due = alarms[0][0], running
            while alarms[0][0] == now:
                job = heappop(alarms)[1]
                if alarm[job] != now:
                    continue
                alarm[job] = ceiling[job] = math.nan
                running -= 1
                finish[job] = now
                if review[job] < service[job]:
                    attained[job] = review[job]
                    review[job] = max(review[job] * _GROWTH, _FIRST_STEP)
                    rank = _rank(terms[job], powers, attained[job], review[job])
                    heappush(waiting, (rank, tie[job]))
            if running == due:
                continue
            if not running:
                ceilings.clear()

        while waiting:
            if running == slots:
                weak, worst = -1, waiting[0]
                while ceilings and (-ceilings[0][0], -ceilings[0][1]) > worst:
                    bound, order = heappop(ceilings)
                    job = job_of[-order]
                    if ceiling[job] != -bound:
                        continue
                    served = attained[job] + (now - since[job])
                    rank = _rank(terms[job], powers, served, review[job])
                    if (rank, tie[job]) > worst:
                        weak, worst = job, (rank, tie[job])
                    if review[job] <= predicted[job]:
                        ceiling[job] = rank
                    seen.append(job)
                while seen:
                    job = seen.pop()
                    if job != weak:
                        heappush(ceilings, (-ceiling[job], -tie[job]))
                if weak < 0:
                    break
                attained[weak] += now - since[weak]
                alarm[weak] = ceiling[weak] = math.nan
                heappush(waiting, worst)
                running -= 1
            rank, order = heappop(waiting)
            job = job_of[order]
            running += 1
            start[job], since[job] = min(start[job], now), now
            alarm[job] = now + max(min(review[job], service[job]) - attained[job], 0.0)
            heappush(alarms, (alarm[job], job))
            if review[job] > predicted[job]:
                rank = _rank(terms[job], powers, review[job], review[job])
            ceiling[job] = rank
            heappush(ceilings, (-rank, -order))


def own_rank(
    arrival: list[float],
    service: list[float],
    slots: int,
    rank: Callable[[float, float], Any],
    predicted: list[float],
    spread: list[float],
    finish: Floats,
    start: Floats,
) -> None:
    """The same rules for a Python function, of which nothing can be assumed: not compiled."""
    attained, review = [0.0] * len(arrival), list(predicted)
    since: dict[int, float] = {}
    waiting: list[tuple[Any, int]] = []

    def standing(job: int, now: float) -> tuple[Any, int]:
        served, size = attained[job] + (now - since.get(job, now)), predicted[job]
        return rank(*_sizes(size, spread[job], served, review[job] > size)), job

    def alarm(job: int) -> float:
        return since[job] + max(min(review[job], service[job]) - attained[job], 0.0)

    arrived = 0
    while arrived < len(arrival) or since:
        now = min(map(alarm, since), default=math.inf)
        if arrived < len(arrival) and arrival[arrived] < now:
            now = arrival[arrived]
            heappush(waiting, standing(arrived, now))
            arrived += 1
        for job in [job for job in since if alarm(job) <= now]:
            del since[job]
            finish[job] = now
            if review[job] < service[job]:
                attained[job], review[job] = review[job], max(review[job] * _GROWTH, _FIRST_STEP)
                heappush(waiting, standing(job, now))
        while waiting:
            if len(since) == slots:
                worst = max(standing(job, now) for job in since)
                if not waiting[0] < worst:
                    break
                attained[worst[1]] += now - since.pop(worst[1])
                heappush(waiting, worst)
            job = heappop(waiting)[1]
            start[job], since[job] = min(start[job], now), now
