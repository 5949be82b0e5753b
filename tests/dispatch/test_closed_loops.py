"""A loop may close with its tasks unfinished, as after an error in a Celery task."""

import asyncio

import pytest
import uvloop

from sojourn import Dispatcher
from tests.adapters.harness import busy, outcomes

loops = pytest.mark.parametrize("new_loop", [asyncio.new_event_loop, uvloop.new_event_loop])


@pytest.fixture
def strand():
    """Start jobs that never end. Their tasks are kept, so no finalizer frees their slots."""
    kept = []

    def start(d, loop, jobs):
        async def job():
            async with d.slot():
                await loop.create_future()

        kept.extend(loop.create_task(job()) for _ in range(jobs))
        loop.run_until_complete(asyncio.sleep(0))
        return loop

    yield start
    for task in kept:
        task._log_destroy_pending = False


async def one_job(d):
    async with d.slot(timeout=20):
        return busy(d)


@loops
def test_the_next_loop_finds_every_slot_and_place_free(new_loop, strand):
    d = Dispatcher(2, "fcfs", max_queue=3)
    strand(d, new_loop(), 5).close()
    assert asyncio.run(one_job(d)) == (1, 0)
    assert outcomes(d) == {"ok": 1, "cancelled": 2, "abandoned": 3}


@loops
def test_a_job_that_already_waits_gets_the_slot_of_a_loop_that_closes(new_loop, strand):
    d = Dispatcher(1, "fcfs")
    other = strand(d, new_loop(), 2)

    async def main():
        job = asyncio.create_task(one_job(d))
        await asyncio.sleep(0.15)
        assert busy(d) == (1, 2)  # a loop that has only stopped may run again
        other.close()
        return await job

    assert asyncio.run(main()) == (1, 0)


def test_closing_does_not_wait_for_a_closed_loop(strand):
    d = Dispatcher(1, "fcfs")
    strand(d, asyncio.new_event_loop(), 2).close()
    asyncio.run(asyncio.wait_for(d.aclose(), 20))
    assert busy(d) == (0, 0)


def test_a_slot_acquired_by_hand_outlives_its_loop():
    d = Dispatcher(2, "fcfs")
    first, second, third = d.slot(), d.slot(), d.slot()

    async def acquire():
        await first.acquire()
        await second.acquire()
        asyncio.get_running_loop().call_soon(second.release)
        await third.acquire()

    async def another():
        return d.slot().request()

    asyncio.run(acquire())
    assert not asyncio.run(another())
    assert (first.state, third.state) == ("running", "running")


async def test_a_finalizer_that_interrupts_the_engine_takes_effect_after_it(monkeypatch):
    d = Dispatcher(1, "fcfs")
    first, second = d.slot(), d.slot()
    await first.acquire()
    admit = d.engine.scheduler.admit

    def interrupted(job, now):
        first.release(GeneratorExit)
        assert first.state == "running"
        return admit(job, now)

    monkeypatch.setattr(d.engine.scheduler, "admit", interrupted)
    await second.acquire()
    assert outcomes(d) == {"cancelled": 1}
