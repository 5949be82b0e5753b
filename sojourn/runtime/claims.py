"""Which routes and tenants ask for more than their share."""

from math import inf

from sojourn.runtime.accounts import Account, Accounts, Kind
from sojourn.runtime.deadlines import LATE_SHARE
from sojourn.runtime.demand import Demand

_BURST_JOBS, _BURST = 4, 2.0
"""With no other trouble, a tenant asks for too much once it has so many jobs waiting, and they
would keep every slot busy for so many mean jobs. Fewer would cost an ordinary day its gain."""
_FLOOD, _SURGE = 0.5, 0.15
"""Newcomers wait apart, together, while they ask for the first share of the slots; or for the
second, if that is far more of the work than they usually ask for."""
_CROWD = 1 / 3
"""A route asks for too much if it has this share of a standing queue and of the work, and that
is far more than its usual share."""
_UNLIKE = 1.5
"""Demands are told apart from this ratio up. Less would take chance for a change."""
_USUAL_TICKS = 2.0
_RISING = 1.2
"""While demand rises by this much, a route that has surged is taken for a flood on its way up."""
_LONG_QUEUE = 4.0
"""Mean jobs for each slot."""

_Asked = dict[Account, tuple[float, float]]
"""The slots that each asks for, and how many like it there are thought to be."""


def fair_share(asked: _Asked, slots: float) -> float:
    """The slots for each unit of weight, if those who ask for less get what they ask for.

    That is max-min fairness. If all seem to fit, the largest is still taken to ask for too much.
    """
    order = sorted((own / each.weight, each.weight * many) for each, (own, many) in asked.items())
    weights = sum(weight for _, weight in order)
    for own, weight in order:
        if own * weights > slots:
            return slots / weights
        slots, weights = slots - own * weight, weights - weight
    return order[-1][0] * 0.99 if len(order) > 1 else inf


