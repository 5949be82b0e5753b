"""Hands out slots. It does no I/O and reads no clock, so replay runs the very code that serves."""

from collections.abc import Callable, Iterator
from math import inf
from typing import ClassVar

from sojourn.errors import Overloaded
from sojourn.runtime.job import Job, Outcome
from sojourn.runtime.plan import Plan
from sojourn.runtime.room import WaitingRoom
from sojourn.runtime.shares import Shares

_LEAST_DELAY = 0.1


class Scheduler:
    """Takes each job from "new" to "ended", and tells `on_end` of it exactly once."""

    room_type: ClassVar[type[WaitingRoom]] = WaitingRoom

    def __init__(
        self, slots: int, plan: Plan, max_queue: int, on_end: Callable[[Job, float], None]
    ) -> None:
        self.withheld = 0
        """Slots that it may not use for now, as they are shared with other processes."""
        self.max_queue = max_queue
        self.quantum = 0.0
        """A turn on a slot lasts at least this long."""
        self.closed = False
        self.dry_run = False
        """Whether every job starts at once. `grant` must follow a change."""
        self.admitted = 0
        """The `seq` of the last job to arrive."""
        self.on_review: Callable[[float, Job], None] = self.review
        """Called now and then, with the job that arrives or ends. It must call `review`."""
        self.call_later: Callable[[float, Callable[[float], None]], None] | None = None
        """Has a function called with the time, after so many seconds."""
        self._on_end = on_end
        self._slots = slots
        self._recheck_at = -inf
        self.empty(Shares(self.room_type(plan)))

    def empty(self, shares: Shares) -> None:
        """Start over with no jobs."""
        self.shares, self._waiting = shares, shares.jobs
        self._running: dict[Job, None] = {}
        self.running = self._running.keys()
        self.granting = False
        shares.resize(self._slots)

    @property
    def slots(self) -> int:
        return self._slots

    @slots.setter
    def slots(self, slots: int) -> None:
        if slots != self._slots:
            self._slots = slots
            self.shares.resize(slots)

    @property
    def part(self) -> float:
        """The slots that it can count on, which are fewer where they are shared."""
        return self._slots

    @property
    def plan(self) -> Plan:
        return self.shares.room.queue.plan

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def waiting_jobs(self) -> Iterator[Job]:
        """Oldest first. One that has paused counts from its pause."""
        return iter(self._waiting)

    @property
    def idle(self) -> bool:
        return not self._running and not self._waiting

    def retry_after(self) -> float:
        """Predicted seconds until the jobs now waiting have all started."""
        return max(self.shares.backlog, 0.0) / self._slots

    def admit(self, job: Job, now: float) -> bool:
        """Start `job` and return True, queue it and return False, or raise Overloaded."""
        job.arrival = now - job.head_start
        job.seq = self.admitted = self.admitted + 1
        if self.closed:
            raise self._turn_away(job, now, "closed")
        shares, busy = self.shares, len(self._running) + self.withheld
        if now >= shares.review_at and (now >= shares.calm_until or 2 * busy >= self._slots):
            self.on_review(now, job)
        plain = shares.arrive(job)
        free = busy < self._slots
        if not (plain and free) or self._waiting:
            if (
                plain
                and not (free or self.dry_run)
                and shares.join_loosely(job, now, self.max_queue)
            ):
                return False
            shares.enrol(job)
            if not (self.dry_run or (free and self._may_pass(job, now))):
                displaced = self.make_room(job, now)
                job.state = "waiting"
                shares.push(job)
                if displaced is not None:
                    self.refuse(displaced, now, "shed")
                return False
        job.started = now
        self.start(job, now)
        return True

    def make_room(self, job: Job, now: float) -> Job | None:
        """Raise Overloaded if `job` may not wait. Return the job to shed for it, if any."""
        if job.timeout_at <= now:
            raise self._turn_away(job, now, "timeout")
        if self.shares.has_caps and (reason := self.shares.over_cap(job)):
            raise self._turn_away(job, now, reason)
        if len(self._waiting) < self.max_queue:
            return None
        if (displaced := self.shares.victim(job, now)) is None:
            raise self._turn_away(job, now, "queue_full")
        return displaced

    def finish(self, job: Job, now: float, outcome: Outcome) -> None:
        """End `job` wherever it is. Ending it twice does nothing."""
        if job.state == "running":
            del self._running[job]
            turn = now - job.resumed
            job.attained += turn
            if job.groups or self.shares.metered:
                self.shares.stopped(job, turn, now)
            job.state, job.outcome = "ended", outcome
            self._on_end(job, now)
            if self._waiting:
                if now >= self.shares.review_at:
                    self.on_review(now, job)
                self.grant(now)
        elif job.state == "waiting":
            self.shares.remove(job)
            self._end(job, now, outcome if job.pauses else "abandoned")

    def refuse(self, job: Job, now: float, reason: Outcome) -> None:
        """Refuse `job` and wake it, unless it has already started."""
        if job.state == "waiting" and not job.pauses:
            self.shares.remove(job)
            self._end(job, now, reason)
            job.wake()

    def checkpoint(self, job: Job, now: float) -> bool:
        """Offer the slot of a running job. Return True if it keeps it, else it must wait."""
        if job.state != "running" or now - job.resumed < self.quantum:
            return job.state != "waiting"
        job.pauses += 1
        queue = self.shares.room.queue
        contested = self._waiting or len(self._running) > self._slots
        # A metered queue hears of every turn, or a job would be in debt for the time it ran alone.
        if self.dry_run or not queue.preemptive or not (contested or queue.metered):
            return True
        del self._running[job]
        turn = now - job.resumed
        job.attained += turn
        if job.groups or queue.metered:
            self.shares.stopped(job, turn, now)
        job.timeout_at = inf
        job.state = "waiting"
        self.shares.push(job)
        self.grant(now, awake=job)
        return job in self._running

    def review(self, now: float, _: Job | None = None) -> None:
        """Have the shares and the reserve follow what has happened."""
        self.shares.review(self.running, self.part, now)

    def grant(self, now: float, awake: Job | None = None) -> None:
        """Fill the free slots from the queue."""
        # A woken job may finish on the spot. The outer loop then refills its slot, so the
        # stack stays flat however many do.
        if self.granting:
            return
        self.granting = True
        try:
            while self._waiting:
                if self.dry_run:
                    self.shares.remove(job := next(iter(self._waiting)))
                elif len(self._running) + self.withheld >= self._slots:
                    break
                elif (chosen := self.shares.pop(now)) is None:
                    self._leave_idle(now)
                    break
                else:
                    job = chosen
                if job.timeout_at < now and not self.dry_run:  # its timer is late
                    self._end(job, now, "timeout")
                else:
                    if not job.pauses:
                        job.started = now
                    self.start(job, now)
                if job is not awake:
                    job.wake()
        finally:
            self.granting = False

    def start(self, job: Job, now: float) -> None:
        job.state = "running"
        job.resumed = now
        self._running[job] = None
        if job.groups or self.shares.metered:
            self.shares.started(job, now)

    def _may_pass(self, job: Job, now: float) -> bool:
        """Whether an arrival may take a free slot: it may start, and no waiting job may."""
        if self._waiting:
            if self.granting:
                return False
            self.grant(now)
        if len(self._running) + self.withheld >= self._slots:
            return False
        if self.shares.may_start(job):
            return True
        self._leave_idle(now)
        return False

    def _leave_idle(self, now: float) -> None:
        """If short jobs stop coming, no event would show that their reserve is no longer needed."""
        if now >= self._recheck_at and self.call_later and self.shares.has_long_jobs:
            delay = max(self.shares.demand.horizon, _LEAST_DELAY)
            self._recheck_at = now + 2 * delay  # in case the call is lost
            self.call_later(delay, self._recheck)

    def _recheck(self, now: float) -> None:
        self._recheck_at = -inf
        if self._waiting:
            self.on_review(now, next(iter(self._waiting)))
            self.grant(now)

    def _end(self, job: Job, now: float, outcome: Outcome) -> None:
        if outcome in ("timeout", "queue_full") and self.shares.at_flow_cap(job):
            outcome = "over_cap"
        job.state, job.outcome = "ended", outcome
        self._on_end(job, now)

    def _turn_away(self, job: Job, now: float, reason: Outcome) -> Overloaded:
        self._end(job, now, reason)
        return Overloaded(job.outcome, self.retry_after())
