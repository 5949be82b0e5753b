"""Where jobs wait."""

from collections import OrderedDict
from collections.abc import Iterator
from itertools import chain
from math import inf

from sojourn.runtime.deadlines import Deadlines
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues import DISCIPLINES
from sojourn.runtime.queues.base import Queue

# Jobs moved to a new discipline's queue at each push or pop: about a millisecond's work.
_BATCH = 512


class WaitingRoom:
    """The plan's queue, with what every discipline needs: deadlines, and a change of plan."""

    deadlines: Deadlines | None
    """Made when it is first needed, so that jobs with no limit pay nothing for it."""
    _order: Queue | Deadlines

    def __init__(self, plan: Plan, late_factor: float | None = None) -> None:
        self.late_factor = late_factor
        """See `Deadlines`. With None, no job is put last for being overdue."""
        self.depth = 0
        self.queued: OrderedDict[Job, None] = OrderedDict()
        """In the order they joined."""
        # After a change of discipline, the jobs that have yet to enter the new queue.
        self._outside: OrderedDict[Job, None] = OrderedDict()
        self._start_afresh(plan)

    def push(self, job: Job) -> None:
        self.depth += 1
        if self._outside:
            self.move_batch()
            if self._outside and not job.pauses:
                self._outside[job] = None  # queues rely on new jobs coming in order of arrival
                return
        if job.within is not None and self.deadlines is None:
            self._watch_deadlines()
        self._order.push(job)
        self.queued[job] = None

    def pop(self, now: float) -> Job:
        if self._outside:
            self.move_batch()
        job = self._order.pop(now)
        del self.queued[job]
        self.depth -= 1
        return job

    def remove(self, job: Job) -> None:
        if job in self._outside:
            del self._outside[job]
        else:
            self._order.remove(job)
            del self.queued[job]
        self.depth -= 1

    @property
    def overdue(self) -> int:
        deadlines = self.deadlines
        return 0 if deadlines is None else len(deadlines.overdue)

    def is_overdue(self, job: Job, now: float) -> bool:
        return self.deadlines is not None and self.deadlines.overdue_at(job) < now

    def has_timely(self, now: float) -> bool:
        self.review(now)
        return self.depth > self.overdue

    def has_hope(self, now: float) -> bool:
        """Whether any job could still end in time."""
        late = self.deadlines
        return self.has_timely(now) or (late is not None and late.last_chance() >= now)

    def has_claim(self, now: float) -> bool:
        """Whether an overdue job is past its bound, or could still end in time."""
        late = self.deadlines
        return late is not None and (late.overdue.next_time() <= now or late.last_chance() >= now)

    def review(self, now: float) -> float:
        """Set aside what is overdue by now, as `pop` does. Return when the next job will be."""
        return inf if self.deadlines is None else self.deadlines.review(now)

    def replan(self, plan: Plan) -> None:
        if plan.policy != self.queue.plan.policy or not self.queue.replan(plan):
            self._start_afresh(plan)
        elif plan.patience and self.deadlines is None:
            self._watch_deadlines()

    def set_late_factor(self, factor: float | None) -> None:
        if factor != self.late_factor:
            self.late_factor = factor
            self._start_afresh(self.queue.plan)

    def _watch_deadlines(self) -> None:
        if self.late_factor is not None:
            self._order = self.deadlines = Deadlines(self.queue, len(self.queued), self.late_factor)

    def _start_afresh(self, plan: Plan) -> None:
        """Make a new queue. The waiting jobs enter it a batch at a time."""
        self.queue = DISCIPLINES[plan.policy](plan)
        self._order, self.deadlines = self.queue, None
        if self._outside:
            for job in reversed(self.queued):
                self._outside[job] = None
                self._outside.move_to_end(job, last=False)
        else:
            self._outside = self.queued
        self.queued = OrderedDict()
        if plan.patience:
            self._watch_deadlines()

    def __iter__(self) -> Iterator[Job]:
        """The waiting jobs, oldest first. One that has paused counts from its pause."""
        return chain(self.queued, self._outside)

    def move_batch(self) -> None:
        """After a change of discipline, move the oldest jobs to the new queue."""
        for _ in range(min(len(self._outside), _BATCH)):
            job = self._outside.popitem(False)[0]
            if job.within is not None and self.deadlines is None:
                self._watch_deadlines()
            self._order.push(job)
            self.queued[job] = None
