"""The script, given the members' bids, hands out slots in the order of one queue."""

import random
import sys
from dataclasses import replace
from math import inf

import pytest

from sojourn.redis.room import BiddingRoom
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.room import WaitingRoom

LTFS = Plan("ltfs", (0.5, 2.0), (9.0, 3.0, 1.0), (1.0, 2.5))
PLANS = [
    LTFS,
    replace(LTFS, patience=(0.0, 7.0), caution=1.0, loosest=32.0),
    replace(LTFS, policy="boost", offsets=(11.0, 2.0, 0.0)),
    replace(LTFS, policy="priority"),
    replace(LTFS, policy="fcfs"),
]


def room_of(kind, plan, late_factor=3.0):
    room = kind(plan)
    room.set_late_factor(late_factor if plan.policy in ("ltfs", "boost") else None)
    return room


def job_at(arrival, seq, predicted=1.0, cls=0, within=None):
    job = Job(cls=cls, within=within)
    job.arrival, job.seq, job.predicted = arrival, seq, predicted
    return job


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("slots", [1, 5])
def test_three_members_serve_in_the_order_of_one_room(pool, plan, slots):
    """With five slots, all come free at once, so one call of the script chooses five jobs.

    No job reaches its bound, as each member keeps its own count of those jobs' turns.
    """
    rng, single = random.Random(slots), room_of(WaitingRoom, plan, 1000)
    members = pool.join(slots=slots, policy="fcfs", classes={"other": {}})
    for engine in members:
        engine.adopt(plan, 0.0)
        engine.scheduler.shares.set_late_factor(single.late_factor)
    for _ in range(slots):
        pool.add(members[0])
    pool.run(pool.now)
    for seq in range(90):
        pool.run(pool.now + rng.expovariate(3))
        facts = rng.choice([0.1, 0.3, 1.0, 4.0]), rng.randrange(2), rng.choice([None, 5, 12, 40])
        engine = rng.choice(members)
        engine.predictor.profile("", None, engine.names[facts[1]], None).predicted = facts[0]
        job = pool.add(engine, cls=facts[1], within=facts[2])
        twin = job_at(pool.now, seq, *facts)
        twin.spread, twin.key = job.spread, job
        single.push(twin)

    while single.depth:
        pool.run(pool.now + rng.expovariate(4 / slots))
        ending, pool.started = pool.started, []
        for job in ending:
            pool.end(job)
        pool.run(pool.now)
        assert set(pool.started) == {single.pop(pool.now).key for _ in range(slots)}
    assert pool.peak == slots


def test_bids_expire_when_a_job_becomes_overdue_and_again_at_its_bound():
    room = room_of(BiddingRoom, LTFS)
    room.push(job_at(100.0, 1, predicted=1e-9, within=10.0))
    expiries = []
    for now in (100.0, 111.0, 131.0):
        room.lines(1, now)
        expiries.append(room.lines_expire)
    assert expiries == pytest.approx([110, 130, inf])


def test_every_job_is_bid_for_soon_after_a_change_of_discipline():
    room = room_of(BiddingRoom, LTFS)
    for seq in range(2000):
        room.push(job_at(seq, seq))
    room.replan(PLANS[2])
    assert room.lines(1, 2000.0)
    for _ in range(10):
        if room.lines_expire <= 2000:
            bids = room.lines(1, 2000.0)
    assert bids == [(1.0, 2000, [-2.0])]


@pytest.mark.parametrize("plan", PLANS)
def test_a_longer_queue_makes_no_more_work_and_no_longer_report(plan):
    def cost(jobs):
        room, steps = room_of(BiddingRoom, plan), []
        for seq in range(jobs):
            room.push(job_at(seq / jobs, seq, 0.1 * 3 ** (seq % 4), 0, (2, 500)[seq % 3 > 0]))
        while room.review(5.0) < 5:
            pass

        def count(*_):
            steps.append(None)
            return count

        before = sys.gettrace()
        sys.settrace(count)
        try:
            if plan.policy != "fcfs":
                room.replan(replace(plan, slopes=(4.0, 2.0, 1.0)))
            bids = room.lines(100, 5.0)
        finally:
            sys.settrace(before)
        return len(steps), sum(len(line.origins) for line in bids)

    (few_steps, few_listed), (many_steps, many_listed) = cost(300), cost(6000)
    assert many_steps < 1.2 * few_steps
    assert many_listed == few_listed
