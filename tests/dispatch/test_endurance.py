from heapq import heappop, heappush

import numpy as np
import pytest

from benchmarks.soak import Soak
from sojourn.config import load_config
from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine
from sojourn.runtime.job import OUTCOMES, Job
from tests.virtual import run


@pytest.mark.parametrize("seed", range(2))
def test_under_chaos_every_job_ends_once_within_the_limit(seed):
    soak = Soak(10_000, seed)
    soak.dispatcher.engine.controller._solver = InlineSolver()
    faults = run(soak.run())
    assert faults == dict.fromkeys(faults, 0)
    assert set(soak.endings) == set(OUTCOMES) - {"closed", "over_cap"}


@pytest.mark.parametrize("seed", range(2))
def test_auto_slots_follow_a_changing_capacity(seed):
    """A service that runs `capacity` jobs at full speed and shares itself among more."""
    engine = Engine(load_config(slots="auto", policy="fcfs"), InlineSolver())
    routes = {"GET /page": 0.02, "GET /search": 0.05, "GET /report": 0.3}
    rng, running, now, progress = np.random.default_rng(seed), [], 0.0, 0.0

    class Request(Job):
        def wake(self):
            heappush(running, (progress + routes[self.key] * rng.lognormal(0, 0.5), self.seq, self))

    for capacity in (20, 60, 10, 30):
        shares = []
        for _ in range(20_000):
            while engine.scheduler.waiting < 100:
                if engine.admit(job := Request(list(routes)[rng.integers(3)]), now):
                    job.wake()
            shares.append(len(running) / capacity)
            due, _, job = heappop(running)
            now, progress = now + (due - progress) * max(shares[-1], 1.0), due
            engine.finish(job, now)
        settled = np.array(shares[-5000:])
        # Half of the turns probe a quarter higher, so a base at the knee itself averages 1.14.
        assert settled.mean() < 1.15
        assert np.minimum(settled, 1).mean() > 0.92  # the share of full throughput
