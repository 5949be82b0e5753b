"""A pool with no `slots`, before one service that queues what its workers cannot start."""

import heapq
import random

import numpy as np
import pytest

from tests.redis.virtual import Pool


class Served(Pool):
    def serve(self, workers, engines, seconds):
        """Keep 20 clients at each engine. Return the share of workers used, and the slowdown."""
        self.free, self.rng, self.calls = [self.now] * workers, random.Random(0), []
        self.until = self.now + seconds
        for engine in engines * 20:
            self.add(engine, key="GET /")
        self.run(self.until)
        ends, works, times = np.array(self.calls).T
        late = (ends > self.until - seconds / 2) & (ends <= self.until)
        return works[late].sum() / workers / (seconds / 2), times[late].sum() / works[late].sum()

    def began(self, job):
        super().began(job)
        work = 0.1 * self.rng.lognormvariate(0, 0.2)
        end = max(heapq.heappop(self.free), self.now) + work
        heapq.heappush(self.free, end)
        self.calls.append((end, work, end - self.now))
        self.at(end, self.answer, job)

    def answer(self, job):
        self.end(job)
        if self.now < self.until:
            self.add(job.engine, key="GET /")


@pytest.fixture
def pool(server, monkeypatch):
    return Served(server, monkeypatch)


def test_one_member_finds_the_limit_and_gives_way_when_it_has_no_jobs(pool):
    engines = pool.join(3, policy="fcfs")
    used, slowdown = pool.serve(6, engines[1:], 14)
    assert used > 0.75
    assert slowdown < 1.5
    assert len({(each.stats(pool.now).slots, each.finder.reason) for each in engines}) == 1
    pool.run(pool.now + 2)
    used, slowdown = pool.serve(3, engines[:1], 16)
    assert [each.finder.leads for each in engines] == [True, False, False]
    assert used > 0.75
    assert slowdown < 1.6


def test_a_member_with_a_number_caps_the_search(pool):
    engines = pool.join(1, policy="fcfs", slots=3) + pool.join(1, policy="fcfs")
    pool.serve(50, engines, 3)
    assert pool.peak == 3
