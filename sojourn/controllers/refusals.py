"""Decides which of a service's refusals mean that it has too many jobs at once."""

from sojourn.runtime.job import Job

_TOLERATED = 0.01
"""The share of jobs that may be refused with no effect, and so what a hard cap goes on refusing."""
_STRIKES, _ALIKE = 3, 8
"""So many refusals at a concurrency that has just worked, or in a row of one route or tenant while
others are served, are not for want of room."""
_SILENCE = 8
"""Nor are they when, for so many typical jobs' time, none at all is served."""
_EXCUSES = (8, 512)
"""The least and most rounds for which refusals are then excused."""


class Refusals:
    """A refusal lowers the limit to the other jobs in flight. Under a cap, that ends the refusals.

    If they go on, something else causes them, such as a quota. The cut is then taken back, and they
    are excused for a time that doubles on each repeat.
    """

    def __init__(self) -> None:
        self._before = 0
        """The jobs in flight at the first refusal of this spell, or 0 outside one."""
        self._credit = self._since = 0.0
        self._excused, self._excuse = 0, _EXCUSES[0]
        self._count = self._strikes = self._quiet = self._limit = self._floor = 0
        self._balance = 0
        """The jobs served less those refused, lately."""
        self._worked = False
        """Whether a job that started after `_since` has been served."""
        self._culprits: set[tuple[str, object]] = set()

    def accepted(self, job: Job, limit: int) -> int:
        """Take a job that ended well, and return what the limit should be."""
        self._credit = min(self._credit + _TOLERATED, 1 + _TOLERATED * limit)
        self._balance += 1
        if self._before and job.started >= self._since:
            self._worked = True
            if self._count >= _ALIKE and self._culprits - _groups(job):
                return self._pardon(limit)
        return limit

    def refused(self, job: Job, now: float, running: int, limit: int, typical: float) -> int:
        """Take a job that was refused, and return what the limit should be."""
        self._quiet = 0
        if self._excused:
            return limit
        if not self._before and self._credit >= 1:
            self._credit -= 1
            return limit
        if not self._before:
            self._before, self._culprits, self._count, self._strikes = running, _groups(job), 0, 0
            self._limit, self._worked = 0, False
        if self._worked or limit > self._limit:
            # A cap refuses at once after a rise, and refuses most calls while far above it.
            if not self._worked:
                self._strikes = max(self._strikes - 1, 0)
            elif self._balance > 0 or limit == 1:
                self._strikes += 1
            self._floor = max(min(running, limit) // 2, 1 if self._worked else 2)
            self._since, self._worked, self._balance = now, False, 0
            if self._strikes >= _STRIKES:
                return self._pardon(limit)
        elif typical and now - self._since > _SILENCE * typical:
            return self._pardon(limit)
        self._count, self._balance = self._count + 1, self._balance - 1
        self._culprits &= _groups(job)
        self._limit = min(max(running - 1, self._floor), limit)
        return self._limit

    def end_round(self, now: float) -> bool:
        """Return whether the limit may rise."""
        self._since, self._worked = now, False
        self._excused, self._quiet = max(self._excused - 1, 0), self._quiet + 1
        if self._quiet > _EXCUSES[0]:
            self._before, self._excuse = 0, _EXCUSES[0]
        return not self._before or self._quiet > 1

    def _pardon(self, limit: int) -> int:
        self._excused, self._excuse = self._excuse, min(2 * self._excuse, _EXCUSES[1])
        before, self._before = self._before, 0
        return max(before, limit + 1)


def _groups(job: Job) -> set[tuple[str, object]]:
    return {("route", job.route), ("tenant", job.flow)}
