"""The figures for routes and tenants, and the warnings about them, worked out by hand."""

from math import inf

import numpy as np
import pytest

from sojourn.config import load_config
from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine
from sojourn.engine.groups import Lately, is_stuck, offered, trial_of
from sojourn.engine.stats import Recent, Trial
from sojourn.estimators.records import CODES, blank
from sojourn.runtime.accounts import Account, Kind
from sojourn.runtime.job import Job


def rows(**columns):
    made = blank(len(columns["ended"]))
    for name, values in columns.items():
        made[name] = values
    return made


def running(route, since, predicted=1.0):
    job = Job()
    job.route, job.predicted, job.started, job.resumed = route, predicted, since, since
    return job


def test_recent_requests_are_those_of_eight_seconds_or_four_typical_jobs():
    outcomes = ("ok", "ok", "ok", "failed", "failed", "abandoned", "shed")
    ended = rows(
        ended=[91, *[95] * 6],
        arrival=[90, *[92] * 6],
        service=[1, 1, 1, 1, 1, 0, 0],
        within=[inf, 3, 2.9, inf, inf, inf, inf],
        outcome=[CODES[each] for each in outcomes],
        bad_request=[0, 0, 0, 1, 0, 0, 0],
    )
    recent = Lately.of(ended, 0.0, 100.0).recent()
    assert recent == Recent(8.0, 2, 1, 1, 1, 1, pytest.approx(14 / 6)) and recent.requests == 6
    assert Lately.of(ended, 0.0, 100.0, typical=3.0).recent().answered == 3
    assert Lately.of(ended, 96.0, 100.0).recent() == Recent(4.0)


def test_a_routes_share_is_of_the_slot_time_that_falls_in_those_seconds():
    a, b, c = (Account(Kind.ROUTE, name) for name in "abc")
    ended = rows(ended=[94, 99], arrival=[0, 96], service=[94, 3], route=[a.number, b.number])
    waiting = running(c, 0.0)
    waiting.arrival = 97.5
    groups = Lately.of(ended, 0.0, 100.0).groups(
        "route",
        {each.number: each for each in (a, b, c)},
        lambda account: account.name,
        running=[running(b, 50.0, 99), running(b, 97.0, 99)],
        waiting=[waiting],
    )
    figures = [
        (g.name, g.share, g.running, g.longest_run, g.waiting, g.longest_wait) for g in groups
    ]
    assert figures == [
        ("b", 14 / 16, 2, 50, 0, 0),
        ("a", 2 / 16, 0, 0, 0, 0),
        ("c", 0, 0, 0, 1, 2.5),
    ]


@pytest.mark.parametrize(
    ("done", "need", "predicted", "from_age"),
    [(1, 0, 0.5, 4), (1, 0, 0.01, 1), (0, 0, 0.5, 10), (1, 60, 30, 8), (0, 60, 30, 240)],
)
def test_a_job_is_stuck_once_it_is_far_past_its_time_and_could_be_noticed(
    done, need, predicted, from_age
):
    route = Account(Kind.ROUTE)
    route.done, route.need = done, need
    job = running(route, 0.0, predicted)
    assert not is_stuck(job, from_age - 0.1) and is_stuck(job, from_age + 0.1)


@pytest.mark.parametrize("rate", [2, 100])
def test_the_load_is_the_work_that_arrives_and_a_stuck_routes_counts_at_its_oldest_age(rate):
    route, times = Account(Kind.ROUTE), np.arange(0.5, 60 * rate) / rate
    arrivals = np.zeros((len(times), 4))
    arrivals[:, 0], arrivals[:, 2], arrivals[::2, 3] = times, 0.5, route.number
    jobs = [running(route, 55.5), running(route, 59.0)]
    assert offered(arrivals, jobs, 60.0, 60.0) == pytest.approx(0.5 * rate, rel=0.03)
    route.need = 99.0
    assert offered(arrivals, jobs, 60.0, 60.0) == pytest.approx(2.5 * rate, rel=0.03)
    assert offered(arrivals[:0], jobs, 60.0, 60.0) == 0


def test_a_trial_counts_the_jobs_in_flight():
    ended = rows(started=[0, 1, 2, 6], ended=[4, 5, 6, 7])
    assert trial_of(ended, [running(None, 7.0)], 2, 10.0) == Trial(1.6, 3, 5, 0.2)
    assert trial_of(ended, [], 2, 400.0) == Trial(0.0, 0, 2, 0.0)


def watched(**settings):
    engine, said = Engine(load_config(slots=2, policy="fcfs", **settings), InlineSolver()), []
    engine.watch.report = lambda _, words: said.append(words)
    return engine, said


def poke(engine, start, end):
    """A job comes twice a second, and leaves at once."""
    for now in np.arange(start, end, 0.5).tolist():
        engine.admit(job := Job("GET /other"), now)
        engine.finish(job, now, "cancelled")


@pytest.mark.parametrize("seconds", [0.75, 10.25])
def test_a_hold_is_told_if_it_lasts_a_second_and_its_end_five_seconds_after(seconds):
    engine, said = watched(classes={"one": {"max_slots": 1}})
    jobs = [Job("GET /job", cls=1) for _ in range(2)]
    for job in jobs:
        engine.admit(job, 0.0)
    poke(engine, 0.5, seconds)
    for job in jobs:
        engine.finish(job, seconds, "cancelled")
    poke(engine, seconds + 0.25, seconds + 4.5)
    told = ["route 'GET /job' is held back, as it is at its max_slots"] * (seconds > 1)
    assert said == told
    poke(engine, seconds + 4.75, seconds + 6)
    assert said[1:] == ["route 'GET /job' is no longer held back, after 10 s"] * len(told)


@pytest.mark.parametrize(("second", "hogs"), [("GET /stream", True), ("GET /feed", False)])
def test_a_route_that_holds_every_slot_while_others_wait_is_named_once(second, hogs):
    engine, said = watched()
    for key in ("GET /stream", second):
        engine.admit(Job(key), 0.0)
    poke(engine, 0.5, 30)
    said = [each.split(" for ")[0] for each in said]
    assert said == ["route 'GET /stream' holds every slot (2)"] * hogs
