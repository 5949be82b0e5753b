"""One limit and one order, while all goes well."""

import asyncio
import random
import threading
import time

import pytest

from sojourn import Overloaded
from sojourn.config import load_config
from sojourn.errors import ConfigError
from tests.redis.members import Gauge, heard, holding, reported, settled
from tests.waiting import eventually

CLASSES = {"fast": {"slope": 8}, "mid": {"slope": 3}, "slow": {"slope": 1}}


async def test_members_fill_the_pool_and_never_pass_it(join):
    members, gauge = [join(5, "auto") for _ in range(3)], Gauge()
    async with gauge.load(members):
        await gauge.progress(members, 100)
    assert gauge.peak == 5


async def test_one_member_may_use_every_slot_and_pools_are_apart(join):
    first, second, other = join(4), join(4), join(4, redis={"name": "other"})
    await settled(first, second)
    async with holding(first, 4), holding(other, 4):
        with pytest.raises(Overloaded, match="timeout"):
            await Gauge().job(second, 0, timeout=0.1)


@pytest.mark.parametrize(
    ("policy", "expected"),
    [("ltfs", "ef ab cd"), ("priority", "ef cd ab"), ("fcfs", "ab cd ef")],
)
async def test_the_order_is_that_of_one_queue(join, policy, expected):
    """Each job has a process to itself, and no delay could change which is due next."""
    classes = {"ab": {"slope": 1}, "cd": {"slope": 1.000001}, "ef": {"slope": 1e6}}
    members, turns = [join(1, policy, classes=classes) for _ in range(6)], []
    await settled(*members)

    async def job(dispatcher, cls, name):
        async with dispatcher.slot(cls=cls):
            turns.append(name)

    async with holding(members[0], 1):
        tasks = []
        for dispatcher, (cls, name) in zip(
            members, [(c, n) for c in classes for n in c], strict=True
        ):
            tasks.append(asyncio.create_task(job(dispatcher, cls, name)))
            await reported(dispatcher)
            await asyncio.sleep(0.03)
    await asyncio.gather(*tasks)
    assert turns == list(expected.replace(" ", ""))


async def test_all_members_have_one_salt_and_keep_it_when_redis_forgets(join, server):
    members, other = [join(2) for _ in range(2)], join(2, redis={"name": "other"})
    await settled(*members)
    await settled(other)
    [salt] = {dispatcher.engine.salt for dispatcher in members}
    assert len(salt) >= 16 and salt != other.engine.salt
    server.client.flushall()
    for dispatcher in members:
        await heard(dispatcher)
    assert {dispatcher.engine.salt for dispatcher in members} == {salt}


async def test_no_slot_leaks_through_cancels_timeouts_and_failures(join):
    members = [join(4, "auto", max_queue=6, classes=CLASSES) for _ in range(3)]
    rng, gauge = random.Random(2), Gauge()
    await settled(*members)

    async def client():
        for _ in range(60):
            options = {"timeout": rng.choice([None, 0, 0.002, 0.02]), "cls": rng.choice([*CLASSES])}
            task = asyncio.create_task(gauge.job(rng.choice(members), 0.001, **options))
            if rng.random() < 0.3:
                await asyncio.sleep(rng.random() * 0.003)
                task.cancel()
            [result] = await asyncio.gather(task, return_exceptions=True)
            assert result is None or isinstance(result, Overloaded | asyncio.CancelledError)
            await asyncio.sleep(0.001)

    await asyncio.gather(*(client() for _ in range(40)))
    assert 0 < gauge.peak <= 4
    for dispatcher in members:
        assert dispatcher.engine.scheduler.idle
        async with holding(dispatcher, 4):
            pass


@pytest.mark.parametrize(
    ("options", "reason"), [({"timeout": 0}, "timeout"), ({"max_queue": 0}, "queue_full")]
)
async def test_a_job_that_may_not_wait_still_gets_a_free_slot(join, options, reason):
    first, second = (join(3, redis={"lease": 30}, **options) for _ in range(2))
    await settled(first, second)
    async with holding(first, 1):
        jobs = (Gauge().job(second, 0.3) for _ in range(5))
        results = await asyncio.gather(*jobs, return_exceptions=True)
    assert [result and result.reason for result in results] == [None, None, *[reason] * 3]


async def test_a_full_queue_sheds_the_least_important(join):
    first, second = (join(1, "ltfs", max_queue=1, classes=CLASSES) for _ in range(2))
    async with holding(first, 1):
        slow = asyncio.create_task(Gauge().job(second, 0, cls="slow"))
        fast = asyncio.create_task(Gauge().job(second, 0, cls="fast"))
        with pytest.raises(Overloaded, match="shed"):
            await slow
    await fast


async def test_a_waiter_is_woken_without_polling(join, server):
    first, second = (join(1, redis={"lease": 300}) for _ in range(2))
    await settled(first, second)

    def scripts_run():
        return server.client.info("commandstats")["cmdstat_evalsha"]["calls"]

    async with holding(first, 1):
        waiter = asyncio.create_task(Gauge().job(second, 0))
        await reported(first, second)
        before = scripts_run()
        await asyncio.sleep(0.5)
        assert scripts_run() - before <= 4
        assert not waiter.done()
    await asyncio.wait_for(waiter, 20)  # long before the next renewal


async def test_a_lease_is_renewed_while_the_event_loop_is_blocked(join):
    first, second = (join(1, redis={"lease": 1}) for _ in range(2))
    async with holding(first, 1):
        time.sleep(1.5)
        with pytest.raises(Overloaded):
            await Gauge().job(second, 0, timeout=0.2)


async def test_the_limit_is_the_least_that_any_member_asks_for(join):
    members = first, second = join(2), join(6)
    await settled(*members)
    assert second.stats().slots == 2
    gauge = Gauge()
    async with gauge.load(members):
        await gauge.progress(members)
        assert gauge.peak == 2
        first.slots = 4
        await eventually(lambda: gauge.peak == 4)
        first.engine.reconfigure(first.engine.config.model_copy(update={"slots": 9}), 0.0)
        await eventually(lambda: gauge.peak == 6)
        await gauge.progress(members)
    assert gauge.peak == 6


async def test_a_reload_cannot_leave_the_pool_or_take_an_unshared_policy(join, server):
    engine = join(2).engine
    with pytest.raises(ConfigError, match="redis: changing it needs a restart"):
        engine.reconfigure(load_config(slots=3, policy="fcfs"), 0.0)
    with pytest.raises(ConfigError, match="policy: srpt"):
        engine.reconfigure(load_config(slots=3, policy="srpt", redis=engine.config.redis), 0.0)
    assert (engine.scheduler.slots, engine.config.policy) == (2, "fcfs")


async def test_closing_drains_then_leaves_the_pool(join, server):
    threads = set(threading.enumerate())
    first, second = (join(1, "auto", redis={"lease": 300}) for _ in range(2))
    await settled(first, second)
    gauge = Gauge()
    jobs = asyncio.gather(*(gauge.job(first, 0.01) for _ in range(5)))
    await asyncio.sleep(0)
    await first.aclose()
    await jobs
    with pytest.raises(Overloaded, match="closed"):
        await gauge.job(first, 0)
    await settled(second)
    await second.aclose()
    assert not [t for t in set(threading.enumerate()) - threads if "sojourn-redis" in t.name]
    keys = server.client.keys()
    assert sorted(keys) == [b"sojourn:v1:{default}:plan", b"sojourn:v1:{default}:pool"]
    assert all(server.client.ttl(key) > 0 for key in keys)
