"""What each route, tenant and class has asked for and had."""

from collections import OrderedDict
from collections.abc import Hashable
from enum import IntEnum
from itertools import count, islice
from math import exp, inf
from typing import Any

from sojourn.runtime.job import Job

MEMORY = 5.0
"""Slot time fades in one tick, and demand in this many. Longer would tell a flood from a burst
more surely, and later."""
_LONGEST_NAME = 256
# An account is on trial until it has been seen at this many moments. Those that never come again
# are kept apart from the rest, so that a million of them push no regular out.
_SIGHTINGS = 4
_ON_TRIAL = 2048
_REGULARS = 16_384
_numbers = count(1)


class Kind(IntEnum):
    """What an account stands for. Slots are shared out by the first kind first."""

    CLASS = 0
    LONG = 1
    """Jobs of about one length that are far longer than most."""
    NEW_TENANTS = 2
    TENANT = 3
    NEW_ROUTES = 4
    ROUTE = 5


class Account:
    """Its sums fade with a clock of ticks, and are as of `tick`. See `Demand`."""

    __slots__ = (
        *("apart", "arrivals", "asked", "backlog", "born", "cap", "done", "jobs", "key", "kind"),
        *(
            "name",
            "need",
            "new",
            "number",
            "overruns",
            "patience",
            "places",
            "running",
            "seen_at",
            "sightings",
        ),
        *("tick", "use", "weight"),
    )

    def __init__(self, kind: Kind, name: str = "", tick: float = 0.0, weight: float = 1.0) -> None:
        self.kind, self.name, self.weight = kind, name, weight
        self.number = next(_numbers)
        """Stands for it in the rows of the estimators."""
        self.key: Hashable = None
        self.born = self.seen_at = self.tick = tick
        self.sightings = 1
        self.new = tick > 2
        """Until `Demand.is_new` is first found false of it. Those there at the start never are."""
        self.asked = self.arrivals = 0.0
        """Seconds of work offered, and jobs."""
        self.use = 0.0
        """Seconds on slots, among the jobs that had to compete for one."""
        self.running = 0
        """Of those jobs, and of all jobs if it has a cap."""
        self.cap = inf
        self.jobs: OrderedDict[Job, None] = OrderedDict()
        """Waiting, in the order they joined."""
        self.backlog = 0.0
        self.apart = False
        """Whether its jobs wait apart from the others."""
        self.places: dict[Any, Any] = {}
        """Where they do. Belongs to `Node`."""
        # The rest is for routes.
        self.need = 0.0
        """While its jobs outrun their prediction, the seconds that one is taken to need."""
        self.done = 0
        """Jobs that ended about as predicted."""
        self.overruns: tuple[float, ...] = ()
        """The times of its last few jobs, since they began to outrun their prediction."""
        self.patience: tuple[float, float] | None = None
        """What is known of its own clients, for `assumed_patience`."""

    def __repr__(self) -> str:
        return f"<{self.kind.name} {self.name!r}: {self.running} running, {len(self.jobs)} waiting>"

    @property
    def size(self) -> float:
        """The seconds that one of its jobs needs."""
        return self.need or (self.asked / self.arrivals if self.arrivals else 0.0)

    @property
    def on_trial(self) -> bool:
        return self.sightings < _SIGHTINGS

    def add(self, seconds: float, tick: float) -> None:
        """Count a job that it asks for."""
        self.fade(tick)
        self.asked += seconds
        self.arrivals += 1

    def fade(self, tick: float) -> None:
        if tick > self.tick:
            keep = exp((self.tick - tick) / MEMORY)
            self.tick = tick
            self.asked *= keep
            self.arrivals *= keep
            self.use *= keep**MEMORY


class Accounts:
    """The accounts of one kind. It forgets the longest unseen, but none that has a job."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind
        self.by_key: dict[Hashable, Account] = {}
        self.by_number: dict[float, Account] = {}
        self._on_trial: OrderedDict[Account, None] = OrderedDict()
        self._regulars: OrderedDict[Account, None] = OrderedDict()

    def open(self, key: Hashable, name: str, tick: float, weight: float) -> Account:
        account = Account(self.kind, name[:_LONGEST_NAME], tick, weight)
        account.key = key
        self._keep(account, self._on_trial, _ON_TRIAL)
        return account

    def seen(self, account: Account, tick: float) -> None:
        """Bring up to date an account that has a new job. It may have been forgotten."""
        account.fade(tick)
        account.seen_at = tick
        if account in self._regulars:
            self._regulars.move_to_end(account)
            return
        account.sightings += 1
        self._on_trial.pop(account, None)
        if account.on_trial:
            self._keep(account, self._on_trial, _ON_TRIAL)
        else:
            self._keep(account, self._regulars, _REGULARS)

    def latest(self, most: int) -> list[Account]:
        """Up to `most` regulars and as many on trial. Any thread may call it."""
        regulars = list(islice(reversed(self._regulars), most))
        return regulars + list(islice(reversed(self._on_trial), most))

    def _keep(self, account: Account, table: OrderedDict[Account, None], most: int) -> None:
        for _ in range(2 if len(table) >= most else 0):
            oldest = table.popitem(False)[0]
            if oldest.running or oldest.jobs:
                table[oldest] = None
            else:
                del self.by_number[oldest.number]
                if self.by_key.get(oldest.key) is oldest:
                    del self.by_key[oldest.key]
        table[account] = None
        self.by_key[account.key] = self.by_number[account.number] = account
