"""The waiting jobs, as a tree in which some accounts have a room of their own.

    all jobs ─┬─ tenant "flood" ─┬─ route /search
              │                  └─ its other jobs
              ├─ route /export
              └─ the rest

Each leaf is a `WaitingRoom`, which keeps the plan's order and the deadlines. On an ordinary day
there is only one. A branch exists while it has jobs. Choosing among the branches of a kind costs
O(log n), amortised.
"""

from heapq import heapify, heappop, heappush
from itertools import count
from math import log
from typing import Protocol

from sojourn.runtime.accounts import Account, Kind
from sojourn.runtime.deadlines import LATE_SHARE, TIMELY_TO_LATE
from sojourn.runtime.job import Job
from sojourn.runtime.room import WaitingRoom

_Entry = tuple[float, int, "Node"]
_entries = count()


class Judge(Protocol):
    """Says which branch goes first."""

    rooms: dict[WaitingRoom, None]

    @property
    def route_floods(self) -> bool:
        """Whether the trouble is one route's doing, so that even others' late jobs go before it."""

    def new_room(self) -> WaitingRoom:
        """It is in `rooms` until its branch is gone."""

    def rank(self, account: Account) -> float:
        """The least goes first. `Node.offer` must follow a change."""

    def is_blocked(self, account: Account) -> bool:
        """Whether none of its jobs may start. `Node.offer` must follow when that passes."""

    def goes_first(self, account: Account, passed: Job | None, owed: bool, now: float) -> bool:
        """Whether it goes before the rest, of which `passed` was the last to be served."""


class _Branches:
    """Those of one kind, under one node."""

    __slots__ = ("count", "debt", "heap", "kind", "late_debt", "passed")

    def __init__(self, kind: Kind) -> None:
        self.kind = kind
        self.count = 0
        self.heap: list[_Entry] = []  # holds outdated entries too
        self.passed: Job | None = None
        self.debt = 0.0
        """The work that the rest may start before these are owed a turn."""
        self.late_debt = 0.0
        """The work that these may start before the rest's overdue jobs are."""

    def first(self, judge: Judge, now: float) -> "Node | None":
        heap = self.heap
        while heap:
            node = heap[0][2]
            if node.entry is heap[0]:
                if judge.is_blocked(node.account):
                    node.entry = None
                elif node.late or node.branches or node.room.has_hope(now):
                    return node
                else:
                    node.enter(late=True)
                    continue
            heappop(heap)
        return None


class Node:
    """The jobs of `account` that are also those of the accounts above it."""

    __slots__ = (
        "account",
        "branches",
        "depth",
        "entry",
        "judge",
        "late",
        "parent",
        "room",
        "siblings",
    )

    siblings: _Branches

    def __init__(
        self, judge: Judge, account: Account, room: WaitingRoom, parent: "Node | None" = None
    ) -> None:
        self.judge, self.account, self.room, self.parent = judge, account, room, parent
        self.branches: list[_Branches] = []
        self.depth = 0
        """The jobs at or below it. The root does not count them."""
        self.entry: _Entry | None = None
        self.late = False
        """Whether it is ranked as having no job that can end in time."""

    def below(self, account: Account) -> "Node":
        """The branch for `account`, which must then be given a job."""
        node: Node | None = account.places.get(self)
        if node is None:
            node = account.places[self] = Node(self.judge, account, self.judge.new_room(), self)
            if not any(each.kind == account.kind for each in self.branches):
                self.branches.append(_Branches(account.kind))
                self.branches.sort(key=lambda each: each.kind)
            node.siblings = next(each for each in self.branches if each.kind == account.kind)
            node.siblings.count += 1
        return node

    def is_under(self, account: Account) -> bool:
        return self.account is account or (
            self.parent is not None and self.parent.is_under(account)
        )

    def count(self, change: int) -> None:
        """Its room has gained a job, or lost one."""
        node = self
        while (parent := node.parent) is not None:
            node.depth += change
            if not node.depth:
                node.entry = None
                del node.account.places[parent], node.judge.rooms[node.room]
                node.siblings.count -= 1
                if not node.siblings.count:
                    parent.branches.remove(node.siblings)
            elif change > 0 and (node.entry is None or node.late):
                node.enter()
            node = parent

    def offer(self) -> None:
        """Rank it afresh, and let it and those above it be chosen."""
        self.enter()
        node = self.parent
        while node is not None and node.parent is not None:
            if node.entry is None:
                node.enter()
            node = node.parent

    def pop(self, now: float, start: int = 0) -> Job | None:
        """The next job that may start, if any. `count` must follow, on the node that had it."""
        if start == len(self.branches):
            return self.room.pop(now) if self.room.depth else None
        branches, judge = self.branches[start], self.judge
        # In a rush, routes' timely jobs go before overdue ones, wherever they wait.
        only_late = branches.kind is Kind.ROUTE and not (
            judge.route_floods or self.room.has_timely(now)
        )
        rest_tried = False
        while True:
            node = branches.first(judge, now)
            if node is None or rest_tried:
                ahead = rest_tried
            elif only_late and not node.late:
                ahead = branches.late_debt > 0 or not self.room.has_claim(now)
            else:
                ahead = judge.goes_first(node.account, branches.passed, branches.debt <= 0, now)
            if not ahead:
                rest_tried = True
                if (job := self.pop(now, start + 1)) is not None:
                    branches.passed = job
                    branches.debt -= job.predicted
                    if only_late:
                        branches.late_debt = TIMELY_TO_LATE * job.predicted
                    return job
            if node is None:
                return None
            if (job := node.pop(now)) is not None:
                branches.debt = TIMELY_TO_LATE * (job.route.need or job.predicted)
                branches.late_debt -= job.predicted
                return job
            node.entry = None  # all below it are blocked

    def enter(self, *, late: bool = False) -> None:
        """With no job that can end in time, it has a tenth of the claim that it would have."""
        siblings, self.late = self.siblings, late
        self.entry = (self.judge.rank(self.account) - late * log(LATE_SHARE), next(_entries), self)
        heappush(siblings.heap, self.entry)
        if len(siblings.heap) > 2 * siblings.count + 16:
            siblings.heap[:] = [entry for entry in siblings.heap if entry[2].entry is entry]
            heapify(siblings.heap)
