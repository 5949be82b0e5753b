"""Works out, when asked, how each route and tenant is faring. Any thread may do so."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from math import ceil, sqrt

import numpy as np
from numpy.typing import NDArray

from sojourn.engine.stats import MOST_GROUPS, GroupStats, HeldBack, Recent, Trial
from sojourn.estimators import records
from sojourn.estimators.records import CODES, Floats, Records
from sojourn.runtime.accounts import Account, Kind
from sojourn.runtime.job import Job
from sojourn.runtime.reserve import STUCK, age_of
from sojourn.text.routes import shown_flow, shown_route

RECENT = 8.0
"""Seconds. It is longer where that is under four typical jobs."""
# The load is taken over more time where fewer jobs than this came in that.
_FEWEST_ARRIVALS = 64
# So many groups are looked at for each reason: the busiest, the worst served and the waiting.
_LOOKED_AT = 64
_ANSWERED, _LATE, _FAILED, _GAVE_UP, _REFUSED = range(5)


def name_of(account: Account, named: Mapping[str, float]) -> str:
    """As it may be shown. `named` are the flows that the config names."""
    if account.kind is Kind.ROUTE:
        return shown_route(account.name) or "(no key)"
    if not account.name:
        return "(no flow)"
    return account.name if account.name in named else shown_flow(account.name)


def is_stuck(job: Job, now: float) -> bool:
    """Far past its prediction, and for long enough that someone could notice."""
    age = age_of(job, now)
    known = job.route is not None and (job.route.done or job.route.overruns)
    return age > (1 if known else 10) and (
        age > STUCK * job.predicted or bool(known and job.route.need > age > 8)
    )


@dataclass(frozen=True)
class Lately:
    """The jobs that ended in the last `seconds`."""

    rows: Records
    seconds: float
    now: float
    endings: NDArray[np.intp]
    waits: Floats
    work: Floats
    """The part of each job's time on a slot that falls in those seconds."""

    @classmethod
    def of(cls, ended: Records, since: float, now: float, typical: float = 0.0) -> "Lately":
        """`ended` has every job that ended from `since` on."""
        seconds = min(max(RECENT, 4 * typical), now - since)
        rows = records.picked(ended, ended["ended"] >= now - seconds)
        outcome = rows["outcome"]
        cases = (
            (outcome > CODES["abandoned"], _REFUSED),
            (records.departures(rows) < np.inf, _GAVE_UP),
            ((outcome == CODES["failed"]) & (rows["bad_request"] == 0), _FAILED),
            (rows["ended"] - rows["arrival"] > rows["within"], _LATE),
        )
        endings = np.select([test for test, _ in cases], [ending for _, ending in cases], _ANSWERED)
        waits = np.maximum(rows["ended"] - rows["arrival"] - rows["service"], 0.0)
        work = np.minimum(rows["service"], rows["ended"] - (now - seconds))
        return cls(rows, seconds, now, endings, waits, work)

    def recent(self, which: NDArray[np.bool_] | slice = slice(None)) -> Recent:
        answered, late, failed, gave_up, refused = np.bincount(self.endings[which], minlength=5)
        waits = self.waits[which]
        counts = map(int, (answered, late, failed, gave_up, refused))
        return Recent(self.seconds, *counts, float(waits.mean()) if len(waits) else 0.0)  # type: ignore[call-arg]

    def groups(
        self,
        column: str,
        accounts: Mapping[float, Account],
        name: Callable[[Account], str],
        held_back: Callable[[Account], HeldBack | None] = lambda _: None,
        running: Iterable[Job] = (),
        waiting: Iterable[Job] = (),
    ) -> list[GroupStats]:
        """Those that matter most. `column` is "route" or "tenant", as a row and a job have."""
        on_slots: dict[Account, list[Job]] = defaultdict(list)
        for job in running:
            if (account := getattr(job, column)) is not None:
                on_slots[account].append(job)
        numbers, index = np.unique(self.rows[column], return_inverse=True)
        lost = np.bincount(index, self.endings != _ANSWERED, len(numbers))
        scores = (np.bincount(index, self.work, len(numbers)), lost / (np.bincount(index) + 2))
        chosen = (numbers[np.argsort(-score)[:_LOOKED_AT]].tolist() for score in scores)
        candidates = [accounts.get(number) for each in chosen for number in each]
        candidates += sorted(on_slots, key=lambda each: -len(on_slots[each]))[:_LOOKED_AT]
        queued: dict[Account, list[Job]] = defaultdict(list)  # with the jobs that are not enrolled
        for job in waiting:
            queued[getattr(job, column)] += () if job.groups else (job,)
        by_name: dict[str, list[Account]] = defaultdict(list)
        for account in filter(None, dict.fromkeys((*candidates, *islice(queued, 4 * _LOOKED_AT)))):
            by_name[name(account)].append(account)

        def slot_time(jobs: Iterable[Job]) -> float:
            return sum(min(age_of(job, self.now), self.seconds) for job in jobs)

        total = float(self.work.sum()) + sum(map(slot_time, on_slots.values()))
        groups = []
        for shown, members in by_name.items():
            own = np.isin(numbers, [each.number for each in members])[index]
            jobs = [job for each in members for job in on_slots.get(each, ())]
            loose = [job for each in members for job in queued.get(each, ())]
            oldest = loose + [job for each in members for job in list(islice(each.jobs, 1))]
            groups.append(
                GroupStats(
                    shown,
                    running=len(jobs),
                    waiting=len(loose) + sum(len(each.jobs) for each in members),
                    held_back=next(filter(None, map(held_back, members)), None),
                    longest_run=max((age_of(job, self.now) for job in jobs), default=0.0),
                    longest_wait=max((self.now - job.arrival for job in oldest), default=0.0),
                    share=(float(self.work[own].sum()) + slot_time(jobs)) / total if total else 0.0,
                    recent=self.recent(own),
                    stuck=sum(is_stuck(job, self.now) for job in jobs),
                )
            )
        return _foremost(groups)


