"""Gupta and Hemachandra's orders by lot. They change the spread of the wait, not its mean."""

from math import log1p

import numpy as np

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues.base import Queue
from sojourn.runtime.queues.fcfs import Fcfs
from sojourn.runtime.queues.ranks import RankedQueue


class _Drawing(Queue):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._draw = np.random.default_rng(plan.seed).random
        self._drawn = 0

    def _lot_of(self, job: Job) -> float:
        """The nth arrival gets the nth draw, as in the simulator, whoever else had to wait."""
        skipped, self._drawn = job.seq - self._drawn - 1, job.seq
        if 0 < skipped < 10_000:
            self._draw(skipped)
        return self._draw()


class Impolite(_Drawing, Fcfs):
    """An arrival joins the front of the queue with probability `parameter`, else the back."""

    def push(self, job: Job) -> None:
        self._jobs[job] = None
        if self._lot_of(job) < self.plan.parameter:
            self._jobs.move_to_end(job, last=False)


class Delta(_Drawing, Fcfs):
    """Serve the oldest job with probability `parameter`, else the newest."""

    def pop(self, now: float) -> Job:
        return self._jobs.popitem(self._draw() >= self.plan.parameter)[0]


class TwoLevel(_Drawing, RankedQueue):
    """An arrival gets high priority with probability `parameter`."""

    def rank(self, job: Job) -> bool:
        return self._lot_of(job) >= self.plan.parameter


class Rap(_Drawing, RankedQueue):
    """Random assignment of priority: each arrival draws its rank."""

    def rank(self, job: Job) -> float:
        return self._lot_of(job)


class RandomInsertion(_Drawing, RankedQueue):
    """An arrival takes any place in the queue with equal probability.

    Its rank lies an exponential gap beyond the last one served. Such gaps have no memory, so it
    falls between any two waiting jobs with the same chance.
    """

    _served = 0.0

    def rank(self, job: Job) -> float:
        return self._served - log1p(-self._lot_of(job))

    def pop(self, now: float) -> Job:
        job = super().pop(now)
        self._served = job.place
        return job


class RandomOrder(_Drawing):
    """Serve any waiting job with equal probability."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._jobs: list[Job] = []

    def push(self, job: Job) -> None:
        job.place = len(self._jobs)
        self._jobs.append(job)

    def pop(self, now: float) -> Job:
        job = self._jobs[int(self._draw() * len(self._jobs))]
        self.remove(job)
        return job

    def remove(self, job: Job) -> None:
        last = self._jobs.pop()
        if last is not job:
            last.place = job.place
            self._jobs[job.place] = last
