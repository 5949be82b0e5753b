"""The shared link's turns, on a virtual clock."""

import asyncio

import pytest

from sojourn.runtime.link import Link
from sojourn.runtime.plan import Plan
from tests.virtual import now, run


def test_an_idle_link_saves_up_nothing_and_a_withdrawn_request_costs_nothing():
    async def main():
        link, times = Link(100.0, 50, Plan("fcfs")), []
        await asyncio.sleep(60)
        transfers = [link.open(None) for _ in range(4)]
        for transfer, size in zip(transfers, (50, 50, 20, 50), strict=True):
            link.request(transfer, size, lambda: times.append(now()))
        link.close(transfers[1])
        await asyncio.sleep(9)
        return times

    assert run(main()) == pytest.approx([60, 60.5, 60.7])


def test_a_sender_that_is_cancelled_gives_up_its_turn():
    async def main():
        link = Link(100.0, 100, Plan("fcfs"))
        turns = [asyncio.create_task(link.turn(link.open(100), 100)) for _ in range(3)]
        await asyncio.sleep(0.5)
        turns[1].cancel()
        await turns[2]
        return now()

    assert run(main()) == pytest.approx(1)
