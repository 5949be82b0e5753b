"""Who waits apart, and who is shed, when one tenant or route asks for too much."""

from collections import Counter

import pytest

from sojourn.errors import Overloaded
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.rules import Caps, Rules
from sojourn.runtime.scheduler import Scheduler


class Exactly(int):
    def of(self, slots):
        return int(self)


def scheduler_of(slots=1, max_queue=1000, **rules):
    rules = Rules(**rules)
    plan = Plan("ltfs", class_slopes=tuple(rules.importance))
    scheduler = Scheduler(slots, plan, max_queue, lambda *_: None)
    scheduler.shares.configure(rules, ())
    return scheduler


def admit(scheduler, flow=None, route="", cls=0, now=0.0):
    job = Job(route, flow=flow, cls=cls)
    job.predicted, job.route = 0.1, scheduler.shares.route(cls, route)
    try:
        scheduler.admit(job, now)
    except Overloaded:
        assert job.state == "ended"
    return job


def turns(scheduler, count, now=0.0):
    jobs = []
    for _ in range(count):
        jobs.append(next(iter(scheduler.running)))
        scheduler.finish(jobs[-1], now := now + 0.1, "ok")
    return jobs


def test_tenants_that_each_send_a_burst_share_the_slot_evenly_and_keep_their_own_order():
    scheduler = scheduler_of(isolate=True)
    for flow in "a" * 60 + "b" * 60 + "c" * 60:
        admit(scheduler, flow)
    jobs = turns(scheduler, 45)
    assert Counter(job.flow for job in jobs) == pytest.approx(dict.fromkeys("abc", 15), abs=2)
    assert sorted(jobs, key=lambda job: job.flow) == sorted(jobs, key=lambda job: job.seq)


def test_a_few_jobs_of_one_tenant_keep_their_turn():
    scheduler = scheduler_of(isolate=True)
    jobs = [admit(scheduler, flow) for flow in "aaaab"]
    assert turns(scheduler, 5) == jobs


def test_a_tenant_that_waits_apart_still_gets_a_tenth():
    scheduler = scheduler_of(isolate=True)
    for flow in ["loud"] * 60 + [f"user {number}" for number in range(100)]:
        admit(scheduler, flow)
    flows = [job.flow for job in turns(scheduler, 70)]
    assert flows[10:].count("loud") == pytest.approx(6, abs=1)


def test_under_caps_alone_a_job_whose_cap_is_freed_is_passed_by_one_newer_job_at_most():
    scheduler = scheduler_of(2, flows=Caps(max_slots=Exactly(1)))
    jobs = [admit(scheduler, flow, now=at / 100) for at, flow in enumerate("aabcdefg")]
    order = [jobs.index(job) for job in turns(scheduler, 8, 1.0)]
    assert order in ([0, 2, 1, 3, 4, 5, 6, 7], [0, 2, 3, 1, 4, 5, 6, 7])


def test_a_higher_cap_frees_the_jobs_that_wait_for_it():
    scheduler = scheduler_of(4, flows=Caps(max_slots=Exactly(1)))
    for _ in range(5):
        admit(scheduler, "a")
    scheduler.shares.configure(Rules(flows=Caps(max_slots=Exactly(3))), scheduler.running)
    scheduler.grant(0.0)
    assert len(scheduler.running) == 3


@pytest.mark.parametrize(
    ("waiting", "arrival", "shed"),
    [
        ("aaaabcdefg", "z", 3),
        ("aaabcdefgh", "z", None),
        ("aab", "z", 1),
        ("aaaaabbbbc", "b", None),
        ("aaaaabbbcc", "b", 4),
        ("aaaab", "a", None),
    ],
)
def test_a_full_queue_sheds_the_newest_of_a_tenant_that_has_four_jobs_or_half_of_it(
    waiting, arrival, shed
):
    scheduler = scheduler_of(max_queue=len(waiting), sheds_by_flow=True)
    admit(scheduler, "running")
    jobs = [admit(scheduler, flow) for flow in waiting + arrival]
    ended = {at: job.outcome for at, job in enumerate(jobs) if job.state == "ended"}
    assert ended == ({len(waiting): "queue_full"} if shed is None else {shed: "shed"})


@pytest.mark.parametrize(("isolate", "outcome"), [(True, "shed"), (False, None)])
def test_a_full_queue_sheds_from_the_route_that_has_most_of_it(isolate, outcome):
    scheduler = scheduler_of(max_queue=5, isolate=isolate)
    jobs = [admit(scheduler, route=route) for route in "xaaabcd"]
    assert getattr(jobs[3], "outcome", None) == outcome
    assert jobs[-1].state == ("waiting" if isolate else "ended")


def test_a_tenant_that_fills_the_queue_with_important_jobs_keeps_them():
    scheduler = scheduler_of(max_queue=4, sheds_by_flow=True, importance=(1.0, 2.0))
    for _ in range(5):
        admit(scheduler, "a", cls=1)
    assert admit(scheduler, "b").outcome == "queue_full"
    assert admit(scheduler, "b", cls=1).state == "waiting"


def test_a_class_has_room_in_a_full_queue_for_twice_its_reserve():
    classes = {1: Caps(reserve=Exactly(1))}
    scheduler = scheduler_of(max_queue=4, importance=(2.0, 1.0), classes=classes)
    for _ in range(5):
        admit(scheduler)
    assert [admit(scheduler, cls=1).state for _ in range(3)] == ["waiting", "waiting", "ended"]


def test_new_weights_hold_for_tenants_that_are_already_waiting():
    scheduler = scheduler_of(isolate=True, weights={"a": 2.0, "b": 2.0})
    for flow in "ab" * 60:
        admit(scheduler, flow)
    scheduler.shares.configure(Rules(isolate=True, weights={"a": 2.0, "b": 6.0}), scheduler.running)
    assert Counter(job.flow for job in turns(scheduler, 40))["b"] == pytest.approx(30, abs=2)


def test_a_new_cap_holds_for_jobs_that_are_already_running_or_waiting():
    scheduler = scheduler_of(2, importance=(1.0, 1.0))
    jobs = [admit(scheduler, cls=cls) for cls in (0, 1, 1, 0)]
    capped = Rules(importance=(1.0, 1.0), classes={1: Caps(max_slots=Exactly(1))})
    scheduler.shares.configure(capped, scheduler.running)
    turns(scheduler, 1)
    assert list(scheduler.running) == [jobs[1], jobs[3]]


def test_a_full_queue_sheds_a_crowd_of_strangers_for_a_regular_and_not_for_another_stranger():
    scheduler, now = scheduler_of(max_queue=6, isolate=True, sheds_by_flow=True), 0.0
    for _ in range(10):
        scheduler.finish(admit(scheduler, "regular", now=(now := now + 20)), now + 0.1, "ok")
    jobs = [admit(scheduler, f"stranger {number}", now=now + 1) for number in range(8)]
    assert jobs[7].outcome == "queue_full"
    assert admit(scheduler, "regular", now=now + 1).state == "waiting" and jobs[6].outcome == "shed"
