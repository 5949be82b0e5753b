"""Floods, rushes and outages, replayed in virtual time beside FCFS or with no isolation."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import bad_traffic
from benchmarks.bad_traffic import Service
from benchmarks.random_days import in_time
from sojourn.config import load_config
from sojourn.replay import replay
from sojourn.simulation.trace import Trace

ROUTES = {
    "GET /list": (60, 0.1),
    "GET /view": (30, 0.2),
    "GET /rate": (6, 0.1),
    "POST /pay": (4, 1),
}
SITE = Service("site", 6, ROUTES, limit=5.0, tenants=5, load=0.6, spans=(10, 10, 0))
NAMELESS = replace(SITE, tenants=0)


def scaled(service, unit):
    routes = {key: (weight, mean * unit) for key, (weight, mean) in service.routes.items()}
    return replace(service, routes=routes, limit=service.limit * unit)


def day_of(kind, service, *trouble):
    return kind(np.random.default_rng(3), service, *trouble)


def others(day, clients, **settings):
    return in_time(day, clients, **settings)[day.during & ~day.culprit].mean()


@pytest.mark.parametrize(
    ("flood", "service", "clients"),
    [
        (bad_traffic.tenant_flood, SITE, "stay"),
        (bad_traffic.new_tenants, SITE, "leave"),
        (bad_traffic.route_flood, SITE, "stay"),
        (bad_traffic.route_flood, scaled(NAMELESS, 600), "target"),
        (bad_traffic.new_paths, NAMELESS, "stay"),
    ],
)
def test_others_hardly_notice_a_flood_and_the_flood_gets_the_rest(flood, service, clients):
    day = day_of(flood, service, 1.5, "GET /view")
    assert others(day, clients) > 0.95 and others(day, clients, policy="fcfs") < 0.4


def test_no_slot_idles_in_a_flood():
    day = day_of(bad_traffic.tenant_flood, SITE, 1.5, "GET /view")
    ends = [
        (day.trace.arrival + replay(day.trace, load_config(slots=6, policy=each)).sojourns).max()
        for each in ("auto", "fcfs")
    ]
    assert ends[0] == pytest.approx(ends[1], rel=0.02)


def test_a_large_route_that_asks_as_usual_does_not_share_with_a_flood():
    routes = {"GET /main": (1, 0.2), "GET /side": (0.02, 0.2)}
    day = day_of(
        bad_traffic.route_flood, replace(NAMELESS, routes=routes, load=0.7), 1.5, "GET /side"
    )
    assert others(day, "stay") > 0.9


def test_in_a_rush_the_dear_route_keeps_a_share():
    day = day_of(bad_traffic.rush, NAMELESS, 2.0)
    pay = day.during & (day.routes == "POST /pay")
    ours, plain = in_time(day, "leave"), in_time(day, "leave", isolate=False)
    assert ours[pay].mean() > 0.25 > 2 * plain[pay].mean()
    assert plain[day.during].mean() > ours[day.during].mean() > 0.55


@pytest.mark.parametrize("unit", [0.05, 600])
def test_a_slow_dependency_leaves_slots_for_the_other_routes(unit):
    day = day_of(
        bad_traffic.slow_dependency, scaled(replace(NAMELESS, slots=16), unit), 6, "GET /rate"
    )
    assert others(day, "leave") > 0.9 > others(day, "leave", isolate=False)


def test_a_route_that_has_recovered_is_served_again():
    service = replace(NAMELESS, slots=12, spans=(6, 8, 12))
    day = day_of(bad_traffic.slow_dependency, service, 4, "GET /rate")
    after = day.culprit & (day.trace.arrival > service.trouble[1] + 6 * service.limit)
    assert in_time(day, "leave")[after].mean() > 0.95


def test_a_service_of_only_long_jobs_uses_every_slot():
    """Its one route slows a hundredfold, and no short job is left to keep slots for."""
    arrival = np.arange(600) * 0.05
    service = np.where(arrival < 25, 0.1, 10.0)
    result = replay(Trace(arrival, service, ["job"] * 600), load_config(slots=4))
    assert (arrival + result.sojourns).max() == pytest.approx(25 + 100 * 10 / 4, abs=1)


def test_slots_are_shared_by_weight():
    flows = ["gold", "plain", "other"] * 600
    trace = Trace(np.arange(1800) * 1e-3, np.full(1800, 0.1), ["job"] * 1800, flows=flows)
    for policy in ("auto", "las"):
        config = load_config(slots=4, policy=policy, flows={"weights": {"gold": 3}})
        early = replay(trace, config).waits + trace.arrival < 20
        served = early.reshape(-1, 3).sum(axis=0)
        assert served / served.sum() == pytest.approx([0.6, 0.2, 0.2], abs=0.04)


def test_a_classs_slope_weighs_its_share_in_overload():
    rng = np.random.default_rng(1)
    keys = rng.choice(["GET /a", "GET /b"], 6000).tolist()
    trace = Trace(np.sort(rng.uniform(0, 75, 6000)), np.full(6000, 0.1), keys)
    config = load_config(slots=4, classes={"a": {"match": "/a", "slope": 3}})
    answered = (replay(trace, config, patience=2.0).sojourns <= 2) & (trace.arrival > 25)
    assert (np.array(keys)[answered] == "GET /a").mean() == pytest.approx(0.75, abs=0.07)


def test_a_target_does_not_make_a_lasting_overload_worse():
    rng = np.random.default_rng(2)
    dear = rng.random(6000) < 0.25
    trace = Trace(
        np.sort(rng.uniform(0, 300, 6000)),
        np.where(dear, 0.8, 0.1),
        [("GET /a", "GET /b")[each] for each in dear.tolist()],
    )
    untargeted, targeted = (
        (replay(trace, load_config(slots=4, **each)).sojourns <= 1.5).mean()
        for each in ({}, {"target": {"within": 1.5}})
    )
    assert targeted > max(untargeted, 0.8)


def test_one_routes_impatient_clients_do_not_cost_another_its_answers():
    rng = np.random.default_rng(4)
    route = rng.choice(3, 5000, p=[0.8, 0.15, 0.05])
    service = np.array([0.04, 0.4, 0.7])[route] * rng.uniform(0.7, 1.3, 5000)
    patience = np.array([0.2, 6.0, 6.0])[route]
    keys = [("GET /hint", "GET /page", "POST /pay")[each] for each in route]
    trace = Trace(np.sort(rng.uniform(0, 135, 5000)), service, keys)
    answered = replay(trace, load_config(slots=4), patience=patience).sojourns <= patience
    assert answered[route == 2].mean() > 0.9
