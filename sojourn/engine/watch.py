"""Says once when a route or a tenant is held back or holds every slot, and once when that ends."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from math import inf

from sojourn.engine.groups import is_stuck, name_of
from sojourn.runtime.accounts import Account, Kind
from sojourn.runtime.job import Job
from sojourn.runtime.reserve import age_of
from sojourn.runtime.scheduler import Scheduler

# In seconds, for a reader's sake: between looks, before a hold is told of, and before its end is.
_GAP, _LASTING, _GONE = 0.25, 1.0, 5.0
_MOST_TOLD = 20
_EVERY_SLOT = "every slot"
_REASONS = {
    "share": "held back, as it asks for more than its share of the slots",
    "reserve": "held back, as its jobs have become very long; some slots are kept for short ones",
    "cap": "held back, as it is at its max_slots",
}


@dataclass
class _Episode:
    began: float
    seen: float
    told: bool = False


def _outstays(job: Job, now: float, *, alone: bool) -> bool:
    """Less is asked of a route that has never ended a job, as it may be one of endless streams."""
    if alone or job.route.done or job.route.overruns:
        return is_stuck(job, now)
    return age_of(job, now) > max(2 * job.predicted, _GAP)


class Watch:
    def __init__(self, scheduler: Scheduler) -> None:
        self.report: Callable[[int, str], None] = logging.getLogger("sojourn").log
        self.due = -inf
        self._scheduler = scheduler
        self._episodes: dict[tuple[str, bool], _Episode] = {}

    def look(self, now: float, latest: Job) -> None:
        """`latest` is the job that has just arrived or ended."""
        self.due = now + _GAP
        scheduler, episodes = self._scheduler, self._episodes
        for account, why in self._find(now, latest):
            name = name_of(account, scheduler.shares.fairness.rules.weights)
            who = f"{'route' if account.kind is Kind.ROUTE else 'tenant'} {name!r}"
            key = (who, why == _EVERY_SLOT)
            if key not in episodes and len(episodes) >= _MOST_TOLD:
                continue
            episode = episodes.setdefault(key, _Episode(now, now))
            episode.seen = now
            if not episode.told and (why == _EVERY_SLOT or now - episode.began >= _LASTING):
                episode.told = True
                self.report(logging.WARNING, f"{who} {self._explain(why)}")
        for (who, hogs), episode in list(episodes.items()):
            if now - episode.seen >= (_GONE if episode.told else _GAP):
                del episodes[who, hogs]
                state = "no longer holds every slot" if hogs else "is no longer held back"
                if episode.told:
                    lasted = episode.seen - episode.began
                    self.report(logging.WARNING, f"{who} {state}, after {lasted:.0f} s")

    def _explain(self, why: str) -> str:
        if why != _EVERY_SLOT:
            return f"{'would be' if self._scheduler.dry_run else 'is'} {_REASONS[why]}"
        return (
            f"holds every slot ({self._scheduler.slots}) for longer than predicted, while others "
            "wait; if its jobs are streams, give them a class with max_slots or bypass"
        )

    def _find(self, now: float, latest: Job) -> list[tuple[Account, str]]:
        scheduler = self._scheduler
        fairness, running = scheduler.shares.fairness, scheduler.running
        full = len(running) >= scheduler.slots
        if not (full or scheduler.waiting or (scheduler.dry_run and running)):
            return []
        jobs = [latest, *islice(reversed(scheduler.shares.jobs), 32)]
        jobs += islice(running if scheduler.dry_run else scheduler.waiting_jobs(), 32)
        found = []
        for account in dict.fromkeys(each for job in jobs for each in (job.route, job.tenant)):
            if account and (why := fairness.held_back(account, dry_run=scheduler.dry_run)):
                found.append((account, str(why)))
        if full and not scheduler.dry_run:
            if not all(_outstays(job, now, alone=len(running) == 1) for job in running):
                return found
            first = next(iter(running))
            for kind in ("route", "tenant"):
                if (hog := getattr(first, kind)) and all(getattr(j, kind) is hog for j in running):
                    others = any(getattr(job, kind) not in (hog, None) for job in jobs)
                    if others or (hog.need and hog.done):
                        found.append((hog, _EVERY_SLOT))
        return found
