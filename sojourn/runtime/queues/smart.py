"""Yang et al.'s SMART class: small jobs first, by remaining and original size as predicted."""

import logging
from math import inf, log
from typing import Any

from sojourn.runtime.job import Job
from sojourn.runtime.queues.ranks import RankedQueue


class _BySize(RankedQueue):
    preemptive = True
    unpreempted = "shortest predicted job first (sjf)"


class Srpt(_BySize):
    """Serve the job with the least work left."""

    def rank(self, job: Job) -> float:
        return job.remaining


class Psjf(_BySize):
    """Serve the job with the least work in all."""

    def rank(self, job: Job) -> float:
        return job.total


class Rs(_BySize):
    """Serve the job with the least remaining^i × size^j."""

    def rank(self, job: Job) -> float:
        i, j = self.plan.exponents
        return i * log(job.remaining + 1e-300) + j * log(job.total + 1e-300)  # cannot overflow


class TwoDimensional(_BySize):
    """Serve the least work left, and among equals the least work in all."""

    def rank(self, job: Job) -> tuple[float, float]:
        return job.remaining, job.total


class Smart(_BySize):
    """Serve the job to which the user's function of (remaining, size) gives the least number."""

    reads = ("rank",)
    unpreempted = "the least rank(size, size) first"
    _complained = False

    def rank(self, job: Job) -> Any:
        assert self.plan.rank is not None
        try:
            rank = float(self.plan.rank(job.remaining, job.total))
        except Exception:
            # Raising would strand the job that is being queued.
            if not self._complained:
                self._complained = True
                logging.getLogger("sojourn").exception("rank failed, so such jobs go last")
            return inf
        return rank if rank == rank else inf
