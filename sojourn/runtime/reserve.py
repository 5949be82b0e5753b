"""Keeps very long jobs from taking the slots that short ones need.

No order can do that: whenever no short job waits, a long one takes the free slot, and soon they
have them all. So long jobs start only while they hold fewer than slots − a − √a, where a is the
slots that much shorter jobs ask for. Demoulin et al., "When Idling is Ideal".
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from math import floor, inf, log2, sqrt
from statistics import median
from typing import NamedTuple
from zlib import crc32

from sojourn.runtime.accounts import Account, Accounts, Kind
from sojourn.runtime.demand import Demand
from sojourn.runtime.job import Job

STUCK = 8.0
"""A running job is stuck at this many times its prediction. Fewer takes a heavy tail for one."""
_OVERRUN, _OVERRUNS = 3.0, 3
"""So many jobs in a row at so many times their prediction are believed before the predictor is."""
_MOST_AGES = 4
"""More would take a route that has slowed for one of another length than it turns out to be."""
_LONG = 8.0
"""A job is long at this many typical jobs × √slots. Slots full of such jobs come free too seldom to
take up a swing in the short ones, which is about √slots."""
_PAUSE = 0.05
"""But not under this many seconds, which a pause of the whole process can add to any job."""
_SHORTER = 8.0
"""Slots are kept for routes whose jobs are this many times shorter than the least of a length."""
_VERY = 4
"""From this many lengths above the least that is long, a slot is kept for even a rare short job."""
_LEAST_SHARE, _WHILE_SLOWED = 0.25, 0.125
"""Of the slots, which long jobs may always have; and while they are a route's that has slowed. That
is enough to see its recovery."""


class Stuck(NamedTuple):
    """A route's stuck jobs."""

    jobs: int = 0
    ages: float = 0.0
    done: int = 0
    """Its jobs that have ended as predicted since the first of these came."""


class Elsewhere(NamedTuple):
    """Where processes share their slots: the pool's figures, and the others' jobs."""

    slots: float = 0
    typical: float = 0.0
    short: Sequence[tuple[float, float]] = ()
    running: Mapping[int, int] = {}
    """Long jobs, by length."""
    ahead: int = 0
    """Processes whose turn to start one comes first."""
    stuck: Mapping[int, Stuck] = {}
    """As `Reserve.stuck`."""


def age_of(job: Job, now: float) -> float:
    """A running job's seconds on a slot."""
    return job.attained + now - job.resumed


def learn(route: Account, predicted: float, seconds: float, *, complete: bool) -> None:
    """Take a job of `route` that ended."""
    overran = seconds > _OVERRUN * predicted
    if overran or (complete and route.need and len(route.overruns) >= _OVERRUNS):
        # Once it has slowed, its own times stand until the predictor has caught up with them.
        route.overruns = (*route.overruns[-4:], seconds)
        if not overran and median(route.overruns) < predicted:
            route.overruns = ()
    elif complete:
        route.overruns = ()
    route.done += complete and not overran and not route.overruns


