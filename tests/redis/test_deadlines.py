"""Latency targets, patience and offsets, across a pool."""

import asyncio
import time

import pytest

from sojourn.config import load_config
from sojourn.redis.kind import kind_of
from tests.redis.members import Gauge, heard, holding, member, settled
from tests.waiting import eventually

# No member reports during a test just to renew its lease.
QUIET = {"lease": 600}


class Turns:
    def __init__(self):
        self.order, self._tasks = [], []

    async def add(self, dispatcher, name, **options):
        async def job():
            async with dispatcher.slot(**options):
                self.order.append(name)

        self._tasks.append(asyncio.create_task(job()))
        await heard(dispatcher)
        await asyncio.sleep(0.02)  # more than the members' clocks may differ by

    async def taken(self):
        await asyncio.gather(*self._tasks)
        return self.order


@pytest.mark.parametrize("source", ["target", "class", "job"])
async def test_one_members_overdue_jobs_go_behind_anothers_timely_ones(join, source):
    target = {"late_factor": 10_000, "within": 0.3 if source == "target" else None}
    classes = {"quick": {"within": 0.3}}
    a, b = (join(1, "auto", QUIET, target=target, classes=classes) for _ in range(2))
    tight = {"target": {}, "class": {"cls": "quick"}, "job": {"within": 0.3}}[source]
    turns = Turns()
    await settled(a, b)
    async with holding(a, 1):
        for dispatcher, name in [(a, "overdue 1"), (b, "overdue 2"), (a, "overdue 3")]:
            await turns.add(dispatcher, name, **tight)
        await eventually(lambda: (a.stats().overdue, b.stats().overdue) == (2, 1))
        await turns.add(b, "timely 1", within=1000)
        await turns.add(b, "timely 2", within=1000)
    assert await turns.taken() == ["timely 1", "timely 2", "overdue 1", "overdue 2", "overdue 3"]


async def test_a_job_at_its_bound_regains_its_turn_though_its_member_has_no_other_news(join):
    a, b = (join(1, "auto", QUIET, target={"late_factor": 2}) for _ in range(2))
    turns = Turns()
    await settled(a, b)
    async with holding(a, 1):
        await turns.add(a, "timely")
        await turns.add(b, "returned", within=0.2)
        await eventually(lambda: b.engine.scheduler.room.lines_expire > time.monotonic() + 1000)
        await heard(b)
    assert await turns.taken() == ["returned", "timely"]


async def test_a_forked_worker_still_sets_overdue_jobs_aside(join):
    parent, worker = join(1, "auto"), join(1, "auto", target={"late_factor": 1e6})
    worker.engine.before_exit()
    worker.engine.after_fork()
    async with holding(parent, 1):
        waiter = asyncio.create_task(Gauge().job(worker, 0, within=0.001))
        await eventually(lambda: worker.stats().overdue)
    await waiter


async def test_an_offset_counts_against_the_waits_of_other_members(join):
    plain, boosted = (join(1, "boost", QUIET, offsets=[offset]) for offset in (0, 1000))
    turns = Turns()
    await settled(plain, boosted)
    async with holding(plain, 1):
        await turns.add(plain, "first to come")
        await turns.add(boosted, "boosted")
    assert await turns.taken() == ["boosted", "first to come"]


async def test_an_idle_controller_is_told_of_the_others_targets_and_departures(join, asked):
    leader = join(1, "auto")
    await eventually(lambda: member(leader).reply and member(leader).reply.leads)
    a, b = join(1, "auto"), join(1, "auto")
    await settled(leader, a, b)
    await asyncio.gather(*(Gauge().job(d, 0, within=7) for d in (a, b)))
    async with holding(a, 1):
        waiters = [asyncio.create_task(Gauge().job(d, 0)) for d in (a, b) for _ in range(10)]
        await asyncio.sleep(0.1)
        for waiter in waiters:
            waiter.cancel()
        await asyncio.wait(waiters)
    await asyncio.gather(*(Gauge().job(b, 0, within=9) for _ in range(61)))
    await eventually(lambda: asked)
    snapshot = asked[0][1]
    assert {7, 9} <= set(snapshot.finished["within"])
    assert len(snapshot.unserved) == 20
    assert snapshot.patience[0][0].sum() == pytest.approx(20, rel=0.2)


@pytest.mark.parametrize(
    ("policy", "chosen"),
    [
        ("auto", {"caution": 1.5, "patience": (30.0,), "loosest": 8.0}),
        ("auto", {"policy": "boost", "slopes": (1.0, 1.0), "offsets": (2.0, 0.0)}),
        ("boost", {"policy": "boost", "slopes": (1.0, 1.0), "offsets": (2.0, 0.0)}),
    ],
)
async def test_every_member_follows_all_of_the_plan(join, asked, policy, chosen):
    asked.choice.update(chosen)
    members = [join(2, policy) for _ in range(2)]
    await asyncio.gather(*(Gauge().job(members[0], 0) for _ in range(64)))
    await eventually(lambda: all(d.stats().plan.thresholds for d in members))
    for dispatcher in members:
        assert {name: getattr(dispatcher.stats().plan, name) for name in chosen} == chosen


def test_members_with_other_targets_or_offsets_do_not_share_a_plan():
    settings = [
        {},
        {"target": {"within": 1}},
        {"target": {"within": 2}},
        {"target": {"late_factor": 3}},
        {"classes": {"a": {"within": 1}}},
        {"policy": "boost"},
        {"policy": "boost", "offsets": [1]},
    ]
    configs = [load_config(**{"slots": 1, "classes": {"a": {}}, **each}) for each in settings]
    assert len(set(map(kind_of, configs))) == len(settings)
