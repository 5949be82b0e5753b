"""One elected controller, which sees every member's jobs, and one plan."""

import asyncio
import json
import pickle
import time
from dataclasses import replace
from math import inf, nan

import numpy as np
import pytest

from sojourn.estimators import records
from sojourn.estimators.patience import BINS
from sojourn.estimators.snapshot import Snapshot
from sojourn.redis import windows
from sojourn.redis.messages import StoredPlan, WindowRequest
from sojourn.runtime.plan import Plan
from tests.redis.members import Gauge, member, settled
from tests.waiting import eventually

QUICK = {"interval": 0.05}
PLAN_KEY = "sojourn:v1:{default}:plan"


def plans(members):
    return {dispatcher.stats().plan for dispatcher in members}


async def test_an_idle_controller_plans_for_all_and_is_replaced_when_it_leaves(join, asked):
    options = {"classes": {"a": {}, "b": {}}, "controller": QUICK}
    leader = join(3, "auto", **options)
    await eventually(lambda: member(leader).reply and member(leader).reply.leads)
    a, b = (join(3, "auto", **options) for _ in range(2))
    await settled(leader, a, b)

    async def traffic():
        gauge = Gauge()
        jobs = [gauge.job(a, 0.001, cls="a") for _ in range(40)]
        await asyncio.gather(*jobs, *(gauge.job(b, 0.001, cls="b") for _ in range(30)))

    started = time.monotonic()
    await traffic()  # neither has had enough for a round of its own
    await eventually(
        lambda: asked and len(plans([leader, a, b])) == 1 and a.stats().plan.thresholds
    )
    [(solver, snapshot)] = asked
    jobs = np.concatenate((snapshot.finished, snapshot.unfinished))
    assert np.bincount(jobs["cls"].astype(int)).tolist() == [0, 40, 30]
    assert snapshot.slots == 3
    assert started - 0.1 < jobs["arrival"].min() < jobs["arrival"].max() < snapshot.now
    await eventually(lambda: b.stats().decisions)
    assert abs(b.stats().decisions[0].time - snapshot.now) < 0.1
    assert [d.stats().actions for d in (leader, a, b)] == [{"adopted": 1}, {}, {}]

    await leader.aclose()
    await traffic()
    await eventually(lambda: a.stats().plan.slopes != (2.0, 1.0) and len(plans([a, b])) == 1)
    assert len({each for each, _ in asked[1:]} - {solver}) == 1
    assert asked[1][1].plan.slopes == (2.0, 1.0)


async def test_a_newcomer_gets_the_plan_even_after_redis_restarts(join, server, asked):
    first = join(2, "auto")
    await asyncio.gather(*(Gauge().job(first, 0) for _ in range(64)))
    await eventually(lambda: first.stats().plan.thresholds)
    server.kill()
    server.start()
    await eventually(lambda: server.client.exists(PLAN_KEY))
    second = join(2, "auto")
    await eventually(lambda: second.stats().plan == first.stats().plan)
    assert len(asked) == 1


async def test_a_member_with_other_classes_shares_slots_but_not_the_plan(join, asked):
    old, gauge = join(2, "auto", controller=QUICK), Gauge()
    await eventually(lambda: member(old).reply and member(old).reply.leads)
    new = join(2, "auto", classes={"extra": {"match": "x"}})
    async with gauge.load([old, new], seconds=0.001):
        await eventually(lambda: len(old.stats().decisions) >= 2)
    assert gauge.peak == 2
    assert not new.stats().plan.thresholds


async def test_the_real_controller_learns_from_jobs_that_no_one_member_sees(join):
    """Each member's jobs are all alike, so alone it would find nothing to order."""
    short, long = members = [join(2, "auto", controller=QUICK, isolate=False) for _ in range(2)]
    gauge = Gauge()
    async with gauge.load([short], 24, 0.001), gauge.load([long], 3, 0.02):
        await eventually(lambda: short.stats().plan.thresholds and len(plans(members)) == 1, 150)
    plan = long.stats().plan
    assert plan.slope(0, 0.001) > plan.slope(0, 0.03)


def stored(kind, **changes):
    fields = json.loads(StoredPlan.encode(kind, Plan("ltfs"), None))
    return json.dumps({**fields, "plan": {**fields["plan"], **changes}})


