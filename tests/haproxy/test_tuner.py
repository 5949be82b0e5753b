"""Learning and planning, against a model of HAProxy's queue in virtual time."""

import re
from math import nan

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import traffic
from benchmarks.haproxy_traffic import two_routes
from sojourn.adapters.group_metrics import present
from sojourn.estimators.segments import Segments
from sojourn.haproxy.fitting import fit
from sojourn.haproxy.logged import Logged
from sojourn.haproxy.losses import Losses
from sojourn.haproxy.patterns import Shape
from sojourn.haproxy.planner import plan_map
from sojourn.haproxy.request import Request
from sojourn.haproxy.rules import MAX_OFFSET, MAX_RULES
from sojourn.simulation.trace import Trace
from sojourn.status.facts import gather
from sojourn.status.page import render
from tests.haproxy import virtual

SLOTS = traffic.SLOTS


def offset(tuner, key, hint=nan):
    return virtual.offset(tuner.plan.rules, Request.of(key, hint))


def steered(trace, slots=SLOTS, solves=12, settings=None, **options):
    tuning = {"interval": trace.arrival[-1] / solves}
    tuner = virtual.tuner(slots, controller=tuning, **settings or {})
    return tuner, virtual.serve(trace, slots, tuner=tuner, **options)


def of_keys(key, count=1500, scale=1.0):
    """A fifth of the requests are slow. `key` is given whether one is, and a number."""
    trace = two_routes(count / 106)
    keys = [key(slow, index) for index, slow in enumerate((trace.service > 0.1).tolist())]
    return Trace(trace.arrival * scale, trace.service * scale, keys)


def word(number):
    return "".join(chr(ord("g") + int(digit)) for digit in str(number))


def test_routes_with_ids_wait_less_from_a_cold_start():
    trace = two_routes(60)
    waits = virtual.serve(trace, 8, tuner=virtual.tuner(8))
    assert waits.mean() < 0.6 * virtual.serve(trace, 8).mean()


@pytest.mark.parametrize(
    ("key", "slow", "fast"),
    [
        (lambda s, i: f"GET /{word(i)}/{word(i * 7)}.{'pdf' if s else 'css'}", "/z.pdf", "/z.css"),
        (lambda s, i: f"GET /{'export' if s else 'docs'}/{word(i)}", "/export/a/b", "/docs/a/b"),
        (lambda s, i: f"GET /s?q={i}{'&all=1' * int(s)}", "/s?all=2&q=z", "/s?q=all"),
        (lambda s, i: f"GET /users/{i if s else 'me'}", "/users/9", "/users/me"),
        (lambda s, i: f"GET /models/m-202{int(s)}", "/models/m-2021", "/models/m-2020"),
        (
            lambda s, i: f"GET /{'ab'[i % 2]}/{word(i)}/{'xy'[(i + s) % 2]}",
            "/a/alice/y",
            "/b/alice/y",
        ),
    ],
    ids=["extension", "folder", "query", "name among ids", "name like an id", "words as ids"],
)
def test_the_map_suits_requests_that_it_has_not_seen(key, slow, fast):
    tuner, _ = steered(of_keys(key), 8)
    assert offset(tuner, f"GET {slow}") > offset(tuner, f"GET {fast}")


def test_the_length_of_a_body_counts():
    tuner, _ = steered(traffic.hinted(2500, 0))
    small, middling, large = (offset(tuner, "POST /convert", size) for size in (500, 5000, 25_000))
    assert small < middling < large


def test_noise_gets_no_map():
    tuner, _ = steered(traffic.unpredictable(2500, 0))
    assert set(tuner.controller.actions) == {"kept"}


def test_the_map_follows_a_change_long_before_the_window_does():
    trace = of_keys(lambda slow, index: f"GET /{'ab'[slow ^ (index >= 3000)]}", 3900)
    tuner, _ = steered(trace, 8, solves=30)
    assert offset(tuner, "GET /a") > offset(tuner, "GET /b")


def test_a_plan_is_judged_as_haproxy_would_serve_it():
    trace = traffic.heavy_tail(1500, 0)
    trace = Trace(np.append(-1.0, trace.arrival), np.append(0.5, trace.service), ["", *trace.keys])
    tuner = virtual.tuner(SLOTS)
    for request, arrival, service in zip(
        virtual.requests_of(trace), trace.arrival, trace.service, strict=True
    ):
        tuner.take(Logged(request, arrival + service, 0.0, service, "ok"), arrival + service)
    decision = plan_map(tuner.snapshot(trace.arrival[-1]), tuner.controller.target)

    for rules, summary in ((decision.plan.rules, decision.planned), ((), decision.fcfs)):
        waits = virtual.serve(trace, SLOTS, rules)[1:]
        assert summary.mean_wait == pytest.approx(waits.mean())
    assert decision.planned.mean_wait < decision.fcfs.mean_wait


def test_offsets_keep_within_haproxys_limit():
    tuner, _ = steered(of_keys(lambda slow, _: f"GET /{slow}", scale=1e4), 8)
    assert offset(tuner, "GET /True") == MAX_OFFSET


