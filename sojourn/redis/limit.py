"""The search for a pool's limit. One member makes it, and the others ask for what it has found."""

from sojourn.controllers.limit import LimitFinder
from sojourn.redis.messages import Reply
from sojourn.redis.scheduler import SharedScheduler
from sojourn.runtime.job import Job

__all__ = ["SharedFinder"]


class SharedFinder(LimitFinder):
    """Its own jobs stand for everyone's times, and Redis tells it how many run and wait."""

    _scheduler: SharedScheduler
    leads = False
    _reply: Reply

    def hear(self, reply: Reply, now: float) -> None:
        """Call it under the scheduler's lock."""
        self._reply = reply
        if reply.found and not (self.leads and reply.finds):
            self._move(reply.found, now, "", full=self._waiting())
            self.reason = reply.reason
        self.leads = reply.finds

    def waits(self, now: float) -> None:
        with self._scheduler.lock:
            if self.leads and not self._scheduler.account.alone:
                super().waits(now)

    def ended(self, job: Job, seconds: float, now: float, *, ok: bool) -> None:
        with self._scheduler.lock:
            if self.leads and not self._scheduler.account.alone:
                super().ended(job, seconds, now, ok=ok)
            else:
                self._stuck.discard(job)

    def _running(self) -> int:
        return max(self._reply.taken - len(self._stuck), 1)

    def _waiting(self) -> bool:
        return self._reply.backlog > 0 and self._reply.taken >= self._reply.limit
