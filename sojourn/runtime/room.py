"""Where jobs wait."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from heapq import merge
from operator import attrgetter

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues import DISCIPLINES

# Jobs moved to a new discipline's queue at each push or pop: about a millisecond's work.
_BATCH = 512


class WaitingRoom:
    """The plan's queue, with what every discipline needs: counts, shedding and a change of plan."""

    def __init__(self, plan: Plan) -> None:
        self.queue = DISCIPLINES[plan.policy](plan)
        self.depth = 0
        self.backlog = 0.0
        """Predicted seconds of work in the queue."""
        self.by_class: dict[int, OrderedDict[Job, None]] = defaultdict(OrderedDict)
        """Queued jobs by named class, in the order they joined."""
        # After a change of discipline, the jobs that have yet to enter the new queue.
        self._outside: dict[int, OrderedDict[Job, None]] = {}

    def push(self, job: Job) -> None:
        self.depth += 1
        self.backlog += job.predicted
        if self._outside:
            self._move_batch()
            if self._outside and not job.pauses:
                # Queues rely on new jobs coming in order of arrival.
                self._outside.setdefault(job.cls, OrderedDict())[job] = None
                return
        self.queue.push(job)
        self.by_class[job.cls][job] = None

    def pop(self, now: float) -> Job:
        if self._outside:
            self._move_batch()
        job = self.queue.pop(now)
        del self.by_class[job.cls][job]
        self.depth -= 1
        self.backlog = self.backlog - job.predicted if self.depth else 0.0
        return job

    def remove(self, job: Job) -> None:
        if job in self._outside.get(job.cls, ()):
            self._take_outside(job)
        else:
            self.queue.remove(job)
            del self.by_class[job.cls][job]
        self.depth -= 1
        self.backlog = self.backlog - job.predicted if self.depth else 0.0

    def replan(self, plan: Plan) -> None:
        if plan.policy == self.queue.plan.policy and self.queue.replan(plan):
            return
        self.queue = DISCIPLINES[plan.policy](plan)
        for cls, jobs in self.by_class.items():
            if cls in self._outside:
                for job in reversed(jobs):
                    self._outside[cls][job] = None
                    self._outside[cls].move_to_end(job, last=False)
            elif jobs:
                self._outside[cls] = jobs
        self.by_class = defaultdict(OrderedDict)

    def __iter__(self) -> Iterator[Job]:
        """The waiting jobs, oldest first. One that has paused counts from its pause."""
        return merge(*self.by_class.values(), *self._outside.values(), key=attrgetter("seq"))

    def newest(self, cls: int) -> Job | None:
        """The last job of a named class to join that has not started."""
        for jobs in (self._outside.get(cls), self.by_class.get(cls)):
            for job in reversed(jobs or ()):
                if not job.pauses:
                    return job
        return None

    def _take_outside(self, job: Job) -> None:
        jobs = self._outside[job.cls]
        del jobs[job]
        if not jobs:
            del self._outside[job.cls]

    def _move_batch(self) -> None:
        oldest_first = merge(*self._outside.values(), key=attrgetter("seq"))
        for job in [job for job, _ in zip(oldest_first, range(_BATCH), strict=False)]:
            self._take_outside(job)
            self.queue.push(job)
            self.by_class[job.cls][job] = None
