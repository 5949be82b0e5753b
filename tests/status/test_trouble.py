"""What the page and the metrics say on a bad day, of stats that are written out here."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pytest

from sojourn import Dispatcher
from sojourn.adapters import group_metrics
from sojourn.adapters.prometheus import Page
from sojourn.engine.stats import MOST_GROUPS, GroupStats, Recent, Trial
from tests.adapters.harness import parse, total
from tests.status.test_json import facts, text

IDLE = Dispatcher(slots=8).stats()
EXPORT = GroupStats("GET /export", 0, 30, None, 0, 6, 0.01, Recent(8, 1, gave_up=29, mean_wait=5))
ITEMS = GroupStats("GET /items/{id}", 8, 2, None, 0.1, 0.1, 0.99, Recent(8, 70))
ACME = GroupStats("acme", held_back="share")
RUSH = Recent(8, answered=71, gave_up=29, mean_wait=1.5)


@pytest.fixture(autouse=True)
def no_names_yet(monkeypatch):
    monkeypatch.setattr(group_metrics, "_named_at", {"routes": {}, "flows": {}})


def stats(**fields):
    return replace(IDLE, **{"running": 8, "recent": RUSH, **fields})


def warned(**fields):
    return " ".join(facts(stats(**fields))["warnings"])


def scraped(names=False, **fields):
    source = SimpleNamespace(stats=lambda: stats(**fields))
    return Page(source, None, names).render()[1].decode()


def test_the_headline_counts_every_request_and_failures_come_before_lateness():
    said = text(stats(recent=Recent(8, 14, late=7, failed=79), waiting=409))
    assert "Of 100 requests in the last 8\xa0s: 14.0% answered, 79.0% failed, 7.0% late." in said
    assert "409 more waiting" in said and "79.0% of requests are failing" in said
    assert "No request ended in the last 8\xa0s. 8 running" in text(stats(recent=Recent(8)))


def test_a_small_starving_route_comes_first_and_is_named():
    found = facts(stats(routes=[ITEMS, EXPORT]))
    assert [(each["name"], each["starving"]) for each in found["routes"]] == [
        (EXPORT.name, True),
        (ITEMS.name, False),
    ]
    assert EXPORT.name in found["warnings"][0]
    assert "96.7%" in text(stats(routes=[ITEMS, EXPORT]))


@pytest.mark.parametrize(
    ("route", "everyone", "starving"),
    [
        (GroupStats("passed over", waiting=1, longest_wait=5), Recent(8, 90, mean_wait=0.1), True),
        (GroupStats("all wait", waiting=1, longest_wait=5), Recent(8, 90, mean_wait=4), False),
        (GroupStats("nothing runs", waiting=1, longest_wait=5), Recent(8), False),
        (GroupStats("refused", recent=Recent(8, 1, refused=2)), RUSH, True),
        (GroupStats("an outage", recent=Recent(8, refused=9)), Recent(8, refused=9), False),
        (GroupStats("one loss", recent=Recent(8, refused=1)), RUSH, False),
        (GroupStats("event streams", recent=Recent(8, gave_up=9)), RUSH, False),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_what_is_starving(route, everyone, starving):
    assert facts(stats(routes=[route], recent=everyone))["routes"][0]["starving"] is starving


def test_banners():
    stuck = GroupStats("GET /rates", 6, longest_run=20, stuck=6)
    assert warned(routes=[ITEMS]) == ""
    assert "6 slots of 8 stuck. GET /rates holds 6" in warned(routes=[ITEMS, stuck], stuck=6)
    assert warned(routes=[replace(stuck, stuck=1)], stuck=1) == ""
    unlearned = {"routes": [replace(stuck, stuck=0)], "recent": Recent(8, gave_up=5)}
    assert "no slot comes free" in warned(**unlearned, waiting=3)
    assert "faster" not in warned(routes=[stuck, EXPORT], stuck=6, load=9, waiting=30)
    assert "share of the slots: tenant acme." in warned(flows=[ACME, GroupStats("quiet")])
    assert warned(flows=[ACME, replace(ACME, name="as large")]) == ""
    assert warned(flows=[ACME, GroupStats("quiet")], routes=[ITEMS]) == ""
    capped = [GroupStats(name, held_back="cap") for name in "badce"]
    assert warned(flows=capped) == "Held back by a cap: tenants a, b, d and 2 more."
    assert "Draining" in warned(closed=True)


def test_a_dry_run_says_what_would_be_and_warns_of_nothing():
    fields = {"dry_run": True, "trial": Trial(11.25, 37, 24, 0.4), "load": 1.4}
    fields |= {"flows": [ACME, GroupStats("quiet")], "recent": Recent(8, 100)}
    for words in ("11.2 requests", "37 at most", "slots: 24", "40.0% of requests", "Would be held"):
        assert words in text(stats(**fields))
    assert warned(**fields) == ""
    samples = parse(scraped(**fields))
    names = ("", "_running_mean", "_running_max", "_suggested_slots", "_would_wait_ratio")
    assert [total(samples, f"sojourn_dry_run{name}") for name in names] == [1, 11.25, 37, 24, 0.4]


def test_the_page_says_why_the_limit_moved():
    assert "now 8 slots. Latency rose by 40%." in text(stats(limit_reason="latency rose by 40%"))


def test_metrics_name_no_one_unless_asked_and_still_show_the_trouble():
    fields = {"routes": [ITEMS, EXPORT], "flows": [GroupStats("acme", 1, held_back="cap")]}
    page = scraped(**fields)
    assert "export" not in page and "acme" not in page
    samples = parse(page)
    assert total(samples, "sojourn_route_queue_depth") == 32
    assert total(samples, "sojourn_route_starving") == 1
    assert total(samples, "sojourn_flow_held_back", reason="cap") == 1
    samples = parse(scraped(True, **fields))
    lost = total(samples, "sojourn_route_requests_per_second", route=EXPORT.name, result="gave_up")
    assert lost == 29 / 8


def test_names_stay_text():
    names = ['<b>"x"</b>\\\n', "lone \ud800", "long" * 5000]
    fields = {"flows": [GroupStats(name, 1) for name in names]}
    assert names[0] in text(stats(**fields))
    samples = parse(scraped(True, **fields))
    assert total(samples, "sojourn_flow_slots_in_use", flow=names[0]) == 1
    assert total(samples, "sojourn_flow_slots_in_use") == 3
    assert len(json.dumps(facts(stats(**fields))["flows"])) < 2000


def test_a_flood_of_names_leaves_bounded_series_and_room_for_a_culprit(monkeypatch):
    def named(flows):
        found = group_metrics.present(facts(stats(flows=flows)), True)
        (family,) = (each for each in found if each.name == "sojourn_flow_slots_in_use")
        assert sum(sample.value for sample in family.samples) == len(flows)
        return {sample.labels["flow"] for sample in family.samples} - {""}

    def flood(start, **fields):
        rounds = range(start, start + 400, MOST_GROUPS)
        lists = ([GroupStats(str(n + i), 1, **fields) for i in range(MOST_GROUPS)] for n in rounds)
        return set().union(*map(named, lists))

    assert len(flood(0)) == group_metrics.MOST_NAMES
    assert named([GroupStats("culprit", 1, share=0.9), GroupStats("0", 1)]) == {"culprit", "0"}
    assert len(flood(1000, held_back="cap")) == group_metrics.MOST_NAMES - 1
    later = group_metrics.monotonic() + 3601
    monkeypatch.setattr(group_metrics, "monotonic", lambda: later)
    assert len(flood(2000)) == group_metrics.MOST_NAMES
