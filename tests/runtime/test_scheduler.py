"""Who starts, waits and is refused, in cases small enough to work out by hand."""

import pytest

from sojourn.errors import Overloaded
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.rules import Rules
from sojourn.runtime.scheduler import Scheduler


class Named(Job):
    def __init__(self, name, work=1.0, on_wake=None, **given):
        super().__init__(name, **given)
        self.predicted, self.on_wake, self.woken = work, on_wake, 0

    def wake(self):
        self.woken += 1
        if self.on_wake:
            self.on_wake()


def scheduler_of(slots=1, policy="fcfs", max_queue=100, importance=(1.0,)):
    scheduler = Scheduler(slots, Plan(policy, class_slopes=importance), max_queue, lambda *_: None)
    scheduler.shares.configure(Rules(importance=importance), ())
    return scheduler


def admitted(scheduler, *jobs, now=0.0):
    for job in jobs:
        scheduler.admit(job, now)
    return jobs


def running(scheduler):
    return [job.key for job in scheduler.running]


def served(scheduler, now):
    """The order in which the rest are served, a second each."""
    order = []
    while scheduler.running:
        order.append((job := next(iter(scheduler.running))).key)
        scheduler.finish(job, now := now + 1, "ok")
    return order


def test_an_arrival_does_not_take_a_free_slot_from_a_waiting_job():
    scheduler = scheduler_of()
    admitted(scheduler, Named("first"), Named("waiting"))
    scheduler.slots = 2
    assert not scheduler.admit(Named("arrival"), 1.0)
    assert running(scheduler) == ["first", "waiting"]
    scheduler.slots = 4
    assert scheduler.admit(Named("last"), 2.0)
    assert running(scheduler) == ["first", "waiting", "arrival", "last"]


def test_a_job_that_arrives_while_slots_are_handed_out_joins_the_back():
    scheduler = scheduler_of()
    eager = Named("eager", on_wake=lambda: scheduler.admit(Named("arrival"), 1.0))
    admitted(scheduler, Named("first"), eager, Named("waiting"))
    scheduler.slots = 3
    scheduler.grant(1.0)
    assert served(scheduler, 1.0) == ["first", "eager", "waiting", "arrival"]


def test_jobs_that_end_as_they_are_woken_do_not_deepen_the_stack():
    scheduler = scheduler_of(max_queue=2000)
    first, *rest = admitted(scheduler, *(Named("") for _ in range(1500)))
    for job in rest:
        job.on_wake = lambda job=job: scheduler.finish(job, 1.0, "ok")
    scheduler.finish(first, 1.0, "ok")
    assert scheduler.idle and {job.woken for job in rest} == {1}


@pytest.mark.parametrize("importance", [(1.0, 2.0, 4.0), (2.0, 1.0, 4.0)])
def test_a_full_queue_sheds_the_least_important_class_first_and_its_newest(importance):
    scheduler = scheduler_of(policy="ltfs", max_queue=4, importance=importance)
    least, middle = importance.index(1.0), importance.index(2.0)
    scheduler.admit(Named("running"), 0.0)
    waiting = admitted(scheduler, *(Named("", cls=cls) for cls in (least, middle, least, middle)))
    shed = []
    for _ in waiting:
        scheduler.admit(Named("", cls=2), 1.0)
        shed += [at for at, job in enumerate(waiting) if job.woken and at not in shed]
    assert shed == [2, 0, 3, 1] and {job.outcome for job in waiting} == {"shed"}
    with pytest.raises(Overloaded) as refusal:
        scheduler.admit(Named("", cls=2), 1.0)
    assert refusal.value.reason == "queue_full"


def test_a_paused_job_is_not_shed_refused_or_timed_out():
    scheduler = scheduler_of(policy="srpt", max_queue=1, importance=(1.0, 2.0))
    paused = Named("paused", 9.0)
    paused.timeout_at = 2.0
    admitted(scheduler, paused, Named("short", cls=1))
    assert not scheduler.checkpoint(paused, 1.0)
    scheduler.refuse(paused, 2.0, "timeout")
    with pytest.raises(Overloaded):
        scheduler.admit(Named("important", cls=1), 2.0)
    assert served(scheduler, 5.0) == ["short", "paused"]
    assert (paused.started, paused.attained) == (0.0, 2.0)


