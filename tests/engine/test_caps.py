"""Reserves, caps and a full queue, as a user of the dispatcher meets them."""

import asyncio
from math import inf

import numpy as np
import pytest

from benchmarks import bad_traffic
from benchmarks.random_days import in_time
from sojourn import ConfigError, Overloaded
from sojourn.config import load_config
from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine
from sojourn.runtime.job import Job
from tests.virtual import dispatcher, run, together, work


def served(made, *jobs):
    """Each job's start, or why it was refused. A job is its seconds and its arguments."""

    async def main():
        return await together(*(work(made, seconds, **slot) for seconds, slot in jobs))

    return [each.reason if isinstance(each, Overloaded) else each[0] for each in run(main())]


@pytest.mark.parametrize("policy", ["auto", "fcfs", "las", "priority"])
def test_a_class_at_its_cap_waits_while_others_pass_it(policy):
    made = dispatcher(4, policy, classes={"batch": {"max_slots": "50%", "max_queue": 2}})
    jobs = [(1, {"cls": "batch"})] * 5 + [(1, {})] * 2
    assert served(made, *jobs) == [0, 0, 1, 1, "queue_full", 0, 0]


@pytest.mark.parametrize("policy", ["auto", "fcfs", "ps"])
def test_a_flow_is_refused_for_its_own_cap_and_others_are_not(policy):
    made = dispatcher(4, policy, flows={"max_slots": 1, "max_queue": 2})
    jobs = [(1, {"flow": "a"}), (1, {"flow": "a", "timeout": 0.5}), *[(1, {"flow": "a"})] * 2]
    jobs += [(1, {"flow": "b"}), (1, {}), (1, {})]
    assert served(made, *jobs) == [0, "over_cap", 1, "over_cap", 0, 0, 0]


@pytest.mark.parametrize("policy", ["auto", "fcfs"])
def test_a_reserve_is_lent_and_comes_back_first(policy):
    made = dispatcher(2, policy, classes={"pay": {"reserve": 1}}, max_queue=4)
    starts = served(made, *[(1, {})] * 6, (1, {"cls": "pay", "at": 0.5}))
    assert starts == [0, 0, 1, 2, 2, "shed", 1]


def test_a_class_that_asks_for_less_than_its_reserve_is_answered_in_a_rush():
    routes = {"GET /list": (95, 0.1), "POST /pay": (5, 0.25)}
    service = bad_traffic.Service("site", 6, routes, 1.5, tenants=0, spans=(5, 20, 0))
    day = bad_traffic.rush(np.random.default_rng(1), service, 3.0)
    pay, classes = day.routes == "POST /pay", {"pay": {"match": "/pay", "reserve": "50%"}}
    assert in_time(day, "leave", classes=classes, max_queue=50)[pay].mean() > 0.95


@pytest.mark.parametrize("policy", ["auto", "las", "ps"])
def test_a_full_queue_sheds_from_the_tenant_that_fills_it(policy):
    made = dispatcher(1, policy, max_queue=6)
    starts = served(made, *[(1, {"flow": "loud"})] * 8, (1, {"flow": "quiet", "at": 0.1}))
    assert starts[6:8] == ["shed", "queue_full"] and starts[8] <= 2


def test_a_full_queue_sheds_an_overdue_job_before_a_new_one():
    made = dispatcher(1, max_queue=2, target={"within": 2})
    assert served(made, (9, {}), (1, {}), (1, {"at": 4}), (1, {"at": 5}))[1] == "shed"


def test_with_no_isolation_flows_change_nothing():
    jobs = [(1, {"flow": "loud"})] * 20 + [(1, {"flow": "quiet", "at": 0.1})]
    assert served(dispatcher(1, isolate=False), *jobs)[-1] == 20
    assert served(dispatcher(1), *jobs)[-1] <= 2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"classes": {"a": {"reserve": 3}, "b": {"reserve": "50%"}}}, "b.reserve.*5 slots"),
        ({"classes": {"a": {"reserve": 2, "max_slots": 1}}}, "a.reserve.*max_slots"),
        ({"classes": {"a": {"reserve": "60%"}, "b": {"reserve": "60%"}}}, "more than 100%"),
        ({"classes": {"a": {"bypass": True, "max_queue": 1}}}, "a.max_queue.*bypass"),
        ({"classes": {"a": {"max_slots": "120%"}}}, "a.max_slots.*percentage"),
        ({"flows": {"max_slots": 0}}, "flows.max_slots"),
        ({"flows": {"weights": {"a": 2}}, "isolate": False}, "flows.weights.*isolate"),
    ],
)
def test_settings_that_cannot_all_hold_are_an_error(settings, words):
    with pytest.raises(ConfigError, match=words):
        load_config(slots=4, **settings)


def test_the_reserve_is_given_up_when_short_jobs_stop_though_nothing_else_happens():
    made = dispatcher(8)
    shorts = [(0.01, {"key": "short", "at": n / 400}) for n in range(1600)]
    longs = [(600, {"key": "long", "at": 2 + n / 5}) for n in range(8)]
    starts = served(made, *shorts, *longs)[-8:]
    assert 4.5 < max(starts) < 120


def test_a_tenant_at_its_cap_is_shown_as_held_back_and_its_route_is_not():
    async def main():
        made = dispatcher(2, "fcfs", flows={"max_slots": 1})

        async def look():
            await asyncio.sleep(1)
            return made.stats()

        return await together(look(), *(work(made, 2, key="job", flow="a") for _ in range(2)))

    stats = run(main())[0]
    assert (stats.flows[0].held_back, stats.routes[0].held_back) == ("cap", None)


def test_a_route_that_seems_to_slow_again_and_again_has_its_backlog_moved_once(monkeypatch):
    engine = Engine(load_config(slots=4), InlineSolver())
    engine.controller.due, shares, moves, now = inf, engine.scheduler.shares, [], 0.0
    for _ in range(3000):
        engine.admit(Job("job"), now)
    place = shares._place
    monkeypatch.setattr(shares, "_place", lambda job: (moves.append(job), place(job)))
    for turn in range(300):
        now += 5.0 if turn % 20 == 19 else 0.1  # the process pauses
        for job in list(engine.scheduler.running):
            engine.finish(job, now)
    assert 0 < len(moves) < 3 * 3000
