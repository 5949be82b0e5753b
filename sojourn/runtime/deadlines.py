"""Puts the jobs that would end too late behind those that can still end in time.

    arrival ─▶ the plan's queue ──▶ slot
                  │ wait + allowance > limit
                  ▼
               overdue, oldest first ──▶ slot, when the queue is empty or at its bound

A job's *limit* is its latency target or most of its client's patience, whichever is less. Its
*allowance* is the time that its work is taken to need. Its *bound* is `late_factor` times its
target, or its client's patience if it has no target, over its class's slope. Jobs past their bound
get a tenth of the slot time while timely ones wait. When the queue is empty, an overdue job that
still has a chance goes before the oldest. Nothing is refused here.
"""

from math import exp, inf

from sojourn.runtime.job import Job
from sojourn.runtime.queues.base import Queue
from sojourn.runtime.timetable import Timetable

# Jobs set aside at one pop: about a millisecond's work. If more are overdue, one may be served.
_BATCH = 256
LAST_CHANCE = -1.0
"""An overdue job still has a chance if it can end in time at this caution: about one in six. Lower
would save a few more, and keep the oldest waiting for jobs that mostly end late anyway."""
PATIENCE_USED = 0.8
"""A job is overdue at this share of its client's patience. In overload most jobs start just before
they would be overdue, and their clients' clocks began before ours. Less gives up jobs sooner."""
LATE_SHARE = 0.1
"""More would shorten the longest waits of a lasting overload, and make more jobs late."""
TIMELY_TO_LATE = 1 / LATE_SHARE - 1
_UNLIKE = 1.5


def assumed_patience(usual: float, median: float, outlasted: float) -> float:
    """How long a route's clients are taken to wait, where its class's wait `usual`. 0 is for ever.

    The route's own figures are rougher, so they count only where they clearly differ: the age at
    which most of its clients leave, or 0, and an age that many of them have stayed to.
    """
    if usual / _UNLIKE < median < usual * _UNLIKE:
        return usual
    return median or (0.0 if outlasted > usual * _UNLIKE else usual)


class Deadlines:
    """Stands in front of a queue that already holds `queued` jobs, and is used in its place."""

    def __init__(self, queue: Queue, queued: int, late_factor: float) -> None:
        self.late_factor = late_factor
        self.overdue = Timetable()
        """By their bounds."""
        self._queue = queue
        self._queued = queued
        self._timely = Timetable()  # the queued jobs that have a limit, by when they are overdue
        self._chances = Timetable()  # the overdue jobs, those whose last chance is latest first
        self._debt = 0.0  # the timely work to start before a job past its bound may

    def push(self, job: Job) -> None:
        self._queue.push(job)
        self._queued += 1
        if (time := self.overdue_at(job)) < inf:
            self._timely.add(job, time)

    def pop(self, now: float) -> Job:
        self.review(now)
        # A job's time was worked out as it arrived, and the plan may have changed since.
        for left in range(_BATCH, -1, -1):
            if not self._queued or (self._debt <= 0 and self.overdue.next_time() <= now):
                break
            job = self._queue.pop(now)
            self._queued -= 1
            self._timely.discard(job)
            if not left or self.overdue_at(job) >= now:
                self._debt -= job.predicted
                return job
            self._set_aside(job)
        turn = self._debt <= 0 and self.overdue.next_time() <= now
        if not turn and self.last_chance() >= now:
            job = self._chances.pop()
            self._debt -= job.predicted
            self.overdue.discard(job)
        else:
            job = self.overdue.pop()
            self._chances.discard(job)
            self._debt = job.predicted * TIMELY_TO_LATE if turn else self._debt
        return job

    def remove(self, job: Job) -> None:
        if self.overdue.discard(job):
            self._chances.discard(job)
        else:
            self._timely.discard(job)
            self._queue.remove(job)
            self._queued -= 1

    def review(self, now: float) -> float:
        """Set aside what is overdue by now. Return when the next job will be."""
        timely = self._timely
        for _ in range(_BATCH):
            if (time := timely.next_time()) >= now:
                break
            job = timely.pop()
            self._queue.remove(job)
            self._queued -= 1
            self._set_aside(job)
        return time

    @property
    def owes_a_turn(self) -> bool:
        """Whether a job that is past its bound would go first."""
        return self._debt <= 0

    def last_chance(self) -> float:
        """The latest time at which any overdue job could start, and perhaps end in time."""
        return -self._chances.next_time()

    def _set_aside(self, job: Job) -> None:
        # With neither, it arrived under an earlier plan and takes its turn at once.
        factor = max(self.late_factor / self._queue.plan.class_slopes[job.cls], 1.0)
        self.overdue.add(job, job.arrival + factor * (job.within or self._patience(job)))
        self._chances.add(job, -self._latest_start(job, LAST_CHANCE, 1.0))

    def _patience(self, job: Job) -> float:
        plan = self._queue.plan
        usual = plan.patience_of(job.cls)
        if plan.patience and job.route is not None and job.route.patience is not None:
            return assumed_patience(usual, *job.route.patience)
        return usual

    def overdue_at(self, job: Job) -> float:
        return self._latest_start(job, self._queue.plan.caution, PATIENCE_USED)

    def _latest_start(self, job: Job, caution: float, share: float) -> float:
        limit = min(job.within or inf, share * (self._patience(job) or inf))
        if limit == inf or job.pauses:  # work that has begun is not thrown behind
            return inf
        # A quantile of a log-normal size whose mean is the prediction.
        allowance = job.predicted * exp(job.spread * (caution - job.spread / 2))
        return job.arrival + limit - allowance
