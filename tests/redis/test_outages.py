"""The limit holds and jobs go on while Redis is away, forgetful or out of reach."""

import asyncio
import logging
import signal
import time
from pathlib import Path

import pytest

from sojourn import Dispatcher, Overloaded
from tests.redis.members import Gauge, alone, holding, member, reported, settled
from tests.redis.servers import RedisServer, Relay
from tests.waiting import eventually

SHORT = {"lease": 1}


@pytest.mark.parametrize("snapshot", [False, True])
async def test_members_go_on_with_shares_and_rejoin(join, server, snapshot, caplog):
    members, gauge = [join(7, redis=SHORT) for _ in range(3)], Gauge()
    await settled(*members)
    if snapshot:
        server.client.save()  # Redis will come back believing that every slot is free
    async with gauge.load(members):
        await gauge.progress(members)
        server.kill()
        await eventually(lambda: all(map(alone, members)))
        await gauge.progress(members)
        await eventually(lambda: gauge.now == 7)
        await asyncio.to_thread(server.start)
        await settled(*members)
        await gauge.progress(members)
    assert gauge.peak == 7
    async with holding(members[0], 7):
        assert "back in touch with Redis" in caplog.text


@pytest.mark.parametrize("how", ["restart", "old snapshot", "flush"])
async def test_slots_held_through_a_loss_of_data_are_not_given_out_again(join, server, how):
    with Relay(server.port) as relay:
        holder = join(4, redis={"url": relay.url, "lease": 30})
        other = join(4, redis={"lease": 30})
        await settled(holder, other)
        if how == "old snapshot":
            server.client.save()
        async with holding(holder, 4):
            relay.flowing.clear()  # so that the other is back first
            if how == "flush":
                server.client.flushall()
            else:
                server.kill()
                server.start()
            waiter = asyncio.create_task(Gauge().job(other, 0))
            await eventually(lambda: not member(other).reply.ready)
            await asyncio.sleep(0.3)
            relay.flowing.set()
            await settled(holder, other)
            assert not waiter.done()
        await waiter
        await holder.aclose()


async def test_a_member_above_its_share_has_a_lease_to_come_down(join, server):
    busy, idle = (join(4, redis={"lease": 2}) for _ in range(2))
    await settled(busy, idle)
    async with holding(busy, 4):
        lost = time.monotonic()
        server.kill()
        waiter = asyncio.create_task(Gauge().job(idle, 0))
    await waiter
    assert time.monotonic() - lost >= 2


async def test_a_frozen_redis_does_not_block_the_event_loop(join, server):
    members, gauge = [join(4, redis=SHORT) for _ in range(2)], Gauge()
    await settled(*members)
    async with gauge.load(members):
        await gauge.progress(members)
        server.process.send_signal(signal.SIGSTOP)
        await eventually(lambda: all(map(alone, members)))
        await gauge.progress(members)
        server.process.send_signal(signal.SIGCONT)
        await settled(*members)
        await gauge.progress(members)
    assert gauge.peak == 4


async def test_a_member_cut_off_alone_adds_at_most_its_share(join, server):
    with Relay(server.port) as relay:
        members = cut, other = join(6, redis={**SHORT, "url": relay.url}), join(6, redis=SHORT)
        await settled(*members)
        gauge = Gauge()
        async with gauge.load(members, seconds=0.02):
            relay.flowing.clear()
            await eventually(lambda: alone(cut) and len(member(other).reply.peers) == 1)
            await gauge.progress(members)
            assert 6 < gauge.peak <= 6 + 3
            relay.flowing.set()
            await settled(*members)
            await gauge.progress(members)
            gauge.peak = 0
            await gauge.progress(members)
            assert gauge.peak <= 6
        await cut.aclose()


