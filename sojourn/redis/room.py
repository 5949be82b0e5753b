"""A waiting room that can say who its leading waiters are.

Redis knows one rule: the largest slope × (now − origin) goes first. Every order is put in those
terms, so the scripts of any release hand out slots alike, whichever of them runs.

    a job that is           slope          origin
    under LTFS              its own        its arrival
    under boost             1              its arrival, less its offset
    overdue                 next to none   its bound, moved into the past
    overdue, with a chance  a little more  as far back as its last chance is ahead
    at its bound, in turn   above all      its bound
"""

from collections import defaultdict
from collections.abc import Iterator
from heapq import merge, nlargest
from itertools import islice
from math import inf
from operator import attrgetter
from typing import NamedTuple

from sojourn.runtime.deadlines import LATE_SHARE
from sojourn.runtime.job import Job
from sojourn.runtime.queues.lanes import Group, Lane, LaneQueue
from sojourn.runtime.room import WaitingRoom

__all__ = ["FIRST", "PAST", "BiddingRoom", "Line"]

# These bound a report, however long the queue is.
_LINES = 64
_LISTED = 16

_LAST, _CHANCE, FIRST = 2.0**-500, 2.0**-250, 2.0**500
# 34 years, which is beyond any bound, and leaves a time good to a microsecond.
PAST = 2.0**30


class Line(NamedTuple):
    """Waiters that have one slope, and leave in a fixed order."""

    slope: float
    waiting: int
    origins: list[float]
    """Of the first few. The last stands for those behind it."""


class BiddingRoom(WaitingRoom):
    """A bid's cost depends on the number of lanes, and not on how many jobs are in them."""

    lines_expire = inf
    """When time alone will make the last lines wrong."""
    _rests_until = -inf

    @property
    def strict(self) -> bool:
        return self.queue.strict

    def pop(self, now: float) -> Job:
        job = super().pop(now)
        self._rests_until = now + job.predicted / LATE_SHARE
        return job

    def lines(self, slots: int, now: float) -> list[Line]:
        """A member wins at most `slots` before it reports again, so no more are listed."""
        if changing_discipline := self.depth > len(self.queued):
            self.move_batch()
        next_overdue = self.review(now)
        listed = min(slots, _LISTED)
        overdue = [] if self.deadlines is None else self.deadlines.overdue.first(listed)
        bounds = [bound for bound, _ in overdue]
        turn = bounds[0] if bounds else inf
        if self.deadlines is not None and not self.deadlines.owes_a_turn:
            # A turn is earned by timely jobs. Where all are in other members, time must earn it.
            turn = max(turn, self._rests_until) if self.overdue == self.depth else inf
        chance = -inf if self.deadlines is None else self.deadlines.last_chance()
        next_change = min(next_overdue, *(time if time > now else inf for time in (turn, chance)))
        self.lines_expire = now if changing_discipline else next_change
        late = self._overdue_lines(bounds, int(turn <= now), chance, now)
        return [line for line in (*self._timely_lines(listed, now), *late) if line.waiting]

    def _timely_lines(self, listed: int, now: float) -> Iterator[Line]:
        if not isinstance(self.queue, LaneQueue):
            yield Line(1.0, self.depth, [job.arrival for job in islice(self, listed)])
            return
        groups: dict[Group, list[Lane]] = defaultdict(list)
        for lane in filter(None, self.queue.lanes.values()):
            groups[lane.group].append(lane)
        leading = list(groups)
        if len(leading) > _LINES:
            leading = nlargest(_LINES, leading, key=lambda group: self._priority(group, now))
        for group in leading:
            (slope, offset), lanes = self._terms(group), groups[group]
            jobs = islice(merge(*lanes, key=attrgetter("seq")), listed)
            yield Line(slope, sum(map(len, lanes)), [job.arrival - offset for job in jobs])

    def _overdue_lines(
        self, bounds: list[float], turns: int, chance: float, now: float
    ) -> Iterator[Line]:
        yield Line(FIRST, turns, bounds[:turns])
        rest = self.overdue - turns
        if rest and now < chance < inf:
            rest -= 1
            yield Line(_CHANCE, 1, [now - (chance - now)])
        ahead = bounds[turns:][:rest] or [now]
        yield Line(_LAST, rest, [bound - PAST for bound in ahead])

    def _terms(self, group: Group) -> tuple[float, float]:
        """Its slope and its offset."""
        return (1.0, group.key) if "offsets" in self.queue.reads else (group.key, 0.0)

    def _priority(self, group: Group, now: float) -> float:
        slope, offset = self._terms(group)
        return slope if self.strict else slope * (now - group.head.arrival + offset)