def test_offsets_keep_under_the_queues_timeout():
    trace = of_keys(lambda slow, _: f"GET /{slow}", 3000)
    assert offset(steered(trace, 8)[0], "GET /True") > 150
    assert 0 < offset(steered(trace, 8, timeout=0.3)[0], "GET /True") <= 150


@pytest.mark.parametrize("pattern", ["at random", "in outages"])
def test_lost_lines_do_not_mislead(pattern):
    trace, rng = two_routes(40), np.random.default_rng(0)
    arrives = {"at random": lambda _: rng.random() < 0.5, "in outages": lambda now: now % 12 < 6}
    tuner, waits = steered(trace, 8, solves=20, arrives=arrives[pattern])

    assert tuner.losses.received + tuner.losses.lost == pytest.approx(len(trace), rel=0.04)
    assert tuner.losses.lost > 0.4 * len(trace)
    assert tuner.stats(40.0).load == pytest.approx(0.9, abs=0.12)
    replayed, true = tuner.controller.decisions[-1].fcfs.mean_wait, virtual.serve(trace, 8).mean()
    assert true / 2 < replayed < true * 2  # at half the load, it would be a hundredth
    assert waits.mean() < 0.7 * true


def test_a_count_that_outlasts_a_reload_is_not_taken_for_lost_lines():
    losses = Losses(half_life=60.0)
    for second in range(20):
        if second == 10:
            losses.restart()
        losses.received += 100
        losses.count(second, 100 * second, 0)
    assert losses.lost == 0


def test_a_clock_that_is_not_ours_does_no_harm():
    tuner = virtual.tuner(2)
    for index in range(1000):
        theirs = 1.7e9 + index / 10 - 3600 * (index > 500)
        tuner.take(Logged(Request.of("GET /", nan), theirs, 0.0, 0.1, "ok"), index / 10)
    assert tuner.stats(100.0).load == pytest.approx(0.5, rel=0.02)


def test_named_classes_label_the_metrics():
    trace = two_routes(10)
    tuner, _ = steered(trace, 8, settings={"classes": {"reports": {"match": "/users/*/report"}}})
    assert tuner.stats(10.0).totals["reports"].outcomes["ok"] == np.sum(trace.service > 0.1)
    assert offset(tuner, "GET /users/1/report") > offset(tuner, "GET /users/1/name")


def test_the_status_tells_of_routes_what_a_log_can_and_no_more():
    tuner = virtual.tuner(2)
    for index in range(200):
        now, name = index / 10, Request.of(f"GET /users/{index}/name", nan)
        tuner.take(Logged(name, now, 0.02, 0.01, "ok"), now)
        tuner.take(Logged(Request.of("GET /report", nan), now, 3.0, 0.0, "timeout"), now)
    stats = tuner.stats(19.95)
    routes = {route.name: route.recent for route in stats.routes}
    assert (stats.recent.answered, stats.recent.refused) == (80, 80)
    assert (routes["GET /report"].refused, routes["GET /report"].mean_wait) == pytest.approx(
        (80, 3.0)
    )
    assert routes["GET /users/*/name"].mean_wait == pytest.approx(0.02)

    facts = gather(stats, 19.95)
    assert "GET /report" in render(facts, {}) and "longest" not in render(facts, {})
    metrics = {family.name for family in present(facts, True)}
    assert "sojourn_route_starving" in metrics and "sojourn_route_queue_depth" not in metrics
    for wait, overloaded in ((0.02, False), (30.0, True)):
        recent = {**facts["recent"], "refused": 0, "mean_wait": wait}
        page = render({**facts, "load": 1.1, "waiting": 2, "recent": recent}, {})
        assert ("Work arrives faster" in page) == overloaded


def test_the_map_is_bounded_and_keeps_what_matters_most():
    keys = [f"GET /{word(index % 1000)}" for index in range(4000)] + ["GET /big"] * 50
    requests = [Request.of(key, nan) for key in keys]
    predicted = np.append(np.tile([0.001, 1.0], 2000), [20.0] * 50)
    times = fit(requests, [Segments().route(each.path) for each in requests], predicted)
    assert len(times) == MAX_RULES
    assert next(t for pattern, t in times.items() if re.match(pattern, "GET,,/big?")) == 20.0


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.text(st.characters(max_codepoint=300)) | st.text("/.*?&=a1 \n;\\<#[](){}^$|+"))
def test_no_path_becomes_a_command(target):
    request = Request.of(f"GET /{target}", 12)
    for _, _, pattern in Shape.of(request, Segments().route(request.path)).candidates():
        assert re.fullmatch(r"\^[!-~]*", pattern) and not set(pattern) & set(";\\<#'\"")
        assert re.match(pattern, request.subject)


@pytest.mark.parametrize("path", ["/.*", "/*", "/a|.*", "/[a-z]+", "/(other)", "/\\w+", "/....."])
def test_no_path_becomes_a_pattern(path):
    request = Request.of(f"GET {path}", nan)
    _, *narrower = sorted(Shape.of(request, Segments().route(path)).candidates())
    assert narrower and not any(re.match(each.pattern, "GET,,/other?") for each in narrower)