async def test_a_damaged_plan_is_reported_and_not_followed(join, server, caplog):
    leader = join(2, "auto")
    await eventually(lambda: server.client.exists(PLAN_KEY))
    kind, before = leader.engine.kind, leader.stats().plan
    damaged = [
        pickle.dumps(before),
        "[" * 100_000,
        stored(kind, policy="srpt"),
        stored(kind, slopes=[float("nan")]),
        stored(kind, thresholds=[1.0]),
        stored(kind, class_slopes=[1, 2]),
        stored(kind, offsets=[1, 2]),
        stored(kind, patience=[-1]),
        stored(kind, patience=[1, 1]),
        stored(kind, caution=1e300),
        stored(kind, rank="os:system"),
    ]
    for count, text in enumerate(damaged, 1):
        server.client.hset(PLAN_KEY, mapping={"edition": f"bad {count}", "plan": text})
        server.client.publish("sojourn:v1:{default}:to:all", "")
        await eventually(lambda: not server.client.hget(PLAN_KEY, "edition").startswith(b"bad"))
        assert caplog.text.count("the plan in Redis is damaged") == count
    assert leader.stats().plan == before


def test_every_field_of_a_plan_is_shared_unless_no_shared_policy_reads_it():
    plan = Plan("boost", (1.0,), (1.0, 1.0), (2.0,), offsets=(3.0, 0.0))
    plan = replace(plan, caution=1.0, patience=(4.0,), loosest=8.0)
    assert StoredPlan.decode(StoredPlan.encode("", plan, None)).applied_to(Plan()) == plan
    untested = {name for name, value in vars(plan).items() if value == getattr(Plan(), name)}
    assert untested == {"levels", "weights", "parameter", "exponents", "rank", "seed"}


REQUEST, KIND = WindowRequest("r" * 16, -inf), "k" * 16


def snapshot_of(ends, **columns):
    jobs = records.blank(len(ends))
    jobs["arrival"] = jobs["started"] = jobs["ended"] = ends
    for name, value in columns.items():
        jobs[name] = value
    return Snapshot(0.0, 2, Plan("ltfs"), jobs, jobs[:0], 0.25)


def test_windows_are_joined_on_one_clock_from_where_all_are_complete():
    busy, quiet = snapshot_of([107, 108, 109, 110]), snapshot_of([1, 8.5], pauses=3)
    answers = [
        windows.encode(busy, REQUEST, KIND, window=4, offset=900),
        windows.encode(quiet, REQUEST, KIND, window=4, offset=1000),
        windows.encode(quiet, REQUEST._replace(id="an earlier one"), KIND, window=4, offset=1000),
    ]
    joined = windows.merge(quiet, answers, REQUEST.id, KIND, window=100, offset=1000)
    assert joined.finished["ended"].tolist() == [7, 8, 8.5, 9, 10]
    assert joined.load == 0.5
    assert not joined.finished["pauses"].any()


def test_departures_are_joined_from_the_members_that_have_had_clients_lately():
    def leaving(ends, count):
        counts = {0: np.full((2, BINS), count)}
        own = snapshot_of(ends, within=3, left=ends[0], spread=0.5)
        return replace(own, unserved=own.finished, patience=counts)

    idle, first, second = leaving([1], 100), leaving([8, 10], 1), leaving([7, 9], 2)
    answers = [windows.encode(s, REQUEST, KIND, window=4, offset=50) for s in (idle, first, second)]
    joined = windows.merge(idle, answers, REQUEST.id, KIND, window=3, offset=20)
    assert joined.unserved["ended"].tolist() == [38, 39, 40]
    assert joined.finished[["spread", "within", "left"]].tolist()[0] == (0.5, 3, 38)
    assert (joined.patience[0] == 3).all()


def test_a_window_has_the_size_that_its_format_gives_it():
    own = replace(snapshot_of([1, 2]), patience={0: np.zeros((2, BINS))})
    requests = (REQUEST._replace(format=1), REQUEST)
    sizes = [len(windows.encode(own, each, KIND, window=4, offset=0)) for each in requests]
    assert sizes == [56 + 2 * 56, 16 + 56 + 16 + 2 * 80 + 8 + 2 * 480 * 8]


@pytest.mark.parametrize(
    ("columns", "cut"),
    [
        *(({name: nan}, None) for name in ("service", "spread", "within", "left")),
        *(({}, cut) for cut in (-1, 9, 80)),
        ({"cls": 1}, None),
    ],
)
def test_a_damaged_answer_never_reaches_the_solver(columns, cut):
    own = snapshot_of([1, 2], **columns)
    answer = windows.encode(own, REQUEST, KIND, window=4, offset=0)[:cut]
    with pytest.raises(ValueError, match=r"answer|buffer"):
        windows.merge(own, [answer], REQUEST.id, KIND, window=4, offset=0)
