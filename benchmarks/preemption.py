"""Cooperative jobs with heavy-tailed sizes, on a real event loop.

One slot at load 0.9, and sizes that are bounded Pareto (shape 1.1, from 1 ms to 1 s). A job
computes for 0.25 ms between checkpoints. Only under `srpt` does it report the work it has left.
Every policy gets the same jobs at the same moments. Short jobs are those under 2 ms, about half,
and `ml-prio` has one level, at 4 ms, unless it is said to learn its own.
"""

import argparse
import asyncio
import time

import numpy as np
import uvloop

from sojourn import Dispatcher

LOAD, SHAPE, LEAST, MOST, TURN, SHORT = 0.9, 1.1, 0.001, 1.0, 0.00025, 0.002
CASES = {
    "fcfs": ("fcfs", {}),
    "ps": ("ps", {}),
    "ml-prio": ("ml-prio", {"levels": [0.004]}),
    "ml-prio, learning": ("ml-prio", {}),
    "ml-dps": ("ml-dps", {"levels": [0.004], "weights": [25, 1]}),
    "las": ("las", {}),
    "srpt": ("srpt", {}),
    "auto": ("auto", {}),
}


def workload(jobs):
    rng = np.random.default_rng(0)
    quantiles = rng.permutation((np.arange(jobs) + 0.5) / jobs)
    sizes = LEAST / (1 - quantiles * (1 - (LEAST / MOST) ** SHAPE)) ** (1 / SHAPE)
    return np.cumsum(rng.exponential(sizes.mean() / LOAD, jobs)), sizes


async def sojourns(policy, options, arrivals, sizes):
    async def job(arrival, left):
        async with dispatcher.slot() as slot:
            while True:
                began = time.monotonic()
                while time.monotonic() - began < min(TURN, left):
                    pass
                if (left := left - TURN) <= 0:
                    return time.monotonic() - arrival
                await slot.checkpoint(remaining=left if policy == "srpt" else None)

    async with Dispatcher(1, policy, max_queue=len(sizes), **options) as dispatcher:
        tasks = []
        for arrival, size in zip(
            (time.monotonic() + arrivals).tolist(), sizes.tolist(), strict=True
        ):
            while time.monotonic() < arrival:  # a timer would be up to a millisecond late
                await asyncio.sleep(0)
            tasks.append(asyncio.create_task(job(arrival, size)))
        return np.array(await asyncio.gather(*tasks))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    arrivals, sizes = workload(60 if parser.parse_args().quick else 5000)
    runs = {name: uvloop.run(sojourns(*case, arrivals, sizes)) for name, case in CASES.items()}
    shared = runs["ps"][sizes < SHORT].mean()
    print("| policy | mean, ms | mean of short jobs, ms | short jobs, times as fast as under ps |")
    print("|---|--:|--:|--:|")
    for name, times in runs.items():
        short = times[sizes < SHORT].mean()
        print(f"| {name} | {times.mean() * 1e3:.1f} | {short * 1e3:.1f} | {shared / short:.1f} |")
