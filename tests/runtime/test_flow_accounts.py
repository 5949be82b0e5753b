"""What the disciplines that go by service attained charge to a flow."""

from collections import Counter

import pytest

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues import accounts
from sojourn.runtime.rules import Rules
from sojourn.runtime.scheduler import Scheduler


def scheduler_of(slots, policy, **plan):
    return Scheduler(slots, Plan(policy, **plan), 1000, lambda *_: None)


def admit(scheduler, flow, now, predicted=1.0, cls=0):
    job = Job(flow=flow, cls=cls)
    job.predicted = predicted
    scheduler.admit(job, now)
    return job


def next_of(scheduler, flows, now):
    """Which of `flows` goes first, if each asks for the one slot while it is taken."""
    other = admit(scheduler, None, now)
    for flow in flows:
        admit(scheduler, flow, now)
    scheduler.finish(other, now, "ok")
    return next(iter(scheduler.running)).flow


@pytest.mark.parametrize("policy", ["las", "ps", "ml-prio", "ml-dps"])
def test_a_burst_is_charged_for_its_work_before_any_of_its_jobs_has_ended(policy):
    scheduler = scheduler_of(1, policy)
    admit(scheduler, None, 0.0)
    for flow, predicted in [("a", 5.5)] * 8 + [("b", 1.0)] * 8:
        admit(scheduler, flow, 0.0, predicted)
    scheduler.slots = 7
    scheduler.grant(0.0)
    assert Counter(job.flow for job in scheduler.running) == {None: 1, "a": 1, "b": 5}


@pytest.mark.parametrize(("predicted", "took", "first"), [(50, 1, "a"), (0.1, 3, "b")])
def test_what_was_charged_in_advance_gives_way_to_the_time_taken(predicted, took, first):
    scheduler = scheduler_of(1, "las")
    scheduler.finish(admit(scheduler, "a", 0.0, predicted), took, "ok")
    scheduler.finish(admit(scheduler, "b", took, 2.0), took + 2, "ok")
    assert next_of(scheduler, "ab", took + 2) == first


@pytest.mark.parametrize(("recent", "first"), [(0.0201, "old"), (0.0199, "recent")])
def test_half_of_a_flows_service_is_forgiven_each_minute(recent, first):
    """So 0.08 s, two minutes ago, counts as 0.02 s."""
    scheduler = scheduler_of(1, "las")
    scheduler.finish(admit(scheduler, "old", 0.0, 0.08), 0.08, "ok")
    scheduler.finish(admit(scheduler, "recent", 120.0, recent), 120 + recent, "ok")
    assert next_of(scheduler, ["recent", "old"], 120.08) == first


def turns(scheduler, count, now=0.0):
    flows = []
    for _ in range(count):
        flows.append((job := next(iter(scheduler.running))).flow)
        scheduler.finish(job, now := now + job.predicted, "ok")
    return Counter(flows)


@pytest.mark.parametrize("policy", ["las", "ps"])
def test_flows_share_the_time_by_their_weights(policy):
    scheduler = scheduler_of(1, policy)
    scheduler.shares.configure(Rules(weights={"a": 3.0}), ())
    for flow in "ab" * 40:
        admit(scheduler, flow, 0.0, 0.01)
    assert turns(scheduler, 40)["a"] == pytest.approx(30, abs=1)


def test_under_ps_a_flow_that_returns_gets_no_credit_for_its_absence():
    scheduler = scheduler_of(1, "ps")
    for flow in "b" + "a" * 60:
        admit(scheduler, flow, 0.0, 0.01)
    turns(scheduler, 30)
    for _ in range(20):
        admit(scheduler, "b", 0.3, 0.01)
    assert turns(scheduler, 10, 0.3)["b"] == 5


@pytest.mark.parametrize("policy", ["las", "ps"])
def test_a_flows_jobs_go_in_turn_and_any_may_leave(policy):
    scheduler = scheduler_of(1, policy)
    jobs = [admit(scheduler, flow, 0.0) for flow in "aaaab"]
    for job in (jobs[2], jobs[4]):
        scheduler.finish(job, 0.0, "cancelled")
    assert turns(scheduler, 3) == {"a": 3} and scheduler.idle
    assert [jobs[at].started for at in (0, 1, 3)] == [0, 1, 2]


def test_among_too_many_flows_the_longest_unseen_is_forgotten(monkeypatch):
    monkeypatch.setattr(accounts, "MAX_FLOWS", 4)
    scheduler = scheduler_of(1, "las")
    scheduler.finish(admit(scheduler, "heavy", 0.0), 1.0, "ok")
    for flow in "abcdef":
        scheduler.finish(admit(scheduler, flow, 1.0), 1.0, "ok")
    assert next_of(scheduler, ["heavy", "new"], 1.0) == "heavy"


def test_under_dps_classes_share_the_time_by_their_slopes():
    scheduler = scheduler_of(1, "dps", class_slopes=(1.0, 3.0))
    for flow, cls in [("a", 1), ("b", 0)] * 40:
        admit(scheduler, flow, 0.0, 0.01, cls)
    assert turns(scheduler, 40)["a"] == pytest.approx(30, abs=1)