def _foremost(groups: list[GroupStats]) -> list[GroupStats]:
    """Take turns among the reasons to matter, so that none crowds the others out."""

    def hurt(group: GroupStats) -> float:
        recent = group.recent
        return (recent.requests - recent.answered) / (recent.requests + 2)

    reasons: tuple[Callable[[GroupStats], float], ...] = (
        lambda group: bool(group.held_back or group.stuck) * (1 + group.share),
        hurt,
        lambda group: group.longest_wait,
        lambda group: group.share + 1e-9,
    )
    orders = [sorted(filter(reason, groups), key=reason, reverse=True) for reason in reasons]
    turns = (each[at] for at in range(MOST_GROUPS) for each in orders if at < len(each))
    chosen = islice({group.name: group for group in turns}.values(), MOST_GROUPS)
    return sorted(chosen, key=lambda g: (reasons[0](g), round(hurt(g), 1), g.share), reverse=True)


def offered(arrivals: Floats, running: Iterable[Job], now: float, longest: float) -> float:
    """The slots that recent arrivals ask for, whether or not they are ever served.

    `arrivals` has rows of a time, a class, a prediction and a route. A job of a route that is stuck
    needs at least as long as that route's oldest has run. No more than `longest` seconds count.
    """
    if not len(arrivals):
        return 0.0
    times, work = arrivals[:, 0], arrivals[:, 2].copy()
    enough = now - times[max(len(times) - _FEWEST_ARRIVALS, 0)]
    known = max(now - times[0], 1.0 if len(times) < 1000 else 0.0)  # a first few prove little
    seconds = min(max(RECENT, min(enough, longest)), known)
    oldest: dict[Account, float] = defaultdict(float)
    for job in running:
        if job.route.need:
            oldest[job.route] = max(oldest[job.route], age_of(job, now), *job.route.overruns[-1:])
    for route, age in oldest.items():
        own = arrivals[:, 3] == route.number
        work[own] = np.maximum(work[own], age)
    return float(work[times > now - seconds].sum()) / seconds if seconds > 0 else 0.0


def trial_of(ended: Records, running: Iterable[Job], slots: int, now: float) -> Trial:
    """From the last five minutes, or the last rows kept.

    The slots suggested are enough for 19 in 20 of the jobs seen to start at once, and at least the
    mean and twice its root, as Halfin and Whitt's rule has it.
    """
    served = records.served(ended)
    since = max(now - 300, ended["ended"][0]) if len(ended) > 1000 else now - 300
    served = served[served["ended"] >= since]
    starts = np.sort(np.append(served["started"], [job.started for job in running]))
    if not len(starts):
        return Trial(0.0, 0, slots, 0.0)
    ends, since = np.sort(served["ended"]), max(since, starts[0])
    before = np.maximum(np.arange(len(starts)) - np.searchsorted(ends, starts, "right"), 0)
    work = (ends - now).sum() + (now - np.maximum(starts, since)).sum()
    mean = float(work / (now - since)) if now > since else float(len(starts) - len(ends))
    enough = max(float(np.quantile(before, 0.95)) + 1, mean + 2 * sqrt(max(mean, 0.0)))
    return Trial(mean, int(before.max()) + 1, ceil(enough), float((before >= slots).mean()))
