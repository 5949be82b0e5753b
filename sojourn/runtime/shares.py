"""Holds the waiting jobs, and keeps the accounts by which some are held back.

The plan decides who goes first on an ordinary day, and this decides who yields on a bad one. It
answers four questions: may this job start, which is next, what has been released, and who is shed.
A job that finds a slot free costs one addition to its route's and its tenant's demand. Only a job
that is long, has a cap, or waits where there could be trouble is *enrolled* in its accounts.
"""

from collections import OrderedDict, deque
from collections.abc import Collection, Hashable
from itertools import islice, takewhile
from math import inf

from sojourn.runtime import reserve
from sojourn.runtime.accounts import Account, Kind
from sojourn.runtime.apart import Node
from sojourn.runtime.fairness import Fairness
from sojourn.runtime.job import Job, Outcome
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues.base import Queue
from sojourn.runtime.room import WaitingRoom
from sojourn.runtime.rules import Caps, Rules
from sojourn.runtime.shedding import victim_for

# Jobs moved to another room at each push or pop: about a millisecond's work.
_BATCH = 256
# Running jobs are reviewed once a typical job, and the shares are renewed once in so many reviews.
_RENEWAL, _CALM = 8, 3  # and once in so many typical jobs, while most slots are free
# But reviews are this many seconds apart at least, and more with many slots, to ration the CPU.
_REVIEW_GAP, _GAP_A_SLOT = 0.0125, 2e-5
LOOSE = 256
"""In a queue shorter than this, on a calm day, a job with no tenant or class is not enrolled."""
_NEWCOMERS = (Kind.NEW_ROUTES, Kind.NEW_TENANTS)


