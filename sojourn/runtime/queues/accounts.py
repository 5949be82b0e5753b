"""The structure under the disciplines that go by service attained and need no sizes.

Service is charged to an *account*: the job's flow if it has one, else the job alone. With flows
these disciplines protect light users from a heavy one even if no job can be paused.
"""

from abc import abstractmethod
from collections import OrderedDict
from typing import Any

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues.base import Queue
from sojourn.runtime.queues.ranks import RankedQueue

MAX_FLOWS = 65_536
_HALF_LIFE = 60.0
"""Seconds in which half of a flow's attained service is forgiven."""
_FORGOTTEN = 15 * _HALF_LIFE


class Flow(Job):
    """Stands in the queue for all the waiting jobs of one client, which go in turn."""

    __slots__ = ("jobs", "seen")

    def __init__(self, now: float) -> None:
        super().__init__()
        self.jobs: OrderedDict[Job, None] = OrderedDict()
        self.seen = now

    def age(self, now: float) -> None:
        if now > self.seen:
            self.attained *= 0.5 ** ((now - self.seen) / _HALF_LIFE)
            self.seen = now


class _Ranks(RankedQueue):
    def __init__(self, owner: "AccountQueue") -> None:
        super().__init__(owner.plan)
        self._rank = owner.rank

    def rank(self, job: Job) -> Any:
        return self._rank(job)


class AccountQueue(Queue):
    """Serve the account with the least rank. An account is a Job or a Flow."""

    preemptive = True
    metered = True
    unpreempted = "first come, first served, unless jobs are given a flow"

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._ranks = _Ranks(self)
        # By hash, so that a long name takes no room. The least recently seen is first.
        self._flows: OrderedDict[int, Flow] = OrderedDict()
        self._advances: dict[Job, float] = {}

    @abstractmethod
    def rank(self, account: Job) -> Any: ...

    def _chosen(self, account: Job) -> None:
        """`account` is about to be served."""

    def _charged(self, account: Job, job: Job, seconds: float) -> None:
        """`seconds` were added to `account.attained`, for `job`. They may be negative."""

    def push(self, job: Job) -> None:
        if job.flow is None:
            self._ranks.push(job)
            return
        flow = job.place = self._flow(job, job.arrival)
        flow.jobs[job] = None
        if len(flow.jobs) == 1:
            self._ranks.push(flow)

    def pop(self, now: float) -> Job:
        account = self._ranks.pop(now)
        if not isinstance(account, Flow):
            return account
        job = account.jobs.popitem(False)[0]
        if account.jobs:
            self._ranks.push(account)
        return job

    def remove(self, job: Job) -> None:
        if job.flow is None:
            self._ranks.remove(job)
            return
        del job.place.jobs[job]
        if not job.place.jobs:
            self._ranks.remove(job.place)

    def started(self, job: Job, now: float) -> None:
        if job.flow is None:
            self._chosen(job)
            return
        flow = self._flow(job, now)
        self._chosen(flow)
        # Charged in advance, or one client's burst would take every slot before any was billed.
        advance = self._advances[job] = job.attained / job.pauses if job.pauses else job.remaining
        self._charge(flow, job, advance)

    def stopped(self, job: Job, seconds: float, now: float) -> None:
        if job.flow is None:
            self._charged(job, job, seconds)
        else:
            self._charge(self._flow(job, now), job, seconds - self._advances.pop(job, 0.0))

    def _charge(self, flow: Flow, job: Job, seconds: float) -> None:
        if job.tenant is not None:
            seconds /= job.tenant.weight
        flow.attained = max(flow.attained + seconds, 0.0)
        self._charged(flow, job, seconds)
        if flow.jobs:
            self._ranks.remove(flow)
            self._ranks.push(flow)

    def _flow(self, job: Job, now: float) -> Flow:
        flows, name = self._flows, hash(job.flow)
        flow = flows.get(name)
        if flow is None:
            for _ in range(min(2, len(flows))):
                if len(flows) >= MAX_FLOWS or next(iter(flows.values())).seen < now - _FORGOTTEN:
                    flows.popitem(False)
            flow = flows[name] = Flow(now)
            flow.seq = job.seq
        else:
            flows.move_to_end(name)
            flow.age(now)
        return flow
