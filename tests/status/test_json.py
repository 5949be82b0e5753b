"""What the status page and its JSON say, of traffic served in virtual time."""

import html
import json
import re
from dataclasses import replace
from math import inf, nan
from pathlib import Path

import numpy as np
import pytest

from benchmarks import shop_traffic
from sojourn import Dispatcher
from sojourn.config import load_config
from sojourn.controllers.decision import Decision
from sojourn.controllers.objective import Summary
from sojourn.redis.stats import SharedStats
from sojourn.replay import replay
from sojourn.runtime.plan import Plan
from sojourn.simulation.trace import Trace
from sojourn.status import status_response

TRACE = shop_traffic.generate(3000)
END = float(TRACE.arrival[-1]) + 60


def facts(stats, now=END):
    headers, body = status_response("/status.json", stats, now)
    assert dict(headers)["content-type"] == "application/json"
    return json.loads(body, parse_constant=pytest.fail)


def text(stats, now=END):
    page = status_response("/", stats, now)[1].decode().replace("<wbr>", "")
    return html.unescape(re.sub(r"<[^>]*>", " ", re.search(r"<main.*</main>", page, re.S)[0]))


def served(trace, **settings):
    return replay(trace, load_config(**settings)).stats


@pytest.fixture(scope="module")
def learned():
    return served(TRACE, slots=shop_traffic.SLOTS)


def test_a_worked_example():
    # One runs for 2 s, one waits for it, and the third finds the queue full.
    stats = served(Trace(np.zeros(3), np.full(3, 2.0)), slots=1, policy="fcfs", max_queue=1)
    found = facts(stats)
    assert {name: n for name, n in found["outcomes"].items() if n} == {"ok": 2, "queue_full": 1}
    (only,) = found["classes"]
    assert only["mean_service"] == pytest.approx(2)
    assert only["mean_wait"] == pytest.approx(1, abs=0.05)
    assert (found["replay"], found["decisions"]) == (None, [])
    for words in ("Serving in fcfs order.", "1 refused", "the plan is fixed"):
        assert words in text(stats)


def test_before_any_request():
    stats = Dispatcher(slots=3).stats()
    assert "No requests yet." in text(stats) and "0 of 3" in text(stats)
    assert facts(stats)["version"] == 1


def test_learned_classes_cover_every_size_and_short_ones_climb_fastest(learned):
    found = facts(learned)
    classes = found["classes"]
    assert len(classes) > 1
    assert [c["predicted_above"] for c in classes] + [None] == [0] + [
        c["predicted_up_to"] for c in classes
    ]
    lever = "offset" if found["discipline"] == "boost" else "slope"
    assert classes[0][lever] > classes[-1][lever]
    assert found["outcomes"]["ok"] == len(TRACE)
    saved = 1 - found["replay"]["current"]["mean_wait"] / found["replay"]["fcfs"]["mean_wait"]
    assert f"In replay, requests wait {saved:.0%} less" in text(learned)
    assert "Changed the plan" in text(learned)


def test_the_manual_names_every_key(learned):
    found = facts(learned)
    keys = {*found, *found["classes"][0], *found["decisions"][0], *found["replay"]}
    manual = (Path(__file__).parents[2] / "docs/monitoring.md").read_text("utf-8")
    assert [key for key in keys | {*found["replay"]["fcfs"]} if f"`{key}`" not in manual] == []


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        (1, 4, "wait 75% less"),
        (5, 4, "wait 25% longer"),
        (3.99, 4, "wait as long as"),
        (0.001, 0.004, "hardly waited"),
        (1, 0, "would not wait"),
    ],
)
def test_the_headline_claims_only_what_the_replay_shows(learned, ours, theirs, words):
    fcfs, planned = (Summary(wait, wait + 1, 1, 9) for wait in (theirs, ours))
    decision = Decision(0, "kept", "why", learned.plan, fcfs, planned)
    assert words in text(replace(learned, decisions=(decision,)))


def test_late_answers_and_wasted_work_are_counted():
    # On one slot these end at 2, 4 and 6 s. The second is late, and the third's client has left.
    config = load_config(slots=1, policy="fcfs", target={"within": 3})
    stats = replay(Trace(np.zeros(3), np.full(3, 2.0)), config, patience=5).stats
    found = facts(stats)
    assert [found[key] for key in ("late", "wasted", "within")] == pytest.approx([2 / 3, 1 / 3, 3])
    for words in ("answer within 3 s", "66.7% late, refusals included", "wasted so far  33.3%"):
        assert words in text(stats)
    assert "half of clients leave by 30 s" in text(replace(stats, patience={"": 30.0}))


def test_a_service_without_deadlines_is_told_nothing_of_them(learned):
    assert not re.search(r"\b(late|wasted|patience|price)\b", text(learned), re.IGNORECASE)


