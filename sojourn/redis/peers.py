"""What the members tell each other so that shares and the reserve hold for the whole pool.

Each keeps the accounts of its own routes and tenants, and no name leaves it. A short note in every
report says how much it is asked for and holds, and every reply has the others' notes.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from heapq import nlargest
from math import exp, inf, log, log2

from sojourn.redis.messages import Note
from sojourn.runtime.accounts import MEMORY
from sojourn.runtime.reserve import Elsewhere, Stuck
from sojourn.runtime.shares import Shares

__all__ = ["Peers"]

_STUCK_ROUTES = 8
# A tenant floods the pool, before any load can show it, once its waiting jobs in one member would
# keep every slot busy for this many mean jobs. Fewer would upset the order of an ordinary day.
_FLOOD = 4


class Peers:
    """One member's view of the others. It reads no clock."""

    def __init__(self, shares: Shares) -> None:
        self._shares = shares
        self.slots, self.fraction = 0, 1.0
        """The pool's limit, and how much of it this member judges its load by."""
        self.in_trouble = False
        """Whether any member has more than it can do, and all know of shares."""
        self.reserved: Counter[int] = Counter()
        """Their running jobs in each class that has a reserve, by its place among those."""
        self._own = Note()
        self._reviewed, self._last_ticket = -inf, 0

    def note(self, now: float, *, dry_run: bool, holds_slots: bool) -> Note:
        shares, own = self._shares, self._own
        fairness, demand = shares.fairness, shares.demand
        # Demand is brought up to date as jobs come, so an idle member's must be faded here.
        fresh = exp(min(shares.review_at - now, 0.0) / (MEMORY * demand.horizon)) / demand.span
        if now >= self._reviewed + demand.horizon / 16:
            self._reviewed = now
            own.asked, own.jobs = demand.everyone.asked * fresh, demand.everyone.arrivals * fresh
            own.typical, own.sizes = demand.typical, defaultdict(float)
            for route, many in demand.sample(fairness.routes):
                if route.arrivals > 0.01 and route.size:
                    own.sizes[round(log2(route.size))] += many * route.asked * fresh
        if dry_run:  # it must hold no one back
            return Note()
        lengths = fairness.reserve.lengths
        own.long = {length: each.running for length, each in lengths.items() if each.running}
        stuck = fairness.reserve.stuck if holds_slots else {}
        own.stuck = {key: stuck[key] for key in nlargest(_STUCK_ROUTES, stuck, stuck.__getitem__)}
        own.reserved = [account.running for account in fairness.reserved]
        own.in_trouble = bool(shares.jobs) and (
            fairness.claims.watches_routes or self._is_flooded()
        )
        if not any(each.jobs for each in lengths.values()):
            own.ticket = 0
        elif not own.ticket:
            own.ticket = self._last_ticket + 1
        return own

    def took_long_turn(self) -> None:
        self._own.ticket = 0

    def hear(self, notes: Sequence[Note | None], slots: int) -> bool:
        """Return whether the news calls for other bids. A member of version 0.1 has no note."""
        reserve, before = self._shares.fairness.reserve, self._bearing_on_bids()
        own, others = self._own, [note for note in notes if note is not None]
        everyone, self.slots = [own, *others], slots
        self.in_trouble = len(others) == len(notes) and any(note.in_trouble for note in everyone)
        # In proportion, each sees the load of the pool. One with little work needs no less than
        # an even part, as it is not the cause of any trouble.
        asked = sum(note.asked for note in everyone) * (len(notes) + 1) / len(everyone)
        self.fraction = max(own.asked / asked if asked else 0.0, 1 / (len(notes) + 1))
        self._last_ticket = max(note.ticket for note in everyone)
        self.reserved, running = Counter(), Counter[int]()
        stuck: dict[int, Stuck] = {}
        for note in others:
            for key, (count, ages, done) in note.stuck.items():
                so_far = stuck.get(key, Stuck())
                stuck[key] = Stuck(so_far.jobs + count, so_far.ages + ages, so_far.done + done)
            self.reserved.update(dict(enumerate(note.reserved)))
            running.update(note.long)
        jobs = sum(note.jobs for note in everyone)
        reserve.elsewhere = Elsewhere(
            slots=slots,
            typical=jobs and exp(sum(note.jobs * log(note.typical) for note in everyone) / jobs),
            short=[(2.0**size, busy) for note in others for size, busy in note.sizes.items()],
            running=running,
            stuck=stuck,
            ahead=sum(0 < note.ticket < (own.ticket or self._last_ticket + 1) for note in others),
        )
        for account in reserve.lengths.values():
            for node in account.places.values():
                node.offer()
        return self._bearing_on_bids() != before

    def _is_flooded(self) -> bool:
        """Its jobs would be the oldest, as they yield, or the newest, as they are most."""
        jobs, most = self._shares.jobs, _FLOOD * self.slots * self._shares.demand.everyone.size
        tenants = (next(iter(jobs)).tenant, next(reversed(jobs)).tenant)
        return any(tenant and tenant.apart and tenant.backlog > most for tenant in tenants)

    def _bearing_on_bids(self) -> object:
        elsewhere = self._shares.fairness.reserve.elsewhere
        long = self._own.ticket and (elsewhere.running, elsewhere.ahead)
        return self.in_trouble, self.reserved, long
