"""The order of jobs with limits, against a model that searches a list."""

import random
from math import exp, inf

import pytest

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.room import WaitingRoom
from sojourn.runtime.timetable import Timetable


def job_at(arrival, seq, predicted=1.0, spread=0.0, within=None, cls=0):
    job = Job("")
    job.arrival, job.seq, job.cls, job.within = arrival, seq, cls, within
    job.predicted, job.spread = predicted, spread
    return job


def room_with(plan, late_factor=10.0):
    room = WaitingRoom(Plan())
    room.replan(plan)
    room.set_late_factor(late_factor)
    return room


@pytest.mark.parametrize("seed", range(3))
def test_a_timetable_is_a_sorted_list(seed):
    rng, table, times = random.Random(seed), Timetable(), {}
    for seq in range(4000):
        action = rng.random() + (0.2 if seq // 700 % 2 else -0.1)
        order = sorted(times, key=lambda job: (times[job], job.seq))
        if action < 0.5 or not times:
            job = job_at(0.0, seq)
            times[job] = rng.randrange(500)
            table.add(job, times[job])
        elif action < 0.9:
            job = rng.choice(order)
            assert table.discard(job) and not table.discard(job)
            del times[job]
        else:
            assert table.first(3) == [(times[job], job) for job in order[:3]]
            assert table.pop() is order[0]
            del times[order[0]]
        assert (len(table), table.next_time()) == (len(times), min(times.values(), default=inf))


def test_a_timetable_lets_go_of_jobs_that_left_behind_one_that_stays():
    table = Timetable()
    table.add(job_at(0.0, 0), 0.0)
    for seq in range(1, 10_000):
        table.add(job := job_at(0.0, seq), seq)
        table.discard(job)
    assert len(table._heap) + len(table._old) < 50


def next_job(plan, late_factor, waiting, now, owed):
    """The rule, as the manual states it. `owed` is whether the late are due their tenth."""

    def slack(job, caution, share=1.0):
        limit = min(job.within or inf, share * plan.patience_of(job.cls) or inf)
        median = job.predicted * exp(-(job.spread**2) / 2)
        return limit - (now - job.arrival) - median * exp(caution * job.spread)

    def overdue(job):
        return slack(job, plan.caution, 0.8) < 0

    def bound(job):
        factor = late_factor / plan.class_slopes[job.cls]
        return job.arrival + factor * (job.within or plan.patience_of(job.cls))

    def priority(job):
        if plan.policy == "boost":
            return now - job.arrival + plan.offset(job.predicted)
        return plan.slope(job.cls, job.predicted) * (now - job.arrival)

    behind = [job for job in waiting if overdue(job)]
    timely = [job for job in waiting if not overdue(job)]
    first = min(behind, key=bound, default=None)
    if owed and first is not None and bound(first) <= now:
        return first, "at its bound"
    if not timely:
        best = max(behind, key=lambda job: slack(job, -1.0))
        return (best, "last chance") if slack(best, -1.0) >= 0 else (first, "overdue")
    return max(timely, key=priority), "timely"


@pytest.mark.parametrize("policy", ["ltfs", "boost"])
@pytest.mark.parametrize("patience", [(), (0.0, 25.0), (40.0, 12.0)])
def test_random_arrivals_departures_and_turns_follow_the_rule(policy, patience):
    rng = random.Random(f"{policy} {patience}")
    plan = Plan(
        policy, (1.0, 4.0), (5.0, 2.0, 1.0), (1.0, 1.5), offsets=(9.0, 4.0, 0.0),
        caution=1.0, patience=patience,
    )  # fmt: skip
    room, waiting, now, seen = room_with(plan, 3.0), [], 0.0, set()
    late_work = work_since = 0.0
    for seq in range(1, 4000):
        now += rng.expovariate(2.0)
        action = rng.random() + (0.2 if seq // 300 % 2 else -0.1)
        if action < 0.5 or not waiting:
            within = rng.choice([None, 8.0, rng.uniform(1, 60)])
            work, spread = rng.expovariate(0.4), rng.uniform(0, 1.5)
            waiting.append(job_at(now, seq, work, spread, within, rng.randrange(2)))
            room.push(waiting[-1])
        elif action < 0.6:
            room.remove(waiting.pop(rng.randrange(len(waiting))))
        else:
            expected, why = next_job(plan, 3.0, waiting, now, work_since >= 9 * late_work)
            if why == "at its bound":
                late_work, work_since = expected.predicted, 0.0
            elif why != "overdue":
                work_since += expected.predicted
            assert room.pop(now) is expected, (seq, why)
            waiting.remove(expected)
            seen.add(why)
        assert room.depth == len(waiting)
    assert seen == {"timely", "overdue", "last chance", "at its bound"}


def test_a_change_of_plan_or_factor_loses_no_job():
    rng, room, waiting, now = random.Random(0), room_with(Plan("ltfs")), set(), 0.0
    for seq in range(1, 6000):
        now += rng.expovariate(5.0)
        action = rng.random()
        if action < 0.55 or not waiting:
            waiting.add(job := job_at(now, seq, rng.random(), 0.5, rng.choice([None, 2.0, 30.0])))
            room.push(job)
        elif action < 0.65:
            waiting.remove(job := rng.choice(sorted(waiting, key=lambda each: each.seq)))
            room.remove(job)
        elif action < 0.97:
            waiting.remove(room.pop(now))
        elif action < 0.995:
            patience, loosest = rng.choice([(), (1.0,), (20.0,)]), rng.choice([0.0, 32.0])
            policy = rng.choice(["ltfs", "ltfs", "boost"])
            room.replan(Plan(policy, caution=rng.random(), patience=patience, loosest=loosest))
        else:
            room.set_late_factor(rng.choice([None, 2.0, 10.0]))
    assert {room.pop(now) for _ in range(room.depth)} == waiting


def test_patience_that_is_learned_late_applies_to_the_jobs_already_waiting():
    room = room_with(Plan("ltfs"))
    old, fresh = job_at(0.0, 1), job_at(8.0, 2)
    room.push(old)
    room.push(fresh)
    room.replan(Plan("ltfs", patience=(10.0,)))
    assert [room.pop(9.5), room.pop(9.5)] == [fresh, old]


def test_one_turn_sets_aside_a_bounded_number_of_jobs():
    room = room_with(Plan("ltfs"))
    for seq in range(1, 20_001):
        room.push(job_at(0.0, seq, within=2.0))
    room.pop(5.0)
    assert 0 < room.overdue < 1000
