"""The cost of a slot: take it, yield once and release it, with 8 slots on uvloop.

sojourn runs `auto` with four keys and its metrics registered. The peers take turns in one process,
and each figure is the median of the rounds, in microseconds of this process's CPU time a job.
"""

import argparse
import asyncio
import statistics
import time

import anyio
import uvloop
from prometheus_client import CollectorRegistry

from sojourn import Dispatcher
from sojourn.adapters.prometheus import register

SLOTS = 8
KEYS = ("GET /", "GET /search?q=x", "POST /cart", "GET /products/17")


async def with_limiter(limiter, key, turns):
    for _ in range(turns):
        async with limiter:
            await asyncio.sleep(0)


async def with_sojourn(dispatcher, key, turns):
    for _ in range(turns):
        async with dispatcher.slot(key):
            await asyncio.sleep(0)


async def cost(work, limiter, tasks, jobs):
    turns = jobs // tasks
    began = time.process_time()
    await asyncio.gather(*(work(limiter, KEYS[task % 4], turns) for task in range(tasks)))
    return (time.process_time() - began) / (turns * tasks) * 1e6


async def run(jobs, rounds):
    print("| tasks | Semaphore, µs | anyio, µs | sojourn, µs | to Semaphore | to anyio |")
    print("|---|---|---|---|---|---|")
    for tasks in (1, 100, 10_000):
        async with Dispatcher(SLOTS) as dispatcher:
            register(dispatcher, CollectorRegistry())
            peers = (
                (with_limiter, asyncio.Semaphore(SLOTS)),
                (with_limiter, anyio.CapacityLimiter(SLOTS)),
                (with_sojourn, dispatcher),
            )
            costs = [[await cost(*peer, tasks, jobs) for peer in peers] for _ in range(rounds)]
        semaphore, limiter, ours = map(statistics.median, zip(*costs, strict=True))
        print(
            f"| {tasks:,} | {semaphore:.1f} | {limiter:.1f} | {ours:.1f} "
            f"| {ours / semaphore:.2f} | {ours / limiter:.2f} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    uvloop.run(run(20_000, 1) if parser.parse_args().quick else run(100_000, 7))
