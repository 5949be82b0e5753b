"""The findings for a terminal, and for a program."""

import json

from sojourn.engine.stats import MOST_GROUPS
from sojourn.replay.logs import Log
from sojourn.replay.report.comparison import Comparison
from sojourn.replay.report.tallies import notable
from sojourn.replay.report.verdict import judge
from sojourn.text.words import count

_ALWAYS = ("mean_wait", "mean", "sd", "p50", "p99", "max", "refused")
_GROUPS_SHOWN = 6
_WIDEST = 36


def reading(log: Log) -> list[str]:
    """How the log was read, and whatever had to be guessed."""
    routes = f", with {count(log.routes, 'route')}" if log.routes else ", which names no routes"
    return [f"Read as {log.format}{routes}.", *log.assumptions]


def as_json(comparison: Comparison, log: Log) -> str:
    keys = list(_ALWAYS)
    if comparison.timed:
        keys += ["late"]
    if comparison.patience:
        keys += ["answered", "useful", "dropped"]
    policies = {}
    for policy, figures in comparison.figures.items():
        policies[policy] = {key: getattr(figures, key) for key in keys}
        policies[policy]["slots"] = comparison.config.slots
        if comparison.goal:
            policies[policy]["slots_needed"] = comparison.slots_needed[policy]
        for kind in ("routes", "flows"):
            tallies = comparison.tallies.get(kind)
            chosen = notable(list(tallies.values()), MOST_GROUPS) if tallies else []
            policies[policy][kind] = [comparison.tallies[kind][policy].entry(i) for i in chosen]
    result = {
        "requests": len(log.trace),
        "skipped": log.skipped,
        "format": log.format,
        "routes": log.routes,
        "assumptions": list(log.assumptions),
        "policies": policies,
    }
    return json.dumps(result, indent=2)


def as_text(comparison: Comparison, log: Log) -> str:
    verdict = judge(comparison)
    words = [verdict.headline, verdict.price] if verdict else []
    groups = [_aligned(comparison.group_table(kind, _GROUPS_SHOWN)) for kind in comparison.tallies]
    paragraphs = (
        [f"{comparison.traffic()}.", *reading(log)],
        _aligned(comparison.table()),
        words + comparison.legend(),
        *([*table, comparison.arrow] for table in groups if table),
    )
    return "\n\n".join("\n".join(filter(None, lines)) for lines in paragraphs if lines)


def _aligned(rows: list[list[str]]) -> list[str]:
    """A long name has a line to itself."""
    widths = [
        max(len(cell) for cell in column if len(cell) <= _WIDEST)
        for column in zip(*rows, strict=True)
    ]
    return [
        (name.ljust(widths[0]) if len(name) <= _WIDEST else f"{name}\n{' ' * widths[0]}")
        + "".join(cell.rjust(width + 3) for cell, width in zip(cells, widths[1:], strict=True))
        for name, *cells in rows
    ]
