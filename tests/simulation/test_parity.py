"""The controller's replay of a discipline by size, against the queue that serves it."""

import numpy as np
import pytest

from sojourn.estimators import records
from sojourn.estimators.snapshot import Snapshot
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.scheduler import Scheduler
from sojourn.simulation.window import Window


def served(plan, arrival, service, predicted, spread):
    """Finish times on one slot. A job offers it whenever the replay would compare ranks."""
    scheduler = Scheduler(1, plan, len(arrival), lambda job, now: None)
    finish, jobs, review = np.zeros(len(arrival)), {}, list(predicted)
    while len(jobs) < len(arrival) or not scheduler.idle:
        coming = arrival[len(jobs)] if len(jobs) < len(arrival) else np.inf
        running, due = next(iter(scheduler.running), None), np.inf
        if running is not None:
            index = jobs[running]
            mark = min(service[index], review[index])
            due = running.resumed + mark - running.attained + 1e-12
        if coming < due:
            job = Job()
            job.predicted, job.spread = predicted[len(jobs)], spread[len(jobs)]
            jobs[job] = len(jobs)
            if not scheduler.admit(job, coming):
                scheduler.checkpoint(running, coming)
        elif mark == service[index]:
            finish[index] = due
            scheduler.finish(running, due, "ok")
        else:
            review[index] *= 1.125
            scheduler.checkpoint(running, due)
    return finish


@pytest.mark.parametrize("policy", ["srpt", "psjf", "rs", "smart-2d", "smart"])
def test_jobs_that_outlive_their_predictions_wait_as_long_in_both(policy):
    rng, count = np.random.default_rng(0), 300
    plan = Plan(policy, exponents=(2.0, 1.0), rank=lambda remaining, size: remaining + size / 2)
    rows = records.blank(count)
    rows["arrival"] = rows["started"] = np.cumsum(rng.exponential(1.0, count))
    rows["spread"] = rng.choice([0.05, 0.2, 0.6, 1.5], count)
    rows["predicted"] = rng.exponential(0.6, count)
    rows["service"] = rows["predicted"] * rng.lognormal(0, rows["spread"])
    snapshot = Snapshot(now=0.0, slots=1, plan=plan, finished=rows, unfinished=rows[:0], load=0.9)

    finish = served(plan, *(rows[name] for name in ("arrival", "service", "predicted", "spread")))
    waits = finish - rows["arrival"] - rows["service"]
    assert Window.of(snapshot).waits(plan) == pytest.approx(waits, abs=1e-6)
