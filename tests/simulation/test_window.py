"""The replay that judges plans must serve as the live queues do, job for job."""

from dataclasses import replace
from heapq import heappop, heappush
from math import exp, inf, log

import numpy as np
import pytest

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.scheduler import Scheduler
from sojourn.simulation import boost
from sojourn.simulation.deadline_window import DeadlineWindow
from sojourn.simulation.window import Window

LTFS = Plan("ltfs", (0.3, 1.5), (7.0, 2.0, 1.0), (1.0, 3.0), offsets=(5.0, 2.0, 0.0))
BOOST = replace(LTFS, policy="boost")


def drawn(slots, load, *, targets=False, leaving=False, aborts=False, count=1500):
    rng = np.random.default_rng(slots)
    predicted, never = rng.exponential(1.0, count), np.full(count, inf)
    service = predicted * rng.lognormal(-0.125, 0.5, count)
    arrival = np.cumsum(rng.exponential(1 / (load * slots), count))
    return DeadlineWindow(
        Window(arrival, service, predicted, rng.integers(2, size=count), np.zeros(slots)),
        spread=rng.uniform(0, 1, count),
        within=rng.choice([2.0, 5.0, 17.0, inf], count) if targets else never,
        patience=rng.exponential(15.0, count) if leaving else never,
        timeout=never,
        aborts=aborts,
    )


def live_waits(window, plan, late_factor):
    jobs, events, now = window.jobs, [], 0.0
    scheduler = Scheduler(len(jobs.free), plan, len(jobs), lambda job, now: None)
    scheduler.shares.set_late_factor(late_factor)
    waits = np.full(len(jobs), np.nan)

    class Served(Job):
        def wake(self):
            waits[self.index] = now - self.arrival
            cut = self.arrival + window.patience[self.index] if window.aborts else inf
            heappush(events, (min(now + jobs.service[self.index], cut), self.index, "end", self))

    for index, arrival in enumerate(jobs.arrival):
        job = Served("", cls=int(jobs.cls[index]))
        job.index, job.predicted, job.spread = index, jobs.predicted[index], window.spread[index]
        job.within = None if window.within[index] == inf else window.within[index]
        heappush(events, (arrival, index, "arrive", job))
        heappush(events, (arrival + window.patience[index], index, "leave", job))
    while events and events[0][0] < inf:
        now, _, what, job = heappop(events)
        if what == "arrive":
            if scheduler.admit(job, now):
                job.wake()
        elif what == "end" or job.state == "waiting":
            scheduler.finish(job, now, "ok")
    return waits


@pytest.mark.parametrize("slots", [1, 5])
@pytest.mark.parametrize("plan", [LTFS, BOOST], ids=["ltfs", "boost"])
def test_slopes_and_offsets(plan, slots):
    window = drawn(slots, 0.97)
    waits = window.jobs.waits(plan)
    assert waits == pytest.approx(live_waits(window, plan, None))
    assert (np.diff(window.jobs.arrival + waits) < 0).sum() > 100


@pytest.mark.parametrize("slots", [1, 5])
@pytest.mark.parametrize(
    ("plan", "traffic"),
    [
        (replace(LTFS, caution=0.5), {"targets": True}),
        (replace(BOOST, caution=0.5), {"targets": True}),
        (replace(LTFS, loosest=16.0), {"targets": True}),
        (replace(LTFS, caution=1.5, patience=(6.0, 0.0)), {"leaving": True}),
        (replace(LTFS, patience=(6.0, 3.0)), {"leaving": True, "aborts": True}),
        (replace(LTFS, caution=1.0, patience=(9.0, 4.0)), {"leaving": True, "targets": True}),
    ],
)
def test_targets_and_patience(plan, traffic, slots):
    window = drawn(slots, 1.6 if traffic.get("leaving") else 1.05, **traffic)
    waits = window.replay(plan, 3.0).waits
    assert waits == pytest.approx(live_waits(window, plan, 3.0), nan_ok=True)
    assert waits != pytest.approx(window.replay(plan, None).waits, nan_ok=True)


def test_the_decay_rate_of_mm1_is_the_spare_capacity():
    sizes = -np.log(1 - (np.arange(200_000) + 0.5) / 200_000)
    assert boost.decay_rate(sizes, 0.8) == pytest.approx(1 - 0.8, rel=0.01)


def test_the_offset_of_a_known_size_is_yu_and_scullys():
    sizes = np.array([0.1, 1.0, 6.0])
    expected = [-log(1 - exp(-0.3 * size)) / 0.3 for size in sizes]
    assert boost.offsets(sizes, np.arange(3), 0.3) == pytest.approx(expected)


def test_offsets_give_mm1_a_better_p99_than_fcfs():
    rng, count = np.random.default_rng(0), 300_000
    service = rng.exponential(1.0, count)
    arrival = np.cumsum(rng.exponential(1 / 0.8, count))
    window = Window(arrival, service, service, np.zeros(count, np.intp), np.zeros(1))
    cuts = tuple(np.geomspace(0.02, 8, 15))
    offsets = boost.offsets(service, np.searchsorted(cuts, service), 0.2)
    plan = Plan("boost", cuts, (1.0,) * 16, offsets=tuple(offsets))
    boosted, fcfs = (np.quantile(window.waits(p) + service, 0.99) for p in (plan, Plan("ltfs")))
    assert boosted < 0.96 * fcfs
