"""Who waits apart from the rest, who may not start, and who goes first."""

from itertools import islice
from math import inf, log
from typing import Literal

from sojourn.runtime.accounts import Account, Accounts, Kind
from sojourn.runtime.deadlines import LATE_SHARE
from sojourn.runtime.demand import Demand, fair_share
from sojourn.runtime.job import Job
from sojourn.runtime.reserve import Reserve
from sojourn.runtime.room import WaitingRoom
from sojourn.runtime.rules import Rules

HeldBack = Literal["share", "reserve", "cap"]
"""Why a group's jobs wait while others' start. "share": it asks for more than its share of the
slots. "reserve": its jobs are so long that some slots are kept from them. "cap": a setting."""

_BURST_JOBS, _BURST = 4, 2.0
"""With no other trouble, a tenant waits apart once it has so many jobs waiting, and they would keep
every slot busy for so many mean jobs. Fewer would cost the plan its gain on an ordinary day."""
_CHEAP = 2.1
"""Among routes that all ask for too much, one whose jobs are no dearer than the mean gets this many
times the slots of a dear one. More answers more requests in a rush, and fewer of the dear."""
_FLOOD = 0.5
"""Newcomers wait apart, together, while they ask for this share of the slots."""
_CROWD = 1 / 3
"""A route that has this share of a standing queue, and of the work, waits apart."""
_AS_USUAL, _USUAL_TICKS = 1.4, 2.0
_SPENT = 1e-12


