"""How many jobs a member may start. It does no I/O and reads no clock."""

from math import inf
from typing import Literal

from sojourn.redis.messages import Reply

__all__ = ["Account"]

# Each loss of Redis idles slots for a lease, so one that keeps coming back and failing would stop
# all work. Once it has failed within this many seconds of its return, it must answer for as long
# before it is relied on again. Longer rides out slower flapping, but delays the shared order.
_TRIAL = 1.0

State = Literal["new", "sharing", "alone", "returned", "on trial"]
Event = Literal["ready", "not ready", "lost", "lasted"]
# Redis answers "ready", or "not ready" while it awaits a member, or is "lost". It has "lasted" once
# it has answered for `_TRIAL`. An event that is not listed leaves the state as it is.
_TRANSITIONS: dict[State, dict[Event, State]] = {
    "new": {"ready": "sharing", "lost": "alone"},
    "sharing": {"not ready": "alone", "lost": "alone"},
    "alone": {"ready": "returned"},
    "returned": {"not ready": "on trial", "lost": "on trial", "lasted": "sharing"},
    "on trial": {"lasted": "alone"},
}


class Account:
    """Spends the slots that Redis grants or, when `alone`, keeps within a share of the pool."""

    def __init__(self, lease: float, fixed_share: int | None) -> None:
        self.state: State = "new"
        self.alone = False
        """Whether the state is one in which it does not rely on Redis."""
        self.session = 0
        self.used = 0
        self._lease = lease
        self._fixed_share = fixed_share
        self._told_share: int | None = None
        self._granted = 0
        self._good_until = -inf
        # Redis counts at least `_granted + _surplus` slots as this member's.
        self._surplus = 0
        self._kept = 0
        self._settled_at = -inf
        self._has_peers = False
        self._returned_at = -inf
        self._trial_ends = inf

    @property
    def share(self) -> int:
        if self._fixed_share is not None:
            return self._fixed_share
        # One that has never seen the pool cannot know its part, and takes the least that serves.
        return int(self.alone) if self._told_share is None else self._told_share

    def spare(self, running: int, now: float) -> int:
        """How many jobs may start now."""
        if not self.alone:
            # A process that was suspended may wake with grants that have since gone to others.
            return self._granted - self.used if now < self._good_until else 0
        # Others may be above their shares when Redis goes. They get a lease to come down, and
        # until then this member reuses only slots that were its own.
        return (self.share if now >= self._settled_at else min(self.share, self._kept)) - running

    def next_change(self, now: float) -> float:
        """While it is `alone`: when it may next start more jobs, or rely on Redis again."""
        moments = (self._settled_at, self._trial_ends)
        return min((moment for moment in moments if moment > now), default=inf)

    def spend(self) -> None:
        if not self.alone:
            self.used += 1

    def declare(self, running: int, waiting: int) -> int:
        """Let go of the grants that no job needs, and return the slots to report as held."""
        self.used = max(self.used, self._granted - (0 if self.alone else waiting))
        self._surplus = running - self.used
        # Alone, it may start more before the reply comes.
        return max(running, self.share) if self.alone else running

    def receive(self, session: int, granted: int) -> None:
        """`granted` is a running total, so hearing it twice or out of order does no harm."""
        if session == self.session and granted > self._granted:
            self._granted = granted

    def settle(self, reply: Reply, sent: float, now: float) -> None:
        self._good_until = sent + self._lease
        self.receive(self.session, reply.granted)
        self._has_peers = len(reply.peers) > 1
        self._trial_ends = min(self._trial_ends, now + _TRIAL)
        if reply.ready and self.state == "on trial" and now >= self._trial_ends:
            self._meet("lasted", now)
        self._meet("ready" if reply.ready else "not ready", now)
        if reply.ready:
            # On trial, the others may be using every slot that it has not declared.
            self._told_share = min(self.share, reply.share) if self.alone else reply.share

    def lose(self, now: float) -> None:
        """Redis is out of reach, or has refused a report."""
        self._meet("lost", now)
        self._trial_ends = inf
        self.session += 1

    def _meet(self, event: Event, now: float) -> None:
        if self.state == "returned" and now >= self._returned_at + _TRIAL:
            self.state = _TRANSITIONS[self.state]["lasted"]
        self.state = _TRANSITIONS[self.state].get(event, self.state)
        was_alone, self.alone = self.alone, self.state in ("alone", "on trial")
        if was_alone and not self.alone:
            self._returned_at = now
        elif self.alone and not was_alone:
            leased = now < self._good_until
            self._kept = self._granted + self._surplus if leased else 0
            others_may_hold = self._told_share is not None and (self._has_peers or not leased)
            self._settled_at = now + self._lease if others_may_hold else -inf
