"""Processor sharing and its weighted and multi-level forms, in virtual time.

Each account has a tag that advances by its service over its weight, and the least tag goes next.
A newcomer starts at the tag last served, so it neither owes nor is owed anything (Goyal, Vin and
Cheng, "Start-time Fair Queueing").
"""

from bisect import bisect_right
from dataclasses import dataclass

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues.accounts import AccountQueue, Flow

_CREDIT_TURNS = 3


@dataclass(slots=True)
class _Share:
    clock: "list[float]"
    """The virtual clocks of the queue that gave this tag."""
    tier: int
    tag: float


class Ps(AccountQueue):
    """Every job, or every flow, gets an equal share."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._clocks = [0.0] * (len(plan.levels) + 1)
        self._stride = 0.0
        """About the furthest that one recent turn moved a tag."""

    def _weight(self, account: Job, job: Job) -> float:
        return 1.0

    def _tier(self, account: Job) -> int:
        """A lower tier has strict priority. Each keeps its own virtual time."""
        return 0

    def rank(self, account: Job) -> tuple[int, float]:
        tier, share = self._tier(account), account.share
        if share is None or share.clock is not self._clocks or share.tier != tier:
            return tier, self._clocks[tier]
        # With several slots, a tag falls a few turns behind as a matter of course. One that falls
        # further belongs to an idle flow, or to a job whose share is more than the slot it can use.
        credit = 0.0 if isinstance(account, Flow) else _CREDIT_TURNS * self._stride
        return tier, max(share.tag, self._clocks[tier] - credit)

    def _chosen(self, account: Job) -> None:
        tier, tag = self.rank(account)
        self._clocks[tier] = max(self._clocks[tier], tag)
        account.share = _Share(self._clocks, tier, tag)

    def _charged(self, account: Job, job: Job, seconds: float) -> None:
        if account.share is not None:
            step = seconds / self._weight(account, job)
            account.share.tag += step
            self._stride = max(step, 0.98 * self._stride)


class Dps(Ps):
    """Shares are in proportion to the slopes of the jobs' classes."""

    reads = ("slopes",)

    def _weight(self, account: Job, job: Job) -> float:
        return self.plan.slope(job.cls, job.predicted)


class MlDps(Ps):
    """A job's share falls to the next of `weights` each time its service passes one of `levels`."""

    reads = ("levels", "weights")
    learned = True

    def _weight(self, account: Job, job: Job) -> float:
        return self.plan.weights[bisect_right(self.plan.levels, account.attained)]


class MlPrio(Ps):
    """Jobs that have passed the fewest `levels` of service share the slots, and the rest wait."""

    reads = ("levels",)
    learned = True

    def _tier(self, account: Job) -> int:
        return bisect_right(self.plan.levels, account.attained)