class Fairness:
    """An account waits apart while it asks for more than its share, or is at a limit.

    Those apart are served by least use for their weight. They yield to the rest, unless they have
    used less than the account last served from there. Together they get a tenth at least.
    """

    def __init__(self, room: WaitingRoom) -> None:
        self.room, self.rules = room, Rules()
        self.rooms = {room: None}
        self.demand = Demand()
        self.routes, self.tenants = Accounts(Kind.ROUTE), Accounts(Kind.TENANT)
        self.new_routes, self.new_tenants = Account(Kind.NEW_ROUTES), Account(Kind.NEW_TENANTS)
        self.reserve = Reserve(self.demand, self.routes)
        self.reserved: dict[Account, int] = {}
        """The slots that are a class's own."""
        self.flow_cap = inf
        self.slots: float = 1
        self.waiting = 0
        self.watches_routes = False
        """Whether any route could ask for too much."""
        self._fair = {Kind.ROUTE: inf, Kind.TENANT: inf}
        self._steady: set[Account] = set()
        # The slots that routes asked for on two calm occasions. The later may hold a flood's start.
        self._usual: tuple[dict[Account, float], dict[Account, float]] = ({}, {})
        self._usual_at = 0.0

    def renew(self, slots: float) -> None:
        """Work out the shares and the reserve from recent demand."""
        self.slots, demand = slots, self.demand
        self.reserve.renew(slots, on=self.rules.isolate)
        trouble = self.rules.isolate and demand.trouble_since is not None
        self.watches_routes = trouble or (self.rules.isolate and demand.standing)
        self._steady = set()
        for accounts, new in ((self.routes, self.new_routes), (self.tenants, self.new_tenants)):
            new.apart = trouble and _FLOOD * slots < demand.of(new)
            claims = demand.claims(accounts, new) if trouble else {}
            fair = self._fair[accounts.kind] = fair_share(claims, slots)
            if claims and accounts is self.routes:
                self._spare_the_steady(claims, fair)
        if demand.calm and demand.tick >= self._usual_at + _USUAL_TICKS:
            usual = {route: demand.of(route) for route, _ in demand.sample(self.routes)}
            self._usual, self._usual_at = (self._usual[1] or usual, usual), demand.tick

    def _spare_the_steady(self, claims: dict[Account, tuple[float, float]], fair: float) -> None:
        """A large route that asks for no more than usual is not made to share with a flood."""
        over = {each for each, (asked, _) in claims.items() if asked > fair * each.weight}
        usual, span = self._usual[0], self.demand.span
        steady = {each for each in over if each.asked / span < _AS_USUAL * usual.get(each, 0.0)}
        flooding = over - steady
        fitting = sum(each.asked / span * claims[each][1] for each in claims.keys() - flooding)
        if flooding and fitting < (1 - LATE_SHARE) * self.slots:
            self._steady = steady

    def asks_too_much(self, account: Account) -> bool:
        """Of a route or a tenant."""
        demand, waiting = self.demand, len(account.jobs)
        fair = self._fair[account.kind]
        if account in self._steady:
            return False
        if fair < inf and demand.of(account) > fair * account.weight:
            return True
        if account.kind is Kind.TENANT:
            burst = _BURST * self.slots * demand.everyone.size
            if 2 * waiting < self.room.depth:  # it is not the bulk of the queue
                burst *= 4
            return account.weight != 1 or (waiting >= _BURST_JOBS and account.backlog >= burst)
        return (
            demand.standing
            and waiting > _CROWD * self.waiting
            and _CROWD < account.asked / demand.everyone.asked < 1 - 1e-6
        )

    def is_steady(self, account: Account) -> bool:
        return account in self._steady

    def held_back(self, account: Account, *, dry_run: bool) -> HeldBack | None:
        """Of a route or a tenant. It changes nothing, so any thread may call it."""
        if dry_run:
            fair = self._fair[account.kind] * account.weight * self.demand.span
            if account.kind is Kind.TENANT and account.running > self.flow_cap:
                return "cap"
            if account.need >= self.reserve.long_from:
                return "reserve"
            over = account.tick > self.demand.tick - 1 and account.asked > fair
            return "share" if over and self._yields(account) else None
        for job in list(islice(reversed(account.jobs), 1)):
            for group in job.groups:
                own = group is account or account.kind is Kind.ROUTE
                if not (group.apart and own):
                    continue
                if group.running >= self._cap(group):
                    return "cap"
                if self.reserve.reached_at.get(group, -inf) > self.demand.tick - 1:
                    return "reserve"
                if group is account and self.rules.isolate and self._yields(account):
                    return "share"
        return None

    def _yields(self, account: Account) -> bool:
        """Whether another asks for much less, or is a route whose jobs are much cheaper."""
        accounts = self.routes if account.kind is Kind.ROUTE else self.tenants
        asked = account.asked / account.weight
        return any(
            1.5 * other.asked / other.weight < asked
            or (account.kind is Kind.ROUTE and 2 * other.size < account.size)
            for other in accounts.latest(16)
            if other.tick > self.demand.tick - 1
        )

    # As the `Judge` of the tree.

    def new_room(self) -> WaitingRoom:
        room = type(self.room)(self.room.queue.plan, self.room.late_factor)
        self.rooms[room] = None
        return room

    def is_blocked(self, account: Account) -> bool:
        if account.kind is Kind.LONG:
            return self.reserve.is_reached(account)
        return account.running >= self._cap(account)

    def rank(self, account: Account) -> float:
        if account.running < self.reserved.get(account, 0):
            return -inf
        if not self._by_use(account.kind):
            return next(iter(account.jobs)).arrival if account.jobs else inf
        if account.kind is not Kind.ROUTE:
            return self._used(account)
        cheap = _CHEAP * self.demand.everyone.size / (account.size or 1.0)
        return self._used(account) - log(min(max(cheap, 1.0), _CHEAP))

    def goes_first(self, account: Account, passed: Job | None, owed: bool, now: float) -> bool:
        if account.running < self.reserved.get(account, 0):
            return True
        if passed is None:
            return False
        kind = account.kind
        if self._by_use(kind) and (kind > Kind.LONG or self.demand.trouble_since is not None):
            rival = passed.tenant if Kind.LONG < kind < Kind.NEW_ROUTES else passed.route
            if kind >= Kind.NEW_ROUTES and rival in self._steady:
                return owed
            return owed or self._used(account) < self._used(rival or passed.route)
        queue, oldest = self.room.queue, next(iter(account.jobs))
        own, other = (queue.plan.slope(job.cls, job.predicted) for job in (oldest, passed))
        if queue.strict and own != other:
            return own > other
        return own * (now - oldest.arrival) > other * (now - passed.arrival)

    def _by_use(self, kind: Kind) -> bool:
        return self.rules.isolate or (kind is Kind.TENANT and self.rules.sheds_by_flow)

    def _cap(self, account: Account) -> float:
        return self.flow_cap if account.kind is Kind.TENANT and account.name else account.cap

    @staticmethod
    def _used(account: Account) -> float:
        """On a scale that does not change as all use fades."""
        return log(max(account.use, _SPENT) / account.weight) + account.tick
