"""The structure under every discipline that serves the least rank."""

from abc import abstractmethod
from collections import OrderedDict
from heapq import heapify, heappop, heappush
from typing import Any

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues.base import Queue
from sojourn.runtime.queues.lanes import put_back


class RankedQueue(Queue):
    """Serve the least rank, and among equals the earliest arrival. A waiting job's rank is fixed.

    The heap holds each rank once, not each job. Predictions have two significant digits, so
    under most disciplines it stays small however many jobs wait.
    """

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._heap: list[Any] = []  # may hold ranks whose jobs have all been removed
        self._jobs: dict[Any, Job | OrderedDict[Job, None]] = {}

    @abstractmethod
    def rank(self, job: Job) -> Any: ...

    def push(self, job: Job) -> None:
        rank = job.place = self.rank(job)
        equals = self._jobs.get(rank)
        if equals is None:
            self._jobs[rank] = job
            heappush(self._heap, rank)
            return
        if isinstance(equals, Job):
            equals = self._jobs[rank] = OrderedDict({equals: None})
        if job.pauses:
            put_back(equals, job)
        else:
            equals[job] = None

    def pop(self, now: float) -> Job:
        heap, jobs = self._heap, self._jobs
        while (equals := jobs.get(heap[0])) is None:
            heappop(heap)
        if isinstance(equals, Job):
            del jobs[heappop(heap)]
            return equals
        job = equals.popitem(False)[0]
        if not equals:
            del jobs[heappop(heap)]
        return job

    def remove(self, job: Job) -> None:
        equals = self._jobs[job.place]
        if not isinstance(equals, Job) and len(equals) > 1:
            del equals[job]
            return
        del self._jobs[job.place]
        if len(self._heap) > 2 * len(self._jobs) + 64:
            self._heap = list(self._jobs)
            heapify(self._heap)
