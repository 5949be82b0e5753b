from collections import OrderedDict

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues.base import Queue


class Fcfs(Queue):
    """Serve the job that arrived first."""

    shareable = True

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        # Unlike a deque it drops a job from the middle in O(1).
        self._jobs: OrderedDict[Job, None] = OrderedDict()

    def push(self, job: Job) -> None:
        self._jobs[job] = None

    def pop(self, now: float) -> Job:
        return self._jobs.popitem(False)[0]

    def remove(self, job: Job) -> None:
        del self._jobs[job]
