"""Chooses who leaves a full queue."""

from collections.abc import Iterator

from sojourn.runtime.accounts import Account, Kind
from sojourn.runtime.fairness import Fairness
from sojourn.runtime.job import Job
from sojourn.runtime.rules import Rules

# A tenant fills the queue with this many jobs, or half of it.
_FILLS = 4


def victim_for(
    job: Job,
    fairness: Fairness,
    classes: list[Account],
    fullest: dict[Kind, Account],
    waiting: int,
    now: float,
) -> Job | None:
    """The waiting job to refuse so that `job` may wait, or None to refuse `job`.

    That is one of a less important class, or else of whoever fills the queue. Overdue jobs go
    first, and otherwise the newest.
    """
    importance = fairness.rules.importance
    lesser = [each for each in classes if each.weight < importance[job.cls]]
    if classes and _within_reserve(classes[job.cls], fairness):
        lesser = [each for each in classes if each is not classes[job.cls]]
    for account in sorted(lesser, key=lambda each: each.weight):
        if not _within_reserve(account, fairness) and (other := _last(account, fairness, now)):
            return other
    for account, own in _fillers(job, fairness.rules, fullest, waiting / 2):
        other = _last(account, fairness, now, only_overdue=own)
        if other is None or importance[other.cls] > importance[job.cls]:
            continue
        alike = other.route is job.route and other.tenant is job.tenant
        if (own or not alike) and not (classes and _within_reserve(classes[other.cls], fairness)):
            return other
    return None


def _fillers(
    job: Job, rules: Rules, fullest: dict[Kind, Account], half: float
) -> Iterator[tuple[Account, bool]]:
    """Those to shed from, each with whether it is the job's own."""
    kinds = [Kind.TENANT] if rules.sheds_by_flow and job.tenant else []
    if rules.isolate:
        kinds = [Kind.NEW_TENANTS, *kinds, Kind.NEW_ROUTES, Kind.ROUTE]
    groups = {account.kind: account for account in job.groups}
    for kind in kinds:
        if (most := fullest.get(kind)) is None:
            continue
        own, count = groups.get(kind), len(most.jobs)
        if kind in (Kind.NEW_TENANTS, Kind.NEW_ROUTES):
            if own is None and count > half:
                yield most, False
        elif own is not None:
            enough = count > half or (kind is Kind.TENANT and count >= _FILLS) or most.apart
            if enough and count / most.weight > (len(own.jobs) + 1) / own.weight:
                yield most, False
            if kind is Kind.ROUTE or len(own.jobs) > half:
                yield own, True
                return


def _within_reserve(account: Account, fairness: Fairness) -> bool:
    """Whether a class has no more jobs than its reserve could run, and as many again."""
    return account.running + len(account.jobs) < 2 * fairness.reserved.get(account, 0)


def _last(
    account: Account, fairness: Fairness, now: float, *, only_overdue: bool = False
) -> Job | None:
    """Its oldest job if that is overdue, or else its newest that has not started."""
    oldest = next(iter(account.jobs), None)
    if oldest and fairness.rules.isolate and oldest.node.room.is_overdue(oldest, now):
        return oldest
    if only_overdue:
        return None
    return next((job for job in reversed(account.jobs) if not job.pauses), None)
