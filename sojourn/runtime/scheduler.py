"""Hands out slots. It does no I/O and reads no clock, so replay runs the very code that serves."""

from collections.abc import Callable, Iterator, Sequence
from math import inf
from typing import ClassVar

from sojourn.errors import Overloaded
from sojourn.runtime.job import Job, Outcome
from sojourn.runtime.plan import Plan
from sojourn.runtime.room import WaitingRoom


class Scheduler:
    """Takes each job from "new" to "ended", and tells `on_end` of it exactly once."""

    room_type: ClassVar[type[WaitingRoom]] = WaitingRoom

    def __init__(
        self, slots: int, plan: Plan, max_queue: int, on_end: Callable[[Job, float], None]
    ) -> None:
        self.slots = slots
        self.withheld = 0
        """Slots that it may not use for now, as they are shared with other processes."""
        self.max_queue = max_queue
        self.importance: Sequence[float] = (1.0,)
        """By named class. A full queue sheds from the least important."""
        self.quantum = 0.0
        """A turn on a slot lasts at least this long."""
        self.room = self.room_type(plan)
        self.running: dict[Job, None] = {}
        self.closed = False
        self._on_end = on_end
        self.admitted = 0
        """The `seq` of the last job to arrive."""
        self.granting = False

    @property
    def plan(self) -> Plan:
        return self.room.queue.plan

    @property
    def waiting(self) -> int:
        return self.room.depth

    def waiting_jobs(self) -> Iterator[Job]:
        """Oldest first."""
        return iter(self.room)

    @property
    def idle(self) -> bool:
        return not self.running and not self.room.depth

    def retry_after(self) -> float:
        """Predicted seconds until the jobs now waiting have all started."""
        return max(self.room.backlog, 0.0) / self.slots

    def admit(self, job: Job, now: float) -> bool:
        """Start `job` and return True, queue it and return False, or raise Overloaded."""
        job.arrival = now - job.head_start
        job.seq = self.admitted = self.admitted + 1
        if self.closed:
            raise self._turn_away(job, now, "closed")
        if len(self.running) + self.withheld < self.slots and not self.room.depth:
            job.started = now
            self.start(job, now)
            return True
        displaced = self.make_room(job, now)
        job.state = "waiting"
        self.room.push(job)
        if displaced is not None:
            self.refuse(displaced, now, "shed")
        return False

    def make_room(self, job: Job, now: float) -> Job | None:
        """Raise Overloaded if `job` may not wait. Return the job to shed for it, if any."""
        if job.timeout_at <= now:
            raise self._turn_away(job, now, "timeout")
        if self.room.depth < self.max_queue:
            return None
        if (displaced := self.less_important_than(job)) is None:
            raise self._turn_away(job, now, "queue_full")
        return displaced

    def finish(self, job: Job, now: float, outcome: Outcome) -> None:
        """End `job` wherever it is. Ending it twice does nothing."""
        if job.state == "running":
            self._stop(job, now)
            self._end(job, now, outcome)
            if self.room.depth:
                self.grant(now)
        elif job.state == "waiting":
            self.room.remove(job)
            self._end(job, now, outcome if job.pauses else "abandoned")

    def refuse(self, job: Job, now: float, reason: Outcome) -> None:
        """Refuse `job` and wake it, unless it has already started."""
        if job.state == "waiting" and not job.pauses:
            self.room.remove(job)
            self._end(job, now, reason)
            job.wake()

    def checkpoint(self, job: Job, now: float) -> bool:
        """Offer the slot of a running job. Return True if it keeps it, else it must wait."""
        if job.state != "running" or now - job.resumed < self.quantum:
            return job.state != "waiting"
        job.pauses += 1
        room = self.room
        contested = room.depth or len(self.running) > self.slots
        # A metered queue hears of every turn, or a job would be in debt for the time it ran alone.
        if not room.queue.preemptive or not (contested or room.queue.metered):
            return True
        self._stop(job, now)
        job.timeout_at = inf
        job.state = "waiting"
        room.push(job)
        self.grant(now, awake=job)
        return job in self.running

    def grant(self, now: float, awake: Job | None = None) -> None:
        """Fill the free slots from the queue."""
        # A woken job may finish on the spot. The outer loop then refills its slot, so the
        # stack stays flat however many do.
        if self.granting:
            return
        self.granting = True
        try:
            while self.room.depth and len(self.running) + self.withheld < self.slots:
                job = self.room.pop(now)
                if job.timeout_at < now:  # its timer is late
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
        self.running[job] = None
        if self.room.queue.metered:
            self.room.queue.started(job, now)

    def _stop(self, job: Job, now: float) -> None:
        del self.running[job]
        turn = now - job.resumed
        job.attained += turn
        if self.room.queue.metered:
            self.room.queue.stopped(job, turn, now)

    def _end(self, job: Job, now: float, outcome: Outcome) -> None:
        job.state = "ended"
        job.outcome = outcome
        self._on_end(job, now)

    def _turn_away(self, job: Job, now: float, reason: Outcome) -> Overloaded:
        self._end(job, now, reason)
        return Overloaded(reason, self.retry_after())

    def less_important_than(self, job: Job) -> Job | None:
        importance = self.importance
        below = [cls for cls, value in enumerate(importance) if value < importance[job.cls]]
        for cls in sorted(below, key=importance.__getitem__):
            if newest := self.room.newest(cls):
                return newest
        return None
