"""`slots: auto` on a service whose capacity changes, in virtual time.

The service runs as many jobs at full speed as it has capacity for, and shares itself among more.
The queue is never empty. Each row covers the last quarter of 20,000 jobs at one capacity.
"""

import argparse
from heapq import heappop, heappush

import numpy as np

from sojourn.config import load_config
from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine
from sojourn.runtime.job import Job

CAPACITIES = (20, 60, 10, 30)
ROUTES = {"GET /page": 0.02, "GET /search": 0.05, "GET /report": 0.3}


def phases(capacities, jobs, seed):
    """For each capacity: the mean limit, and the share of the capacity that was used."""
    rng, engine = (
        np.random.default_rng(seed),
        Engine(load_config(slots="auto", policy="fcfs"), InlineSolver()),
    )
    running, now, progress = [], 0.0, 0.0

    class Request(Job):
        def wake(self):
            size = ROUTES[self.key] * rng.lognormal(0, 0.5)
            heappush(running, (progress + size, self.seq, self))

    for capacity in capacities:
        samples = []
        for _ in range(jobs):
            while engine.scheduler.room.depth < 100:
                if engine.admit(job := Request(list(ROUTES)[rng.integers(3)]), now):
                    job.wake()
            busy = len(running)
            due, _, job = heappop(running)
            took = (due - progress) * max(busy / capacity, 1.0)
            now, progress = now + took, due
            samples.append((engine.scheduler.slots, min(busy / capacity, 1.0), took))
            engine.finish(job, now)
        limit, used, took = np.array(samples[-jobs // 4 :]).T
        yield np.average(limit, weights=took), np.average(used, weights=took)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    jobs, seeds = (2000, 1) if parser.parse_args().quick else (20_000, 5)
    runs = np.array([list(phases(CAPACITIES, jobs, seed)) for seed in range(seeds)])
    print("| capacity | limit found, over seeds | least share of capacity used |\n|---|---|---|")
    for capacity, (limits, used) in zip(CAPACITIES, runs.transpose(1, 2, 0), strict=True):
        print(f"| {capacity} | {limits.min():.0f} to {limits.max():.0f} | {used.min():.2f} |")
