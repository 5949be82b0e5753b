"""Who waits apart from the rest, who may not start, and who goes first."""

from itertools import islice
from math import inf, log
from typing import Literal

from sojourn.runtime.accounts import Account, Kind
from sojourn.runtime.claims import Claims
from sojourn.runtime.demand import Demand
from sojourn.runtime.job import Job
from sojourn.runtime.reserve import Reserve
from sojourn.runtime.room import WaitingRoom
from sojourn.runtime.rules import Rules

HeldBack = Literal["share", "reserve", "cap"]
"""Why a group's jobs wait while others' start. "share": it asks for more than its share of the
slots. "reserve": its jobs are so long that some slots are kept from them. "cap": a setting."""

_CHEAP = 2.1
"""Among routes that all ask for too much, one whose jobs are no dearer than the mean gets this many
times the slots of a dear one. More answers more requests in a rush, and fewer of the dear."""
_SPENT = 1e-12


class Fairness:
    """An account waits apart while it asks for more than its share, or is at a limit.

    Those apart are served by least use for their weight. They yield to the rest, unless they have
    used under half as much as the account last served from there. They get a tenth at least.
    """

    def __init__(self, room: WaitingRoom) -> None:
        self.room, self.rules = room, Rules()
        self.rooms = {room: None}
        self.demand = Demand()
        self.claims = Claims(self.demand)
        self.routes, self.tenants = self.claims.routes, self.claims.tenants
        self.reserve = Reserve(self.demand, self.routes)
        self.reserved: dict[Account, int] = {}
        """The slots that are a class's own."""
        self.flow_cap = inf
        self.slots: float = 1

    def renew(self, slots: float, backlog: float) -> None:
        """Work out the shares and the reserve from recent demand."""
        self.slots = slots
        self.reserve.renew(slots, on=self.rules.isolate)
        self.claims.renew(slots, backlog, on=self.rules.isolate)

    def held_back(self, account: Account, *, dry_run: bool) -> HeldBack | None:
        """Of a route or a tenant. It changes nothing, so any thread may call it."""
        if dry_run:
            if account.kind is Kind.TENANT and account.running > self.flow_cap:
                return "cap"
            if account.need >= self.reserve.long_from:
                return "reserve"
            over = self.claims.is_over_share(account) and self.claims.yields(account)
            return "share" if over else None
        for job in list(islice(reversed(account.jobs), 1)):
            for group in job.groups:
                own = group is account or (account.kind is Kind.ROUTE and group.kind <= Kind.LONG)
                if not (group.apart and own):
                    continue
                if group.running >= self.cap_of(group):
                    return "cap"
                if self.reserve.reached_at.get(group, -inf) > self.demand.tick - 1:
                    return "reserve"
                if group is account and self.rules.isolate and self.claims.yields(account):
                    return "share"
        return None

    # As the `Judge` of the tree.

    @property
    def route_floods(self) -> bool:
        return self.claims.route_floods

    def new_room(self) -> WaitingRoom:
        room = type(self.room)(self.room.queue.plan, self.room.late_factor)
        self.rooms[room] = None
        return room

    def is_blocked(self, account: Account) -> bool:
        if account.kind is Kind.LONG:
            return self.reserve.is_reached(account)
        return account.running >= self.cap_of(account)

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
            if kind >= Kind.NEW_ROUTES and passed.route in self.claims.steady:
                return owed
            clearly = log(2) if kind > Kind.LONG and not self.rules.weights else 0.0
            return owed or self._used(account) + clearly < self._used(self._rival(account, passed))
        queue, oldest = self.room.queue, next(iter(account.jobs))
        own, other = (queue.plan.slope(job.cls, job.predicted) for job in (oldest, passed))
        if queue.strict and own != other:
            return own > other
        return own * (now - oldest.arrival) > other * (now - passed.arrival)

    def _rival(self, account: Account, job: Job) -> Account:
        """The account of `job` to compare with. Newcomers count as one, or they would all win."""
        own, newcomers = job.route, self.claims.new_routes
        if Kind.LONG < account.kind < Kind.NEW_ROUTES and job.tenant is not None:
            own, newcomers = job.tenant, self.claims.new_tenants
        return newcomers if newcomers in job.groups and not account.new else own

    def _by_use(self, kind: Kind) -> bool:
        return self.rules.isolate or (kind is Kind.TENANT and self.rules.sheds_by_flow)

    def cap_of(self, account: Account) -> float:
        return self.flow_cap if account.kind is Kind.TENANT and account.name else account.cap

    @staticmethod
    def _used(account: Account) -> float:
        """On a scale that does not change as all use fades."""
        return log(max(account.use, _SPENT) / account.weight) + account.tick
