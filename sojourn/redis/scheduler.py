"""A scheduler whose slots come from an account."""

import threading
from collections import deque
from collections.abc import Callable
from typing import cast

from sojourn.redis.account import Account
from sojourn.redis.peers import Peers
from sojourn.redis.room import BiddingRoom
from sojourn.runtime.accounts import Kind
from sojourn.runtime.job import Job, Outcome
from sojourn.runtime.plan import Plan
from sojourn.runtime.scheduler import Scheduler
from sojourn.runtime.shares import Shares

__all__ = ["SharedScheduler"]


class SharedScheduler(Scheduler):
    """Even a job that will find a free slot waits here, for one round trip.

    The threads that talk to Redis read it under `lock`, which they never hold during I/O. So
    leases are renewed even while the event loop is busy.
    """

    room_type = BiddingRoom

    def __init__(
        self, slots: int, plan: Plan, max_queue: int, on_end: Callable[[Job, float], None]
    ) -> None:
        def ended(job: Job, now: float) -> None:
            self._count_withheld(now)  # a slot that a job leaves goes back to the pool
            self._changed()
            on_end(job, now)

        super().__init__(slots, plan, max_queue, ended)
        self.lock = threading.RLock()
        self.answered = 0
        """The `seq` of the last job that Redis has had a chance to give a slot."""
        self.drain_time = 0.0
        """Predicted seconds of work waiting in the whole pool, for each slot."""
        self.provisional: deque[tuple[Job, Outcome]] = deque()
        """Jobs that may not queue, and why. They stay until Redis says whether a slot is free."""

    def empty(self, shares: Shares) -> None:
        super().empty(shares)
        self.peers = Peers(shares)

    @property
    def part(self) -> float:
        if self.account.alone:
            return max(self.account.share, 1)
        return self.peers.slots * self.peers.fraction or self.slots

    @property
    def room(self) -> BiddingRoom:
        """Where jobs wait unless they are apart."""
        return cast(BiddingRoom, self.shares.room)

    def attach(self, account: Account, changed: Callable[[], None], timeout: float) -> None:
        """`changed` is called when Redis should be told, which takes at most `timeout`."""
        self.account, self._changed, self._timeout = account, changed, timeout

    def disown(self) -> None:
        """In a forked child, forget the parent's jobs, and a lock that a thread may have held."""
        for job in (*self.running, *self.waiting_jobs()):
            job.state, job.outcome = "ended", "cancelled"
        rules = self.shares.fairness.rules
        self.empty(Shares(BiddingRoom(self.plan, self.room.late_factor)))
        self.shares.configure(rules, ())
        self.lock = threading.RLock()
        self.provisional.clear()

    def retry_after(self) -> float:
        if self.account.alone:
            return max(self.shares.backlog, 0.0) / max(self.account.share, 1)
        return max(super().retry_after(), self.drain_time)

    def admit(self, job: Job, now: float) -> bool:
        with self.lock:
            self._count_withheld(now)
            self._changed()
            return super().admit(job, now)

    def make_room(self, job: Job, now: float) -> Job | None:
        if not self.account.alone and len(self.provisional) < self.slots - len(self.running):
            if job.timeout_at <= now:
                job.timeout_at = now + self._timeout
                self.provisional.append((job, "timeout"))
                return None
            if self.waiting >= self.max_queue:
                self.provisional.append((job, "queue_full"))
                return None
        return super().make_room(job, now)

    def start(self, job: Job, now: float) -> None:
        if not self.dry_run:
            self.account.spend()
        if any(account.kind is Kind.LONG for account in job.groups):
            self.peers.took_long_turn()
        super().start(job, now)

    def finish(self, job: Job, now: float, outcome: Outcome) -> None:
        with self.lock:
            super().finish(job, now, outcome)

    def refuse(self, job: Job, now: float, reason: Outcome) -> None:
        with self.lock:
            super().refuse(job, now, reason)

    def grant(self, now: float, awake: Job | None = None) -> None:
        with self.lock:
            self._count_withheld(now)
            super().grant(now, awake)
            if not self.account.alone and self.account.spare(len(self.running), now) > 0:
                self._changed()  # the jobs that these were for have gone, or may not start
            if self.provisional and not self.granting:
                self._refuse_provisional(now)

    def _count_withheld(self, now: float) -> None:
        running = len(self.running)
        self.withheld = max(self.slots - running - self.account.spare(running, now), 0)

    def _refuse_provisional(self, now: float) -> None:
        """Refuse those that turned out to have no slot."""
        provisional = self.provisional
        while provisional and (self.account.alone or provisional[0][0].seq <= self.answered):
            job, reason = provisional.popleft()
            later = sum(other.state == "waiting" for other, _ in provisional)
            if reason == "timeout":
                self.refuse(job, now, reason)
            elif self.waiting - later > self.max_queue:
                displaced = self.shares.victim(job, now)
                self.refuse(displaced or job, now, "shed" if displaced else reason)
