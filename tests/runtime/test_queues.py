"""The live queues against models that search a list, and against the compiled simulator."""

import random
from dataclasses import replace

import numpy as np
import pytest

from sojourn.runtime import room
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues import DISCIPLINES
from sojourn.runtime.scheduler import Scheduler
from sojourn.simulation.simulator import simulate
from tests.simulation.brute import brute_force

PLAN = Plan(
    thresholds=(2.0, 5.0),
    slopes=(8.0, 2.0, 1.0),
    offsets=(6.0, 2.0, 0.0),
    levels=(2.0, 4.0),
    weights=(4.0, 2.0, 1.0),
    parameter=0.375,
    exponents=(1.0, 2.0),
    rank=lambda remaining, size: remaining + size / 2,
    seed=3,
)
SHARING = {"ps", "dps", "las", "ml-prio", "ml-dps", "lrpt", "preemptive-ltfs"}
"""Their models switch between jobs without end, so a live queue can only come near."""


def ltfs(plan, job, now):
    slope = plan.slope(job.cls, job.predicted)
    return -slope * (now - job.arrival), -slope


def priority(plan, job, now):
    return -plan.slope(job.cls, job.predicted)


RANKS = {
    "fcfs": lambda plan, job, now: 0,
    "lcfs": lambda plan, job, now: -job.seq,
    "preemptive-lcfs": lambda plan, job, now: -job.seq,
    "ltfs": ltfs,
    "preemptive-ltfs": ltfs,
    "boost": lambda plan, job, now: job.arrival - plan.offset(job.predicted),
    "priority": priority,
    "preemptive-priority": priority,
    "sjf": lambda plan, job, now: job.predicted,
    "psjf": lambda plan, job, now: job.predicted,
    "srpt": lambda plan, job, now: job.predicted - job.attained,
    "lrpt": lambda plan, job, now: job.attained - job.predicted,
    "las": lambda plan, job, now: job.attained,
}


def random_plan(rng, policy, classes):
    cuts = sorted(rng.sample(range(1, 12), rng.randrange(5)))
    return replace(
        PLAN,
        policy=policy,
        thresholds=tuple(cuts),
        slopes=tuple(rng.randint(1, 6) for _ in range(len(cuts) + 1)),
        offsets=tuple(rng.randint(0, 40) for _ in range(len(cuts) + 1)),
        class_slopes=tuple(rng.randint(1, 99) for _ in range(classes)),
    )


@pytest.mark.parametrize("classes", [2, 200])
@pytest.mark.parametrize("policy", DISCIPLINES)
def test_random_pushes_pops_cancels_pauses_and_new_plans(policy, classes, monkeypatch):
    monkeypatch.setattr(room, "_BATCH", 3000)  # the order is exact once every job has moved
    rng = random.Random(f"{policy} {classes}")
    plan = random_plan(rng, policy, classes)
    queue, waiting, now = room.WaitingRoom(plan), [], 0.0
    for seq in range(1, 3000):
        now += rng.choice([0, 0.25, 1])
        action = rng.random() + (0.15 if seq // 500 % 2 else -0.15)
        if action < 0.5 or not waiting:
            job = Job(cls=rng.randrange(classes))
            job.arrival, job.seq, job.predicted = now, seq, float(rng.randint(1, 12))
            queue.push(job)
            waiting.append(job)
        elif action < 0.65:
            queue.remove(waiting.pop(rng.randrange(len(waiting))))
        elif action < 0.66:
            queue.replan(plan := random_plan(rng, policy, classes))
        else:
            job = queue.pop(now)
            if rank := RANKS.get(policy):
                assert job is min(waiting, key=lambda job: (rank(plan, job, now), job.seq))
            waiting.remove(job)
            if queue.queue.preemptive and job.predicted - job.attained > 1 and rng.random() < 0.4:
                job.pauses += 1
                job.attained += 1
                queue.push(job)
                waiting.append(job)
        assert queue.depth == len(waiting)
    assert set(queue) == set(waiting)


def test_a_change_of_discipline_moves_a_batch_at_a_time_and_loses_no_job(monkeypatch):
    monkeypatch.setattr(room, "_BATCH", 3)
    rng = random.Random(0)
    queue, waiting = room.WaitingRoom(random_plan(rng, "fcfs", 3)), set()
    for seq in range(1, 6000):
        job = Job(cls=rng.randrange(3))
        job.arrival, job.seq, job.predicted = seq, seq, float(rng.randint(1, 12))
        queue.push(job)
        waiting.add(job)
        if rng.random() < 0.03:
            queue.replan(random_plan(rng, rng.choice(list(DISCIPLINES)), 3))
        if seq > 200 and rng.random() < 0.7:
            job = queue.pop(seq)
            waiting.remove(job)
            if queue.queue.preemptive and rng.random() < 0.3:
                job.pauses += 1
                queue.push(job)
                waiting.add(job)
        elif seq > 200:
            queue.remove(job := rng.choice(sorted(waiting, key=lambda job: job.seq)))
            waiting.remove(job)
    assert {queue.pop(6000) for _ in range(queue.depth)} == waiting


def live(plan, arrival, service, slots, quantum):
    """Finish times from the scheduler. Every time is a multiple of `quantum`."""
    scheduler = Scheduler(slots, plan, len(arrival), lambda job, now: None)
    preemptive = DISCIPLINES[plan.policy].preemptive
    finish, jobs, now = np.full(len(arrival), np.nan), {}, 0.0

    def admit_arrivals():
        while len(jobs) < len(arrival) and arrival[len(jobs)] <= now:
            job = Job()
            job.predicted, jobs[job] = service[len(jobs)], len(jobs)
            scheduler.admit(job, now)

    while np.isnan(finish).any():
        for job in list(scheduler.running):
            if job.attained + now - job.resumed >= service[jobs[job]]:
                finish[jobs[job]] = now
                scheduler.finish(job, now, "ok")
        admit_arrivals()
        for job in list(scheduler.running) if preemptive else ():
            scheduler.checkpoint(job, now)
        now += quantum
    return finish


@pytest.mark.parametrize("slots", [1, 3])
@pytest.mark.parametrize("policy", DISCIPLINES)
def test_whole_runs_agree_with_brute_force_and_the_simulator(policy, slots):
    plan = replace(PLAN, policy=policy)
    for seed in range(2):
        rng = np.random.default_rng(seed)
        service = rng.choice([1.0, 2.0, 3.0, 7.0, 11.0], 24)
        arrival = np.cumsum(rng.exponential(4.5 / slots, 24)).round()
        slopes = [plan.slope(0, size) for size in service]
        got = live(plan, arrival, service, slots, 1 / 128 if policy in SHARING else 1.0)
        near = pytest.approx(got, abs=0.25 if policy in SHARING else 1e-9)
        assert brute_force(plan, arrival, service, slots, service, slopes)[0] == near
        assert simulate(plan, arrival, service, slots=slots).finish == near
