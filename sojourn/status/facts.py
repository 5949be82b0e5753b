"""What the status page says, as plain data. Times are in seconds."""

from collections.abc import Collection, Iterator
from dataclasses import asdict
from itertools import groupby, islice
from math import isfinite
from typing import Any

from sojourn.controllers.decision import Decision
from sojourn.controllers.objective import Summary
from sojourn.engine import Stats
from sojourn.estimators.totals import ClassTotals
from sojourn.redis.stats import SharedStats
from sojourn.runtime.job import OUTCOMES
from sojourn.status.groups import Facts, group_of, judged, recent_of

__all__ = ["VERSION", "Facts", "gather"]

VERSION = 1
"""Of /status.json, and of the facts that workers leave for each other. Keys may be added."""
_DECISIONS = 20
_REPLAYED = ("mean_wait", "mean", "sd", "p99", "late", "answered")


def gather(stats: Stats, now: float) -> Facts:
    replayed = next((each for each in reversed(stats.decisions) if each.fcfs is not None), None)
    totals, recent = stats.totals.values(), recent_of(stats.recent)
    facts: Facts = _finite(
        {
            "version": VERSION,
            "policy": stats.policy,
            "discipline": stats.plan.policy,
            "dry_run": stats.dry_run,
            "trial": stats.trial and asdict(stats.trial),
            "from_log": stats.from_log,
            "closed": stats.closed,
            "notices": list(stats.notices),
            "workers": 1,
            "slots": stats.slots,
            "limit_reason": stats.limit_reason,
            "running": stats.running,
            "waiting": stats.waiting,
            "overdue": stats.overdue,
            "stuck": stats.stuck,
            "load": stats.load,
            "recent": recent,
            "routes": judged(map(group_of, stats.routes), recent),
            "flows": judged(map(group_of, stats.flows), recent),
            "redis_up": not stats.alone if isinstance(stats, SharedStats) else None,
            "outcomes": {name: sum(each.outcomes[name] for each in totals) for name in OUTCOMES},
            **_shares(totals),
            "within": stats.within,
            "patience": stats.patience.get(""),
            "by_patience": any(stats.plan.patience),
            "classes": list(_classes(stats)),
            "levels": list(stats.plan.levels),
            "target_sd": stats.target_sd,
            "unreachable": replayed and replayed.unreachable,
            "replay": replayed and _replay(replayed, now),
            "decisions": list(islice(_decisions(stats, now), _DECISIONS)),
        }
    )
    return facts


def _shares(totals: Collection[ClassTotals]) -> Facts:
    timed, work = sum(each.timed for each in totals), sum(each.work for each in totals)
    return {
        "late": sum(each.late for each in totals) / timed if timed else None,
        "wasted": sum(each.wasted for each in totals) / work if work else None,
    }


def _classes(stats: Stats) -> Iterator[Facts]:
    cuts = stats.plan.thresholds
    bounds = zip((0.0, *cuts), (*cuts, None), strict=True)
    sizes = {f"size-{index}": pair for index, pair in enumerate(bounds)}
    offsets = dict(zip(sizes, stats.plan.offsets, strict=False))
    for cls in stats.classes:
        above, up_to = sizes.get(cls.name, (None, None))
        yield {
            "name": cls.name,
            "predicted_above": above,
            "predicted_up_to": up_to,
            "slope": None if offsets else stats.slopes.get(cls.name),
            "offset": offsets.get(cls.name),
            "rate": cls.rate,
            "mean_service": cls.service[0],
            "mean_wait": cls.wait_mean,
            "target_wait": stats.target_waits.get(cls.name),
            "mean": cls.sojourn_mean,
            "sd": cls.sojourn_sd,
            **_shares([stats.totals[cls.name]] if cls.name in stats.totals else []),
            "patience": stats.patience.get(cls.name),
        }


def _replay(decision: Decision, now: float) -> Facts:
    def figures(summary: Summary | None) -> Facts:
        return {name: getattr(summary, name) for name in _REPLAYED}

    return {
        "age": max(now - decision.time, 0.0),
        "current": figures(decision.planned),
        "fcfs": figures(decision.fcfs),
    }


def _decisions(stats: Stats, now: float) -> Iterator[Facts]:
    """Newest first. Most rounds change nothing, so a run of those is told once, by its last."""
    for action, group in groupby(reversed(stats.decisions), key=lambda each: each.action):
        run = list(group)
        folded = action in ("kept", "failed")
        for decision in run[:1] if folded else run:
            yield {
                "age": max(now - decision.time, 0.0),
                "action": action,
                "reason": decision.reason,
                "rounds": len(run) if folded else 1,
            }


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not isfinite(value) else value
