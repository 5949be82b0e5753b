"""Routes and flows as plain data: which of them starve, and how several make one."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from sojourn.engine.stats import GroupStats, Recent

Facts = dict[str, Any]

KINDS = {"routes": "route", "flows": "flow"}
RESULTS = ("answered", "late", "failed", "gave_up", "refused")
_LONGEST_NAME = 200
# A client that leaves having hardly waited, as from an event stream, was not starved.
_NOTICED_WAIT = 0.1
# A group is passed over once it has waited this long, and this many times as long as others do.
_PASSED_OVER_SECONDS, _PASSED_OVER_TIMES = 4.0, 4.0


def recent_of(recent: Recent) -> Facts:
    return {**asdict(recent), "requests": recent.requests}


def group_of(group: GroupStats) -> Facts:
    name = group.name[:_LONGEST_NAME].encode(errors="replace").decode()  # as for a lone surrogate
    return {**asdict(group), "name": name, "recent": recent_of(group.recent), "starving": False}


def judged(groups: Iterable[Facts], everyone: Facts) -> list[Facts]:
    """With `starving` filled in, and those in trouble first. `everyone` is the whole's `recent`."""
    found = [{**group, "starving": _starves(group, everyone)} for group in groups]
    return sorted(
        found, key=lambda each: not (each["stuck"] or each["held_back"] or each["starving"])
    )


def _starves(group: Facts, everyone: Facts) -> bool:
    """While nothing at all is served, the trouble is an outage, and no one group's."""
    if not served(everyone):
        return False
    recent = group["recent"]
    lost = recent["refused"] + recent["gave_up"] * (recent["mean_wait"] >= _NOTICED_WAIT)
    if lost > max(recent["requests"] - lost, 1):
        return True
    if group["running"] or recent["requests"] > lost:
        return False
    usual = _PASSED_OVER_TIMES * everyone["mean_wait"]
    return bool(group["longest_wait"] > max(_PASSED_OVER_SECONDS, usual))


def served(recent: Facts) -> int:
    return int(recent["answered"] + recent["late"] + recent["failed"])


def add_recent(parts: Sequence[Facts]) -> Facts:
    whole = {key: sum(part[key] for part in parts) for key in (*RESULTS, "requests")}
    waited = sum(part["mean_wait"] * part["requests"] for part in parts)
    seconds = max(part["seconds"] for part in parts)
    return {"seconds": seconds, **whole, "mean_wait": waited / (whole["requests"] or 1)}


def by_name(groups: Iterable[Facts]) -> list[Facts]:
    """Those of one name become one."""
    named: dict[str, list[Facts]] = {}
    for group in groups:
        named.setdefault(group["name"], []).append(group)
    summed, largest = ("running", "waiting", "share", "stuck"), ("longest_run", "longest_wait")
    return [
        {
            "name": name,
            **{key: sum(part[key] for part in parts) for key in summed},
            **{key: max(part[key] for part in parts) for key in (*largest, "starving")},
            "held_back": next(filter(None, (part["held_back"] for part in parts)), None),
            "recent": add_recent([part["recent"] for part in parts]),
        }
        for name, parts in named.items()
    ]
