"""How much work is offered, whether that is more than the slots can do, and what is then fair.

No span here is in seconds. Time is counted in *ticks* of up to a hundred typical jobs, or of the
latency target if that is longer, so a service whose jobs take minutes is treated as one whose jobs
take milliseconds. *Typical* is the geometric mean of recent jobs' work.
"""

from math import exp, expm1, log

from sojourn.runtime.accounts import MEMORY, Account, Accounts, Kind

# A tick is the time in which the slots do this many typical jobs in all, within bounds for each.
# Fewer would notice trouble sooner, and take more chance swings for it.
_JOBS_IN_ALL, _FEWEST_A_TICK, _JOBS_A_TICK = 800, 16, 100
_TYPICAL_OF = 256  # jobs
_SHORTEST = 1e-6
# Trouble begins above one load and ends below the other. A lower start would reorder the bursts of
# an ordinary day, where the plan does better.
_TROUBLE, _OVER = 1.1, 0.95
# A sudden flood is believed after one tick and not five, if it is this many times the capacity,
# or if jobs are already overdue.
_SUDDEN = 1.6
# Trouble also takes a queue of this many jobs, as a few long ones can make a light load look heavy.
_FEWEST_WAITING = 8
# The fair share is worked out from this many of the latest accounts. Those that ask for less than
# this share of the work stand for the ones that were left out.
_SAMPLE = 96


class Demand:
    """`everyone` is charged with each arrival. The rest is as of the last `advance`."""

    def __init__(self) -> None:
        self.everyone = Account(Kind.CLASS)
        self.tick = 0.0
        self.typical = 0.1
        self.horizon = _JOBS_A_TICK * self.typical
        """The seconds in a tick."""
        self.span = self.horizon
        """The seconds over which `Account.asked` was gathered, or one tick if that is more."""
        self.trouble_since: float | None = None
        """The tick at which more began to be asked than can be done."""
        self.calm = True
        self.lately = 0.0
        """The slots asked for over the last tick alone."""
        self.has_culprit = False
        """Whether someone's surge has built a long queue, which is trouble at any load."""
        self.standing = False
        """Whether a long queue has stood for as long as demand is remembered. Clients that wait
        for an answer before they ask again can keep one up at a load of no more than 1."""
        self._log_typical = 0.0
        self._learned = 0
        self._now: float | None = None
        self._span = self._sudden = self._sudden_span = self._counted = self._short_at = 0.0

    def learn(self, seconds: float) -> None:
        """Take the work of a job that ended."""
        if self._learned < _TYPICAL_OF:
            self._learned += 1
        self._log_typical += (log(max(seconds, _SHORTEST)) - self._log_typical) / self._learned
        self.typical = exp(self._log_typical)

    def advance(self, now: float, limit: float, slots: float, waiting: int, overdue: int) -> None:
        """`limit` is how long an answer may take, or 0."""
        jobs = min(max(_JOBS_IN_ALL / slots, _FEWEST_A_TICK), _JOBS_A_TICK)
        self.horizon = horizon = max(jobs * self.typical, limit)
        ticks = 0.0 if self._now is None else (now - self._now) / horizon
        self._now, everyone = now, self.everyone
        self.tick += min(ticks, 1000.0)
        self._span += expm1(-ticks / MEMORY) * (self._span - MEMORY * horizon)
        self.span = max(self._span, horizon)
        self._sudden_span += expm1(-ticks) * (self._sudden_span - horizon)
        self._sudden = (self._sudden + everyone.asked - self._counted) * exp(-ticks)
        everyone.fade(self.tick)
        self._counted = everyone.asked

        if waiting < max(_FEWEST_WAITING, slots):
            self._short_at = self.tick
        self.standing = self.tick - self._short_at > MEMORY
        self.lately = self._sudden / max(self._sudden_span, horizon / 2)
        sudden = self.lately / slots
        believed = _TROUBLE if overdue >= _FEWEST_WAITING else _SUDDEN
        load = max(everyone.asked / self.span / slots / _TROUBLE, sudden / believed)
        load = max(load, 1.01 * self.has_culprit)
        self.calm = load * _TROUBLE < _OVER
        if self.calm or (not waiting and sudden < _OVER):
            self.trouble_since = None
        elif self.trouble_since is None and load > 1 and waiting >= _FEWEST_WAITING:
            self.trouble_since = self.tick

    def of(self, account: Account) -> float:
        """The slots that it asks for, with those that it would take to clear its backlog."""
        account.fade(self.tick)
        asked = account.need * account.arrivals or account.asked
        return max(asked + account.backlog, 0.0) / self.span

    def is_new(self, account: Account) -> bool:
        """Whether it is hardly known, or came with the trouble."""
        since = self.tick if self.trouble_since is None else self.trouble_since
        return account.on_trial or account.born > since - 2

    def sample(self, accounts: Accounts) -> list[tuple[Account, float]]:
        """The latest accounts, each with how many like it there are thought to be."""
        latest, total = accounts.latest(_SAMPLE), self.everyone.asked
        for account in latest:
            account.fade(self.tick)
        least = total / _SAMPLE
        small = sum(account.asked for account in latest if account.asked < least)
        missing = total - sum(account.asked for account in latest)
        many = (
            1 + max(missing, 0.0) / small if small and len(accounts.by_number) > len(latest) else 1
        )
        return [(account, many if account.asked < least else 1.0) for account in latest]