@pytest.mark.parametrize(
    ("ours", "theirs", "words", "priced"),
    [
        ((0.02, None), (0.115, None), "2.0% of requests are late, against 11.5%", True),
        ((0.2, None), (0.1, None), "20.0% of requests are late, against 10.0%", False),
        ((0, None), (0, None), "no recent request was late", False),
        ((None, 0.85), (None, 0.52), "85.0% of requests are answered before their", True),
        ((None, 1), (None, 1), "wait 75% less", False),
    ],
)
def test_the_headline_is_of_deadlines_where_there_are_any(learned, ours, theirs, words, priced):
    fcfs, planned = Summary(4, 5, 1, 9, *theirs), Summary(1, 2, 1, 9, *ours)
    said = text(replace(learned, decisions=(Decision(0, "kept", "", learned.plan, fcfs, planned),)))
    assert words in said
    assert ("The price is" in said) is priced


def test_a_dry_run_claims_no_gain_and_notices_are_warnings(learned):
    said = text(replace(learned, dry_run=True, notices=("no <log> is arriving",)))
    assert "Dry run." in said and "were the plan in force, requests wait" in said
    assert "No <log> is arriving." in said


def test_overload_that_was_learned_from_clients_who_left_is_explained():
    trace = replace(TRACE, arrival=TRACE.arrival / 2.5)
    stats = replay(trace, load_config(slots=shop_traffic.SLOTS), patience=2).stats
    assert facts(stats)["patience"] == pytest.approx(2, rel=0.2)
    for words in ("answered before their client leaves", "after its client has left goes last"):
        assert words in text(stats)


def test_a_plan_of_offsets_shows_no_slopes(learned):
    cuts = learned.plan.thresholds
    plan = Plan("boost", cuts, offsets=(1.5, *[0.25] * len(cuts)))
    stats = replace(learned, plan=plan, decisions=())
    assert [facts(stats)["classes"][0][key] for key in ("offset", "slope")] == [1.5, None]
    assert "slope" not in text(stats)
    for words in ("time waited + offset", "1,500 ms", "250 ms"):
        assert words in text(stats)


def test_decisions_are_newest_first_with_quiet_rounds_told_once(learned):
    actions = ["adopted", "adopted", "kept", "kept", "kept", "failed"]
    decisions = [Decision(i, each, f"<b>{i}", learned.plan) for i, each in enumerate(actions)]
    stats = replace(learned, decisions=tuple(decisions))
    assert [tuple(each.values()) for each in facts(stats, 10)["decisions"]] == [
        (5, "failed", "<b>5", 1),
        (6, "kept", "<b>4", 3),
        (9, "adopted", "<b>1", 1),
        (10, "adopted", "<b>0", 1),
    ]
    for words in ("The controller is failing", "(3 rounds)", "<b>4", "6 s ago"):
        assert words in text(stats, 10)
    assert len(facts(replace(learned, decisions=(decisions[0],) * 200))["decisions"]) == 20


def test_overload_and_a_target_out_of_reach_are_warned_of(learned):
    assert "faster than the slots" not in text(replace(learned, load=0.99, waiting=9))
    assert "faster than the slots" not in text(replace(learned, load=1.01))
    assert "faster than the slots" in text(replace(learned, load=1.01, waiting=9, routes=[]))
    stats = served(shop_traffic.generate(400), slots=shop_traffic.SLOTS, target={"max_sd": 0.001})
    assert facts(stats)["unreachable"][1:] in text(stats)


@pytest.mark.parametrize("alone", [False, True])
def test_a_shared_pool_is_named_and_its_loss_is_warned_of(learned, alone):
    assert facts(learned)["redis_up"] is None and "Redis" not in text(learned)
    stats = SharedStats(**vars(learned), part=4, alone=alone)
    assert facts(stats)["redis_up"] is not alone
    assert "shared through Redis" in text(stats)
    assert ("Redis cannot be reached" in text(stats)) is alone


@pytest.mark.parametrize("value", [nan, inf])
def test_what_json_cannot_hold_is_null(learned, value):
    stats = replace(learned, load=value, slopes=dict.fromkeys(learned.slopes, value))
    assert facts(stats)["load"] is None
    assert not re.search(r"\b(nan|inf)\b", text(stats))


def test_the_page_shows_the_busiest_classes_and_the_json_all():
    classes = {f"tenant{index}x": {"match": f"/{index}"} for index in range(300)}
    trace = Trace(np.arange(5.0), np.ones(5), ["GET /299"] * 5)
    stats = served(trace, slots=1, policy="ltfs", classes=classes)
    assert set(classes) < {cls["name"] for cls in facts(stats)["classes"]}
    assert "tenant299x" in text(stats) and "tenant298x" not in text(stats)


def test_other_paths_are_left_to_the_caller(learned):
    assert status_response("/status", learned, END) is None
    assert status_response("/?from=bookmark", learned, END) is not None