class Reserve:
    """Long jobs have an account for each *length*, from one power of two to the next."""

    def __init__(self, demand: Demand, routes: Accounts) -> None:
        self._demand, self._routes = demand, routes
        self.long_from = inf
        """The seconds of work from which a job is long."""
        self.lengths: dict[int, Account] = {}
        self._limits: dict[Account, tuple[float, int]] = {}  # each with its length
        self.reached_at: dict[Account, float] = {}
        """The tick at which each was last found at its limit."""
        self.elsewhere = Elsewhere()
        self.stuck: dict[int, Stuck] = {}
        """By a checksum of the route's name, which is the same in every process."""
        self._slots = 1.0
        self._short: list[tuple[float, float]] | None = None  # routes' sizes and slots asked for
        self.slowed: set[Account] = set()
        """The routes that have a `need`."""

    def length_of(self, seconds: float) -> Account:
        length = floor(log2(seconds))
        if length not in self.lengths:
            self.lengths[length] = Account(Kind.LONG, tick=self._demand.tick)
        return self.lengths[length]

    def longer_of(self, account: Account, other: Account) -> Account:
        lengths = {each: key for key, each in self.lengths.items()}
        return max(account, other, key=lengths.__getitem__)

    def is_reached(self, account: Account) -> bool:
        """Whether jobs about as long, or longer, hold as many slots as they may."""
        if account not in self._limits:
            length = next(key for key, each in self.lengths.items() if each is account)
            self._limits[account] = self._limit(length), length
        limit, length = self._limits[account]
        held = sum(each.running for key, each in self.lengths.items() if key > length - 4)
        held += sum(jobs for key, jobs in self.elsewhere.running.items() if key > length - 4)
        if held + self.elsewhere.ahead < limit:
            return False
        self.reached_at[account] = self._demand.tick
        return True

    def renew(self, slots: float, *, on: bool) -> None:
        """Work the limits out afresh, when they are next needed."""
        slots, typical = (
            self.elsewhere.slots or slots,
            self.elsewhere.typical or self._demand.typical,
        )
        self._slots, self._short = slots, None
        self._limits.clear()
        self.long_from = max(_LONG * typical * sqrt(max(slots, 4)), _PAUSE) if on else inf

    def find_stuck(self, running: Collection[Job], now: float) -> list[Account]:
        """Set each route's `need`, and return those whose jobs have become twice as long."""
        stuck: dict[Account, list[Job]] = defaultdict(list)
        others, found = self.elsewhere.stuck, {}
        for job in running:
            late = job.attained + now - job.resumed > _OVERRUN * job.predicted
            if late or job.route.overruns or (others and _checksum(job.route) in others):
                stuck[job.route].append(job)
        slowed, longer = set(), []
        for route in (*stuck, *self.slowed.difference(stuck)):
            own = _stuck(route, stuck.get(route, ()), now)
            if own.jobs:
                found[_checksum(route)] = own
            need = _need(route, own, others.get(_checksum(route), Stuck()), self.long_from)
            if _all_overrun(route, stuck.get(route, ()), now):
                need = max(need, 1.5 * self.long_from if self.long_from < inf else 0.0)
            if need and (not route.need or floor(log2(need)) > floor(log2(route.need))):
                longer.append(route)
            route.need = need
            route.fade(self._demand.tick)
            if need and (route.arrivals > 0.01 or route in stuck):
                slowed.add(route)
            else:
                route.need = 0.0
        self.slowed, self.stuck = slowed, found
        return longer

    def _limit(self, length: int) -> float:
        demand, slots = self._demand, self._slots
        if self._short is None:
            self._short = [
                (route.size, many * route.asked / demand.span)
                for route, many in demand.sample(self._routes)
                if route.arrivals > 0.01
            ]
            self._short += self.elsewhere.short
        asked = sum(busy for size, busy in self._short if size * _SHORTER < 2.0**length)
        kept = asked + sqrt(asked)
        if asked and 2.0 ** (length - _VERY) > self.long_from:
            kept = max(kept, 1.0)
        if any(route.need >= 2.0**length for route in self.slowed):
            least = _WHILE_SLOWED * slots
        else:  # long jobs too need more than their mean, if all the work fits
            own = sum(demand.of(each) for key, each in self.lengths.items() if key > length - 4)
            fits = asked + own < slots
            least = max(_LEAST_SHARE * slots, min(own + sqrt(own), slots - max(asked, 1)) * fits)
        return max(slots - kept, least) if kept >= 1 else inf


def _checksum(route: Account) -> int:
    return crc32(route.name.encode(errors="replace"))


def _stuck(route: Account, running: Collection[Job], now: float) -> Stuck:
    jobs = [job for job in running if age_of(job, now) > STUCK * job.predicted]
    done = route.done - min((job.done_before for job in jobs), default=route.done)
    return Stuck(len(jobs), sum(age_of(job, now) for job in jobs), done)


def _all_overrun(route: Account, running: Collection[Job], now: float) -> bool:
    """Whether several of its jobs overrun, and none has ended since. That shows sooner."""
    jobs = [job for job in running if age_of(job, now) > _OVERRUN * job.predicted]
    return len(jobs) >= _OVERRUNS and 0 < route.done == min(job.done_before for job in jobs)


def _need(route: Account, own: Stuck, others: Stuck, long_from: float) -> float:
    """Stuck jobs that have not ended are taken to need the sum of their ages, or of a few.

    That is so only if fewer have ended as predicted since they began, or else they are the tail of
    a healthy route.
    """
    need = median(route.overruns) if len(route.overruns) >= _OVERRUNS else 0.0
    if own.jobs + others.jobs > max(own.done + others.done, 1):
        ages = own.ages + others.ages
        most = _MOST_AGES * max(ages / (own.jobs + others.jobs), long_from)
        return max(need, min(ages, most))
    return need