class Claims:
    """Fair shares, with two exceptions for those who ask for no more than they usually do.

    A large route is not made to share with a route that floods. And when a route floods from all
    tenants alike, the tenants are not held back for it, so that their other routes go on.
    """

    def __init__(self, demand: Demand) -> None:
        self._demand = demand
        self.routes, self.tenants = Accounts(Kind.ROUTE), Accounts(Kind.TENANT)
        self.new_routes, self.new_tenants = Account(Kind.NEW_ROUTES), Account(Kind.NEW_TENANTS)
        self.watches_routes = False
        """Whether any route could ask for too much."""
        self._slots = 1.0
        self._fair = {Kind.ROUTE: inf, Kind.TENANT: inf}
        self.steady: set[Account] = set()
        self.route_floods = False
        # The slots asked for on two calm occasions. The later may hold the start of a flood.
        self._usual: tuple[dict[Account, float], dict[Account, float]] = ({}, {})
        self._usual_at = 0.0

    def renew(self, slots: float, backlog: float, *, on: bool) -> None:
        """`backlog` is the seconds of work that wait."""
        self._slots, demand = slots, self._demand
        long_queue = backlog > _LONG_QUEUE * slots * demand.everyone.size
        demand.has_culprit = on and long_queue and self._has_culprit()
        trouble = on and demand.trouble_since is not None
        self._fair = {Kind.ROUTE: inf, Kind.TENANT: inf}
        self.steady, self.route_floods, self.watches_routes = set(), False, False
        for new in (self.new_routes, self.new_tenants):
            least = _SURGE if trouble and self._has_surged(new, _UNLIKE**2) else _FLOOD
            new.apart = trouble and demand.tick > _USUAL_TICKS and least * slots < demand.of(new)
        if trouble:
            self._fair[Kind.TENANT] = fair_share(self._asked(self.tenants, self.new_tenants), slots)
        if trouble or (on and demand.standing):
            routes = self._asked(self.routes, self.new_routes)
            self.watches_routes = any(map(self.yields, routes)) or demand.has_culprit
            if trouble and self.watches_routes:
                self._fair[Kind.ROUTE] = fair_share(routes, slots)
                self._find_floods(routes)
        if on and demand.calm and demand.tick >= self._usual_at + _USUAL_TICKS:
            sample = (*demand.sample(self.routes), *demand.sample(self.tenants))
            known = (demand.everyone, self.new_routes, self.new_tenants, *dict(sample))
            usual = {each: demand.of(each) for each in known}
            self._usual, self._usual_at = (self._usual[1] or usual, usual), demand.tick

    def is_too_much(self, account: Account, waiting: int, common: int) -> bool:
        """Of a route or a tenant. `waiting` jobs wait in all, and `common` of them not apart."""
        demand, own = self._demand, len(account.jobs)
        if self.is_spared(account):
            return False
        fair = self._fair[account.kind]
        if fair < inf and self._claim(account) > fair * account.weight:
            return True
        if account.kind is Kind.TENANT:
            burst = _BURST * self._slots * demand.everyone.size
            if 2 * own < common:  # it is not the bulk of the queue
                burst *= 4
            return account.weight != 1 or (own >= _BURST_JOBS and account.backlog >= burst)
        crowds = own > _CROWD * waiting and account.asked > _CROWD * demand.everyone.asked
        return crowds and demand.standing and (not self._usual[0] or self._has_surged(account, 3))

    def is_spared(self, account: Account) -> bool:
        """Whether its next job is to join the rest, even if its earlier ones wait apart."""
        if account.kind is Kind.ROUTE:
            return account in self.steady or not self.watches_routes
        return self.route_floods and account.weight == 1 and not self._has_surged(account)

    def is_over_share(self, account: Account) -> bool:
        """By demand alone, as in a dry run. Any thread may ask."""
        fair = self._fair[account.kind] * account.weight * self._demand.span
        fresh = account.seen_at > self._demand.tick - 1
        return fresh and account.asked > fair and not self.is_spared(account)

    def yields(self, account: Account) -> bool:
        """Whether another asks for much less, or is a route whose jobs are much cheaper."""
        route = account.kind >= Kind.NEW_ROUTES
        asked = account.asked / account.weight
        return any(
            _UNLIKE * other.asked / other.weight < asked
            or (route and 2 * other.size < account.size)
            for other in (self.routes if route else self.tenants).latest(16)
            if other.seen_at > self._demand.tick - 2
        )

    def _asked(self, accounts: Accounts, newcomers: Account) -> _Asked:
        """While `newcomers` are apart, they count as one."""
        sample = self._demand.sample(accounts)
        if newcomers.apart:
            sample = [(newcomers, 1.0), *(each for each in sample if not each[0].new)]
        return {account: (self._claim(account), many) for account, many in sample}

    def _claim(self, account: Account) -> float:
        """The slots that it asks for. A route that is rising gets its part of the latest rise."""
        demand, usual = self._demand, self._usual[0]
        claim, total = demand.of(account), demand.everyone.asked / demand.span
        rise = total - usual.get(demand.everyone, inf)
        if account.kind < Kind.NEW_ROUTES or rise <= 0 or demand.lately <= total:
            return claim
        own_rise = max(account.asked / demand.span - usual.get(account, 0.0), 0.0)
        return claim + (demand.lately - total) * min(own_rise / rise, 1.0)

    def _has_culprit(self) -> bool:
        """Whether demand is well above the usual, and the rise is newcomers' or one route's."""
        demand, usual = self._demand, self._usual[0]
        before = usual.get(demand.everyone, inf)
        rise = demand.of(demand.everyone) - before
        if rise < _SURGE * self._slots:
            return False
        suspects = (self.new_routes, self.new_tenants, *self.routes.latest(16))
        return any(
            self._has_surged(each) and each.asked / demand.span - usual.get(each, 0.0) > 0.75 * rise
            for each in suspects
        )

    def _find_floods(self, routes: _Asked) -> None:
        usual, span, fair = self._usual[0], self._demand.span, self._fair[Kind.ROUTE]
        over = {each for each, (asked, _) in routes.items() if asked > fair * each.weight}
        steady = {each for each in over if each.asked / span < _UNLIKE * usual.get(each, 0.0)}
        flooding = over - steady
        if self._demand.lately > _RISING * self._demand.everyone.asked / span:
            flooding |= set(filter(self._has_surged, routes)) if steady else set()
        fitting = sum(each.asked / span * routes[each][1] for each in routes.keys() - flooding)
        if flooding and fitting < (1 - LATE_SHARE) * self._slots:
            self.steady = steady
        self.route_floods = any(map(self._has_surged, flooding))

    def _has_surged(self, account: Account, odds: float = _UNLIKE) -> bool:
        """Whether its demand has grown beside everyone else's. With no calm to go by, none has."""
        everyone, usual = self._demand.everyone, self._usual[0]
        account.fade(self._demand.tick)
        before, others_before = usual.get(account, 0.0), usual.get(everyone, 0.0)
        others = everyone.asked - account.asked
        return account.asked * (others_before - before) > odds * before * others
