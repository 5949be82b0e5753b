"""A map made once, from a log, for those who want no daemon."""

import re
from math import nan
from pathlib import Path
from typing import cast
from urllib.parse import quote

from sojourn.config import Config
from sojourn.controllers.solver import InlineSolver
from sojourn.haproxy import mapfile, snippet
from sojourn.haproxy.logged import SHORTEST, Logged
from sojourn.haproxy.planner import plan_map
from sojourn.haproxy.request import Request
from sojourn.haproxy.rules import MapPlan
from sojourn.haproxy.settings import check_expressible, without_effect
from sojourn.haproxy.tuner import Tuner
from sojourn.simulation.trace import Trace
from sojourn.text.words import count, seconds

MAX_REQUESTS = 131_072
"""The map is fitted to so many of a log's requests, the last."""
_TARGET = re.compile(r"(?:([A-Za-z-]+) )?(?:https?://[^/]*)?(/.*)")
_PLACEHOLDER = re.compile(r"(?<=/)(?:\{[^/]*\}|<[^/]*>|\[[^/]*\]|:\w+|\*)(?=[/.?]|$)")
_AS_SENT = "".join(map(chr, range(0x21, 0x7F)))


def check_map(path: str, config: Config) -> None:
    """Raises InputError if `write_map` would, whatever the log holds."""
    check_expressible(config)
    mapfile.check(Path(path))
    snippet.ordering(Path(path))


def write_map(trace: Trace, config: Config, path: str, lengths: bool = False) -> str:
    """Write the map for `trace` on `config.slots`, and return what the user should know of it.

    `lengths` says that its sizes are Content-Lengths, the only size that HAProxy knows.
    Raises InputError.
    """
    check_map(path, config)
    tuner = _tuner_after(trace, config, lengths)
    snapshot = tuner.snapshot(float(trace.arrival[-1]))
    decision = plan_map(snapshot, tuner.controller.target)
    rules = cast(MapPlan, decision.plan).rules
    mapfile.write(Path(path), rules)
    notes = [f"{clause}.\n" for clause in without_effect(config)]
    if pathless := sum(not request.path for request in snapshot.requests):
        notes.append(f"No rule is for the {count(pathless, 'request')} whose key is no URL path.\n")
    if trace.sizes is not None and not lengths:
        notes.append("No rule uses the log's sizes, which are not known to be Content-Lengths.\n")
    wrote = f"{''.join(notes)}Wrote {path} with"
    if not rules or decision.fcfs is None or decision.planned is None:
        return f"{wrote} no rules, which is first come, first served: {decision.reason}."
    ours, theirs = decision.planned, decision.fcfs
    return (
        f"{wrote} {count(len(rules), 'rule')}. On the "
        f"{count(len(snapshot.finished), 'request')} that it was fitted to, the mean is "
        f"{seconds(ours.mean)} and the p99 {seconds(ours.p99)}, against {seconds(theirs.mean)} and "
        f"{seconds(theirs.p99)} first come, first served. Add to the backend, whose servers' "
        f"maxconn should add up to {config.slots}:\n{snippet.ordering(Path(path))}".rstrip()
    )


def _tuner_after(trace: Trace, config: Config, lengths: bool) -> Tuner:
    """As if HAProxy had served each request at once. Only arrivals and sizes shape a map."""
    tuning = config.controller.model_copy(update={"window": MAX_REQUESTS})
    tuner = Tuner(config.model_copy(update={"controller": tuning}), InlineSolver())
    for index in range(max(len(trace) - MAX_REQUESTS, 0), len(trace)):
        key = trace.keys[index] if trace.keys is not None else None
        length = trace.sizes[index] if lengths and trace.sizes is not None else nan
        request = Request.of(_as_sent(key or "", index), length or nan)  # logs write none as 0
        service = max(float(trace.service[index]), SHORTEST)
        ended = float(trace.arrival[index]) + service
        failed = trace.failed is not None and trace.failed[index]
        tuner.take(Logged(request, ended, 0.0, service, "failed" if failed else "ok"), ended)
    return tuner


def _as_sent(key: str, number: int) -> str:
    """A log's key as a client would send it: a template gets `number` for its ids. Or else ""."""
    if not (found := _TARGET.fullmatch(key)):
        return ""
    target = quote(_PLACEHOLDER.sub(str(number), found[2]), _AS_SENT, errors="replace")
    return f"{(found[1] or '').upper()} {target}".lstrip()