async def test_with_no_share_a_member_that_is_cut_off_starts_nothing(join, server):
    with Relay(server.port) as relay:
        cut = join(6, redis={**SHORT, "url": relay.url, "share": 0})
        members, gauge = [cut, join(6, redis=SHORT)], Gauge()
        async with gauge.load(members):
            await gauge.progress(members)
            relay.flowing.clear()
            await eventually(lambda: len(member(members[1]).reply.peers) == 1)
            await gauge.progress(members[1:], 400)
            relay.flowing.set()
            await gauge.progress(members)
        assert gauge.peak == 6
        await cut.aclose()


async def test_the_waiters_of_a_silent_member_do_not_soak_up_the_pool(join, server):
    with Relay(server.port) as relay:
        silent, other = join(4, redis={"url": relay.url, "lease": 300}), join(4)
        await settled(silent, other)
        async with holding(other, 4):
            stuck = asyncio.gather(*(Gauge().job(silent, 0) for _ in range(20)))
            await reported(silent)
            relay.flowing.clear()
        async with holding(other, 2):
            assert not stuck.done()
        relay.flowing.set()
        await stuck
        await silent.aclose()


async def test_a_process_that_starts_without_redis_serves_on_one_slot_then_joins(join, server):
    server.kill()
    dispatcher, gauge = join(4), Gauge()
    async with gauge.load([dispatcher]):
        await gauge.progress([dispatcher])
        assert gauge.peak == 1
        await asyncio.to_thread(server.start)
        await eventually(lambda: gauge.peak == 4)


async def test_alone_it_refuses_as_a_local_dispatcher_does(join, server):
    server.kill()
    dispatcher = join(4, max_queue=0)
    await eventually(lambda: alone(dispatcher))
    async with holding(dispatcher, 1):
        with pytest.raises(Overloaded, match="queue_full"):
            await Gauge().job(dispatcher, 0)
        with pytest.raises(Overloaded, match="timeout"):
            await Gauge().job(dispatcher, 0, timeout=0)


async def test_a_key_of_someone_elses_is_reported_and_kept(join, server, caplog):
    server.client.set("sojourn:v1:{default}:pool", "mine")
    await Gauge().job(join(2), 0)
    await eventually(lambda: "WRONGTYPE" in caplog.text)
    assert server.client.get("sojourn:v1:{default}:pool") == b"mine"


async def test_flushed_scripts_cost_nothing(join, server, caplog):
    dispatcher = join(2)
    await settled(dispatcher)
    server.client.script_flush()
    async with holding(dispatcher, 2):
        assert not caplog.records


async def test_passwords_work_and_are_never_logged(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "sojourn")
    with RedisServer(tmp_path, password="right/horse") as server:
        url = f"redis://:%s@127.0.0.1:{server.port}/3"
        async with Dispatcher(2, redis=url % "right%2Fhorse") as good, holding(good, 2):
            assert not alone(good)
        async with Dispatcher(2, redis=url % "wronghorse") as bad, holding(bad, 1):
            await eventually(lambda: caplog.records)
            assert repr(bad.engine).endswith(
                f"redis://127.0.0.1:{server.port}/3, alone, with a share of 1>>"
            )
    assert f"redis://127.0.0.1:{server.port}/3" in caplog.text
    assert "password" in caplog.text
    assert "horse" not in caplog.text


async def test_a_user_with_only_the_documented_rights_on_a_unix_socket(
    tmp_path_factory, caplog, asked
):
    folder = tmp_path_factory.mktemp("r")  # a socket's path must be short
    with RedisServer(folder, "--unixsocket", str(folder / "s")) as server:
        page = (Path(__file__).parents[2] / "docs" / "redis.md").read_text()
        [rights] = [line for line in page.splitlines() if line.startswith("~sojourn:")]
        server.client.execute_command("ACL", "SETUSER", "app", "on", ">pw", *rights.split())
        members = [Dispatcher(2, redis=f"unix://app:pw@{folder}/s?db=3") for _ in range(2)]
        gauge = Gauge()
        async with members[0], members[1], gauge.load(members, seconds=0.001):
            await eventually(lambda: all(d.stats().decisions for d in members), 120)
            assert members[0].stats().decisions[0].action != "failed"
    assert not caplog.records
