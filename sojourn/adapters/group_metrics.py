"""The metrics of this moment: routes, flows, stuck slots, draining and a dry run.

All are gauges, as routes and flows come and go from their lists. They are read from the status
page's facts, so several workers' are added up in one way for both.
"""

from collections.abc import Iterator
from time import monotonic

from prometheus_client.metrics_core import Metric

from sojourn.adapters.metrics import family, gauge
from sojourn.engine.stats import GroupStats
from sojourn.status.groups import KINDS, RESULTS, Facts, by_name, group_of

__all__ = ["MOST_NAMES", "present"]

MOST_NAMES = 100
"""A list is short, but a flood of new names would leave Prometheus a series for each. So this many
routes, and flows, are named in any hour, and as many again that take a tenth of the slot time or
are stuck or held back. The rest are added up under an empty name."""
_HOUR = 3600.0
_LARGE = 0.1
_named_at: dict[str, dict[str, float]] = {kind: {} for kind in KINDS}
"""Of the process, which Prometheus scrapes as one target, however many registries it makes."""

_ENDED = "Jobs that ended in the last seconds, by how."
_TRIAL = (
    ("mean_running", "running_mean", "the mean number of jobs that ran at once lately"),
    ("most_running", "running_max", "the most jobs that ran at once lately"),
    ("suggested_slots", "suggested_slots", "the slots that are suggested"),
    ("would_wait", "would_wait_ratio", "the share of jobs that would have waited"),
)
_OF_GROUPS = (
    ("running", "slots_in_use", "Its jobs that hold a slot."),
    ("stuck", "slots_stuck", "Its jobs that run far past their predicted time."),
    ("waiting", "queue_depth", "Its jobs that wait for a slot."),
    ("longest_run", "longest_run_seconds", "For how long its oldest running job has run."),
    ("longest_wait", "longest_wait_seconds", "For how long its oldest waiting job has waited."),
    # These two can be told from a log.
    ("share", "slot_time_ratio", "Its share of recent slot time."),
    ("starving", "starving", "1 while few of its jobs are served, or none."),
)


def present(facts: Facts, names: bool) -> Iterator[Metric]:
    """Without `names`, routes are added up in series that are always there, and so are flows."""
    yield gauge("slots_stuck", "Jobs that run far past their predicted time.", facts["stuck"])
    yield gauge("draining", "1 once it takes no new jobs.", facts["closed"])
    yield gauge("dry_run", "1 while nothing is limited.", facts["dry_run"])
    yield family("requests_per_second", _ENDED, "result", _rates(facts["recent"]))
    for key, name, text in _TRIAL:
        yield gauge(f"dry_run_{name}", f"In a dry run, {text}.", (facts["trial"] or {}).get(key))
    for kind, label in KINDS.items():
        groups = by_name(
            group if names and _may_name(kind, group) else {**group, "name": ""}
            for group in facts[kind] or ([] if names else [group_of(GroupStats(""))])
        )
        for key, name, text in _OF_GROUPS[-2:] if facts["from_log"] else _OF_GROUPS:
            yield family(f"{label}_{name}", text, label, ((g["name"], g[key]) for g in groups))
        held = ((each["name"], each["held_back"], 1) for each in groups if each["held_back"])
        yield family(f"{label}_held_back", "1 while it is held back.", f"{label} reason", held)
        rates = ((each["name"], *rate) for each in groups for rate in _rates(each["recent"]))
        yield family(f"{label}_requests_per_second", _ENDED, f"{label} result", rates)


def _rates(recent: Facts) -> list[tuple[str, float]]:
    return [(result, recent[result] / max(recent["seconds"], 1.0)) for result in RESULTS]


def _may_name(kind: str, group: Facts) -> bool:
    named_at, now = _named_at[kind], monotonic()
    if group["name"] not in named_at:
        for name, then in list(named_at.items()):
            if now - then > _HOUR:
                named_at.pop(name, None)
        urgent = group["stuck"] or group["held_back"] or group["share"] >= _LARGE
        if len(named_at) >= MOST_NAMES * (2 if urgent else 1):
            return False
    named_at[group["name"]] = now
    return True