def test_a_job_may_start_at_the_very_end_of_its_timeout_but_not_after():
    scheduler = scheduler_of()
    first, late, just = jobs = Named("first"), Named("late"), Named("just")
    late.timeout_at, just.timeout_at = 4.9, 5.0
    admitted(scheduler, *jobs)
    scheduler.finish(first, 5.0, "ok")
    assert (late.outcome, late.woken, running(scheduler)) == ("timeout", 1, ["just"])


def test_time_waited_elsewhere_counts_toward_a_jobs_turn():
    scheduler, upstream = scheduler_of(policy="ltfs", importance=(1.0, 2.0)), Named("upstream")
    upstream.head_start = 7.0
    admitted(scheduler, Named("first"), Named("steep", cls=1), upstream, now=10.0)
    assert served(scheduler, 10.0) == ["first", "upstream", "steep"] and upstream.arrival == 3.0


def test_withheld_slots_are_not_used():
    scheduler = scheduler_of(3)
    scheduler.withheld = 2
    admitted(scheduler, *map(Named, "abc"))
    assert running(scheduler) == ["a"]
    scheduler.withheld = 1
    assert not scheduler.admit(Named("d"), 1.0) and running(scheduler) == ["a", "b"]


def test_a_lower_limit_takes_hold_at_a_checkpoint_though_no_job_waits():
    scheduler = scheduler_of(2, "srpt")
    a, b = admitted(scheduler, Named("a", 9.0), Named("b"))
    scheduler.slots = 1
    assert not scheduler.checkpoint(a, 0.5) and scheduler.checkpoint(b, 0.5)
    assert not scheduler.checkpoint(a, 0.6) and running(scheduler) == ["b"] and not b.woken


def test_in_a_dry_run_no_job_waits_pauses_or_times_out():
    scheduler, late = scheduler_of(policy="srpt", max_queue=1), Named("late")
    late.timeout_at = 1.0
    long, _ = admitted(scheduler, Named("long", 9.0), late)
    scheduler.dry_run = True
    scheduler.grant(2.0)
    assert scheduler.admit(Named("short"), 2.0) and scheduler.checkpoint(long, 3.0)
    assert running(scheduler) == ["long", "late", "short"]


def test_a_job_whose_timeout_has_passed_starts_if_it_can_and_otherwise_is_told_when_to_retry():
    scheduler, jobs = scheduler_of(2), [Named("") for _ in range(3)]
    for job in jobs:
        job.timeout_at = -1.0
    admitted(scheduler, *jobs[:2], Named("waiting", 0.5))
    with pytest.raises(Overloaded) as refusal:
        scheduler.admit(jobs[2], 0.0)
    assert (refusal.value.reason, refusal.value.retry_after) == ("timeout", 0.25)


def test_a_timer_that_fires_after_its_job_has_started_does_nothing():
    scheduler = scheduler_of()
    (job,) = admitted(scheduler, Named("job"))
    scheduler.refuse(job, 1.0, "timeout")
    assert (job.state, job.woken) == ("running", 0)


def test_a_job_that_keeps_its_slot_at_a_checkpoint_is_counted_and_not_woken():
    scheduler = scheduler_of(policy="srpt")
    job, _ = admitted(scheduler, Named("short"), Named("long", 9.0))
    assert scheduler.checkpoint(job, 0.5) and (job.pauses, job.woken) == (1, 0)


@pytest.mark.parametrize("pauses", [False, True])
def test_a_job_outlasts_a_change_to_a_discipline_that_charges_for_service(pauses):
    scheduler = scheduler_of()
    first, _ = admitted(scheduler, Named("first"), Named("second"))
    scheduler.shares.replan(Plan("las"))
    if pauses:
        assert not scheduler.checkpoint(first, 1.0)
    assert sorted(served(scheduler, 1.0)) == ["first", "second"] and scheduler.idle


@pytest.mark.parametrize(("busy", "reviews"), [(0, 3), (2, 8)])
def test_shares_are_reviewed_once_a_typical_job_and_less_often_while_most_slots_are_free(
    busy, reviews
):
    """The typical job is taken to need 0.1 s, until one has been learned from."""
    scheduler, times = scheduler_of(4), []
    scheduler.on_review = lambda now, _: (times.append(now), scheduler.review(now))
    admitted(scheduler, *(Named("") for _ in range(busy)))
    for step in range(30):
        scheduler.admit(job := Named(""), step * 0.03)
        scheduler.finish(job, step * 0.03, "ok")
    assert len(times) == reviews