class Shares:
    """It reads no clock. Each operation costs O(log n) in the accounts, whatever the queue."""

    def __init__(self, room: WaitingRoom) -> None:
        self.room = room
        """Where jobs wait unless they are apart."""
        self.fairness = fairness = Fairness(room)
        self.demand, self._reserve = fairness.demand, fairness.reserve
        self._claims = fairness.claims
        self._everyone, self._tenants = self.demand.everyone, fairness.tenants.by_key
        self.jobs: OrderedDict[Job, None] = OrderedDict()
        """All that wait, in the order they joined."""
        self.backlog = 0.0
        """Their predicted seconds of work."""
        self.review_at = self.calm_until = -inf
        """When `review` is due; and when it is, if under half of the slots are in use."""
        self.metered, self.has_caps = room.queue.metered, False
        self.root = Node(fairness, self._everyone, room)
        self._classes: list[Account] = []
        self._fullest: dict[Kind, Account] = {}
        self._moving: deque[Job] = deque()
        self._loose = False  # whether a waiting job may not be enrolled
        self._slots = self._reviews = 0
        self._renewed = 0.0  # the tick
        self._enrol_from = inf
        """The seconds of work from which a job is enrolled even if a slot is free."""

    # Settings.

    def configure(self, rules: Rules, running: Collection[Job]) -> None:
        fairness, old = self.fairness, self.fairness.rules
        fairness.rules, self.has_caps = rules, bool(rules.classes or rules.caps_flows)
        self._enrol_from = -inf if self.has_caps else self._reserve.long_from
        if not self._classes and (rules.classes or len(set(rules.importance)) > 1):
            self._classes = [Account(Kind.CLASS) for _ in rules.importance]
        for account, importance in zip(self._classes, rules.importance, strict=False):
            account.weight = importance
        if (rules.weights, rules.importance) != (old.weights, old.importance):
            for tenant in fairness.tenants.by_number.values():
                tenant.weight = rules.weights.get(tenant.name, 1.0)
            for route in fairness.routes.by_number.values():
                route.weight = rules.importance[route.key[0]]  # type: ignore[index]
        if rules != old:
            for job in running:
                self._regroup(job, self._groups_of(job, job.predicted))
            for job in list(self.jobs):
                self.remove(job)
                for account in job.groups:
                    account.apart = False
                job.groups = ()
                self.push(job)
        self.resize(self._slots)

    def resize(self, slots: int) -> None:
        fairness, rules = self.fairness, self.fairness.rules
        self._slots, self._reviews = slots, 0
        self.review_at = self.calm_until = -inf
        fairness.reserved = {}
        for cls, account in enumerate(self._classes):
            caps = rules.classes.get(cls) or Caps()
            account.cap = caps.max_slots.of(slots) if caps.max_slots else inf
            if caps.reserve:
                fairness.reserved[account] = caps.reserve.of(slots)
            self._offer(account)
        cap = rules.flows.max_slots.of(slots) if rules.flows.max_slots else inf
        raised, fairness.flow_cap = cap > fairness.flow_cap, cap
        for tenant in fairness.tenants.by_number.values() if raised else ():
            self._offer(tenant)

    def rooms(self) -> list[WaitingRoom]:
        """Any thread may call it."""
        return list(self.fairness.rooms)

    @property
    def has_long_jobs(self) -> bool:
        return any(account.running for account in self._reserve.lengths.values())

    def replan(self, plan: Plan) -> None:
        for room in self.rooms():
            room.replan(plan)
        self.metered = self.room.queue.metered

    def set_late_factor(self, factor: float | None) -> None:
        for room in self.rooms():
            room.set_late_factor(factor)

    # Arrivals.

    def route(self, cls: int, name: str) -> Account:
        routes, weights = self.fairness.routes, self.fairness.rules.importance
        weight = weights[cls] if cls < len(weights) else 1.0
        return routes.by_key.get((cls, name)) or routes.open(
            (cls, name), name, self.demand.tick, weight
        )

    def arrive(self, job: Job) -> bool:
        """Note what `job` asks for. Return whether a free slot is all that it needs."""
        route, everyone = job.route, self._everyone
        tick = everyone.tick
        if route is None:
            route = job.route = self.route(job.cls, "")
        if route.seen_at != tick:
            self.fairness.routes.seen(route, tick)
            route.new = route.new and self.demand.is_new(route)
        size = route.need or job.predicted
        job.done_before = route.done
        route.asked += size
        route.arrivals += 1
        everyone.asked += size
        everyone.arrivals += 1
        if job.flow is not None or self._tenants:
            tenant = job.tenant = self._tenant(job.flow, tick)
            tenant.asked += size
            tenant.arrivals += 1
            if tenant.new:
                self._claims.new_tenants.add(size, tick)
        if route.new:
            self._claims.new_routes.add(size, tick)
        return size < self._enrol_from

    def join_loosely(self, job: Job, now: float, max_queue: int) -> bool:
        """Queue a job that has arrived, and return True, if it need not be enrolled to wait."""
        jobs, route = self.jobs, job.route
        if job.tenant is not None or self._classes or self._claims.watches_routes or route.new:
            return False
        if len(jobs) >= LOOSE or len(jobs) >= max_queue or job.timeout_at <= now:
            return False
        jobs[job], job.node, job.state, self._loose = None, self.root, "waiting", True
        self.backlog += job.predicted
        self.room.push(job)
        return True

    def enrol(self, job: Job) -> None:
        """Give a job that has arrived its accounts."""
        if self._loose:
            self._enrol_the_loose()
        size = job.route.need or job.predicted
        job.groups = groups = self._groups_of(job, size)
        if len(groups) > 1:
            for account in groups:
                if account.kind is Kind.LONG:
                    account.add(size, self.demand.tick)

    def may_start(self, job: Job) -> bool:
        return not any(map(self.fairness.is_blocked, job.groups))

    def at_flow_cap(self, job: Job) -> bool:
        return job.tenant is not None and self.fairness.is_blocked(job.tenant)

    def over_cap(self, job: Job) -> Outcome | None:
        """Why `job` may not wait, if its flow or its class has as many waiting as it may."""
        rules = self.fairness.rules
        if job.flow is not None and len(job.tenant.jobs) >= rules.flows.max_queue:
            return "over_cap"
        caps = rules.classes.get(job.cls)
        return "queue_full" if caps and len(self._classes[job.cls].jobs) >= caps.max_queue else None

    def victim(self, job: Job, now: float) -> Job | None:
        """The job to shed from a full queue for `job`, if any."""
        for other in (next(iter(self.jobs), job), next(reversed(self.jobs), job)):
            for account in other.groups:
                self._note_if_fullest(account)
        victim = victim_for(job, self.fairness, self._classes, self._fullest, len(self.jobs), now)
        return None if victim is job else victim

    # The queue.

    def push(self, job: Job) -> None:
        if self._moving:
            self._move_batch()
        if not job.groups:
            job.groups = self._groups_of(job, job.route.need or job.predicted)
        self.jobs[job] = None
        predicted = job.predicted
        self.backlog += predicted
        route = job.route
        if len(job.groups) == 1 and not (route.apart or self._claims.watches_routes):
            route.jobs[job] = None  # the usual case, by the shortest way
            route.backlog += predicted
            job.node = self.root
            self.room.push(job)
            return
        job.node = None
        for account in job.groups:
            account.jobs[job] = None
            account.backlog += predicted
            self._judge(account)
        if self._moving:
            self._move_batch()
        self._place(job)

    def pop(self, now: float) -> Job | None:
        """The next job that may start, if any."""
        root = self.root
        while True:
            if self._moving:
                self._move_batch()
            job = root.pop(now) if root.branches else self.room.pop(now) if self.jobs else None
            if job is None:
                return None
            if job.node is not root:
                job.node.count(-1)
            if not job.groups:
                job.node = None
                del self.jobs[job]
                self.backlog = self.backlog - job.predicted if self.jobs else 0.0
                return job
            if len(job.groups) == 1 or self.may_start(job):
                self._leave(job)
                return job
            for account in job.groups:
                if self.fairness.is_blocked(account):
                    self._set_apart(account)
            self._place(job)

    def remove(self, job: Job) -> None:
        job.node.room.remove(job)
        job.node.count(-1)
        self._leave(job)

    # Slots.

    def started(self, job: Job, now: float) -> None:
        """`job` is charged at once, or a burst would take every slot before any was billed."""
        if self.metered:
            self._queue_of(job).started(job, now)
        size = job.attained / job.pauses if job.pauses else job.route.need or job.predicted
        horizon = self.demand.horizon
        job.charged = size = size if size < horizon else horizon
        job.done_before = job.route.done
        self._charge(job, size, 1)

    def stopped(self, job: Job, seconds: float, now: float) -> None:
        """`job` ends a turn that lasted `seconds`."""
        if self.metered:
            self._queue_of(job).stopped(job, seconds, now)
        if job.groups:
            self._charge(job, seconds - job.charged, -1)
        if len(job.groups) > 1:
            for account in job.groups:
                if account.kind is Kind.LONG:
                    self._offer_lengths()
                elif account.jobs and account in self.fairness.reserved:
                    self._judge(account)

    def learn(self, job: Job, seconds: float, *, complete: bool) -> None:
        """Take the work of a job that ended. A sample of them will do."""
        reserve.learn(job.route, job.predicted, seconds, complete=complete)
        if complete:
            self.demand.learn(seconds)

    def review(self, running: Collection[Job], slots: float, now: float) -> None:
        """Look at the running jobs and at recent demand. `slots` is this process's part."""
        fairness, demand = self.fairness, self.demand
        gap = _REVIEW_GAP + _GAP_A_SLOT * len(running)
        self.review_at = now + max(demand.typical, gap)
        self.calm_until = now + max(_CALM * demand.typical, _RENEWAL * gap)
        limit = fairness.rules.within or min(filter(None, self.room.queue.plan.patience), default=0)
        was = demand.trouble_since
        waiting = max(len(self.jobs), len(running) - self._slots)  # in a dry run, those that would
        demand.advance(now, limit, slots, waiting, self.room.overdue)
        stale = demand.tick > self._renewed + 0.5 and self.jobs
        if not self._reviews % _RENEWAL or was != demand.trouble_since or stale:
            self._renewed = demand.tick
            fairness.renew(slots, self.backlog)
            self._enrol_from = -inf if self.has_caps else self._reserve.long_from
            for newcomers in (self._claims.new_routes, self._claims.new_tenants):
                if newcomers.apart and not newcomers.places:
                    self._moving.extend(newcomers.jobs)
            self._offer_lengths()
        self._reviews += 1
        if len(running) > 1 or self._reserve.slowed:
            self._review_running(running, now)

    def _review_running(self, running: Collection[Job], now: float) -> None:
        for route in self._reserve.find_stuck(running, now):
            self._reserve.renew(self.fairness.slots, on=self.fairness.rules.isolate)
            if route.need >= self._reserve.long_from:
                self._enrol_the_loose()
                self._moving.extend(reversed(self._not_yet_as_long(route)))
        long_from, horizon = self._reserve.long_from, self.demand.horizon
        for job in running:
            turn = now - job.resumed
            if job.groups and turn > job.charged + horizon / 16:
                self._charge(job, turn - job.charged, 0)
                job.charged = turn
            if (size := max(job.attained + turn, job.route.need)) >= long_from:
                groups = self._with_length(job, max(size, job.predicted))
                if groups != job.groups:
                    self._regroup(job, groups)

    def _not_yet_as_long(self, route: Account) -> list[Job]:
        """Its newest jobs, back to one that has been moved, so that no false alarm moves all."""
        return list(
            takewhile(
                lambda job: self._with_length(job, route.need) != job.groups, reversed(route.jobs)
            )
        )

    def _enrol_the_loose(self) -> None:
        self._loose = False
        for job in islice(self.jobs, LOOSE):
            if not job.groups:
                job.groups = (job.route,)
                job.route.jobs[job] = None
                job.route.backlog += job.predicted

    def _queue_of(self, job: Job) -> Queue:
        """Where its like wait."""
        node = self.root
        for account in job.groups:
            node = account.places.get(node, node)
        return node.room.queue

    def _tenant(self, flow: Hashable, tick: float) -> Account:
        """Jobs with no flow are one tenant, with no name, once others have any."""
        tenants = self.fairness.tenants
        key = hash(flow)  # so that a long name takes no room
        tenant = tenants.by_key.get(key)
        if tenant is None:
            name = "" if flow is None else str(flow)
            return tenants.open(key, name, tick, self.fairness.rules.weights.get(name, 1.0))
        if tenant.seen_at != tick:
            tenants.seen(tenant, tick)
            tenant.new = tenant.new and self.demand.is_new(tenant)
        return tenant

    def _groups_of(self, job: Job, size: float) -> tuple[Account, ...]:
        fairness, route, tenant = self.fairness, job.route, job.tenant
        groups: tuple[Account, ...] = (route,)
        if route.new and not job.cls:
            groups = (self._claims.new_routes, route)
        if tenant is not None:
            new = tenant.new and tenant.name not in fairness.rules.weights
            groups = (self._claims.new_tenants, tenant, *groups) if new else (tenant, *groups)
        if self._classes:
            groups = (self._classes[job.cls], *groups)
        return groups if size < self._reserve.long_from else self._with_length(job, size, groups)

    def _with_length(
        self, job: Job, size: float, groups: tuple[Account, ...] = ()
    ) -> tuple[Account, ...]:
        """Its accounts, with that of the long jobs of `size`. A class's own reserve outranks it."""
        groups = groups or job.groups or self._groups_of(job, 0.0)
        if groups[0] in self.fairness.reserved:
            return groups
        above = groups[:1] if groups[0].kind is Kind.CLASS else ()
        below = (account for account in groups if account.kind > Kind.LONG)
        length = self._reserve.length_of(size)
        for account in groups[:2]:  # it must go on counting against the length that it came with
            if account.kind is Kind.LONG and account is not length:
                length = self._reserve.longer_of(account, length)
        return (*above, length, *below)

    def _judge(self, account: Account) -> None:
        """Decide whether an account with a waiting job is to wait apart."""
        fairness, alone = self.fairness, len(account.jobs) == 1
        self._note_if_fullest(account)
        if account.kind in _NEWCOMERS:
            return
        if account.running < fairness.reserved.get(account, 0) or fairness.is_blocked(account):
            self._set_apart(account)
        elif account.kind <= Kind.LONG:
            account.apart &= bool(account.places)
        elif account.apart and account.places and fairness.cap_of(account) < inf:
            return  # it would soon be back, and its jobs moved again
        elif alone or self._claims.is_spared(account):
            if account.apart and account in self._claims.steady:
                self._moving.extend(account.jobs)
            account.apart = False
        elif account.apart or not fairness.rules.isolate:
            return
        elif self._claims.is_too_much(account, len(self.jobs), self.room.depth):
            self._set_apart(account)

    def _set_apart(self, account: Account) -> None:
        if not account.apart:
            account.apart = True
            # Its older jobs may be apart still, from the last time.
            newer = takewhile(
                lambda job: job.node is None or not job.node.is_under(account),
                reversed(account.jobs),
            )
            self._moving.extend(reversed(list(newer)))

    def _move_batch(self) -> None:
        """Move jobs whose accounts have gone apart, or whose route has slowed."""
        for _ in range(min(len(self._moving), _BATCH)):
            job = self._moving.popleft()
            if job.node is None:  # it has left, or is only now joining
                continue
            job.node.room.remove(job)
            job.node.count(-1)
            if job.route.need >= self._reserve.long_from:
                before, job.groups = job.groups, self._with_length(job, job.route.need)
                for account in set(before).difference(job.groups):
                    del account.jobs[job]
                    account.backlog = max(account.backlog - job.predicted, 0.0)
                for account in set(job.groups).difference(before):
                    account.jobs[job] = None
                    account.backlog += job.predicted
            self._place(job)

    def _place(self, job: Job) -> None:
        node = self.root
        for account in job.groups:
            if account.apart:
                node = node.below(account)
        job.node = node
        node.room.push(job)
        node.count(1)

    def _leave(self, job: Job) -> None:
        job.node = None
        del self.jobs[job]
        predicted = job.predicted
        self.backlog = self.backlog - predicted if self.jobs else 0.0
        for account in job.groups:
            del account.jobs[job]
            account.backlog = account.backlog - predicted if account.jobs else 0.0
            if account.places and not self.fairness.rules.isolate:
                self._offer(account)  # it is ranked by its oldest job

    def _charge(self, job: Job, seconds: float, running: int) -> None:
        tick = self.demand.tick
        for account in job.groups:
            if account.tick != tick:
                account.fade(tick)
            account.running += running
            account.use = use if (use := account.use + seconds) > 0 else 0.0
            if account.places:
                self._offer(account)

    @staticmethod
    def _regroup(job: Job, groups: tuple[Account, ...]) -> None:
        """Of a running job."""
        if not job.groups:
            job.charged = 0.0
        for account in job.groups:
            account.running -= 1
        for account in groups:
            account.running += 1
        job.groups = groups

    def _note_if_fullest(self, account: Account) -> None:
        most = self._fullest.get(account.kind)
        if most is None or len(account.jobs) / account.weight > len(most.jobs) / most.weight:
            self._fullest[account.kind] = account

    def _offer_lengths(self) -> None:
        for account in self._reserve.lengths.values():
            self._offer(account)

    @staticmethod
    def _offer(account: Account) -> None:
        for node in account.places.values():
            node.offer()
