"""One round of the controller for HAProxy: fit a map, and judge it by what HAProxy would do."""

from dataclasses import dataclass, replace
from math import inf
from typing import cast

import numpy as np

from sojourn.controllers.decision import Decision
from sojourn.controllers.objective import Target
from sojourn.controllers.search import solve
from sojourn.controllers.thresholds import propose_partitions
from sojourn.estimators.records import Floats
from sojourn.estimators.segments import Route
from sojourn.estimators.snapshot import Snapshot
from sojourn.haproxy.fitting import fit
from sojourn.haproxy.patterns import EVERYTHING
from sojourn.haproxy.request import Request
from sojourn.haproxy.rules import MAX_OFFSET, MapPlan, Rule, Rules, first_matches, offsets_of
from sojourn.runtime.plan import Plan
from sojourn.simulation.window import Window

_FCFS = Plan("boost")
# Traffic has changed when, over this many of the newest requests, the map makes the mean wait so
# many times FCFS's. Fewer would notice sooner, and forget good history more often.
_NEWEST = 256
_HARM = 1.1
_CROWDED = 0.95


@dataclass(frozen=True, kw_only=True)
class MapSnapshot(Snapshot):
    plan: MapPlan
    requests: tuple[Request, ...]
    routes: tuple[Route, ...]
    """Both have one entry for each record in `finished`."""
    queue_timeout: float = inf
    """HAProxy's, once a request has been seen to reach it."""

    @property
    def max_offset(self) -> int:
        """In milliseconds. With more, a short queue would be enough to time a request out."""
        return int(min(MAX_OFFSET, self.queue_timeout * 1000 / 2))

    def after(self, time: float) -> "MapSnapshot":
        """Of the requests that ended from then on, and of the newest in any case."""
        ended = self.finished["ended"]
        rows = np.flatnonzero(ended >= min(time, ended[-_NEWEST:].min())).tolist()
        return replace(
            self,
            finished=self.finished[rows],
            requests=tuple(self.requests[row] for row in rows),
            routes=tuple(self.routes[row] for row in rows),
        )


@dataclass(frozen=True, kw_only=True)
class _MapWindow(Window):
    """Its `predicted` is what the patterns say of each request, which is all that HAProxy knows."""

    in_force: Floats
    """Each request's offset under the map in force, in milliseconds."""
    max_offset: int

    def waits(
        self, plan: Plan, times: Floats | None = None, urgency: Floats | None = None
    ) -> Floats:
        if isinstance(plan, MapPlan):
            return self.waits_with_offsets(-self.in_force / 1000)
        return self.waits_with_offsets(-self.offsets(plan, self.predicted) / 1000)

    def offsets(self, plan: Plan, predicted: Floats) -> Floats:
        """As HAProxy takes them: whole milliseconds, within its limit, and the least goes first."""
        boosts = np.array(plan.offsets or (0.0,) * (len(plan.thresholds) + 1))
        delays = np.rint((boosts.max() - boosts) * 1000)
        if delays.max() > self.max_offset:  # scaled, as cutting would merge the last classes
            delays = np.floor(delays * self.max_offset / delays.max())
        offsets: Floats = delays[np.searchsorted(plan.thresholds, predicted)]
        return offsets


def plan_map(snapshot: MapSnapshot, target: Target) -> Decision:
    """The decision's plan is a MapPlan."""
    current = replace(snapshot.plan, since=_time_of_change(snapshot))
    if any(rule.offset > snapshot.max_offset for rule in current.rules):
        decision = plan_map(replace(snapshot, plan=MapPlan(since=current.since)), target)
        note = f" (offsets are kept to half of the queue's timeout, {snapshot.queue_timeout:.3g} s)"
        action = "reverted" if decision.action == "kept" else decision.action
        return replace(decision, action=action, reason=decision.reason + note)

    snapshot = snapshot.after(current.since)
    window, subjects = _window(snapshot)
    times = {EVERYTHING: 1.0}
    # The patterns are fitted to the very requests that judge them, and could fit noise. The
    # predictions were made beforehand, so they must first show that size can be told at all.
    if len(window) > 1 and propose_partitions(window, window.stable_load, target.size_classes):
        times = fit(snapshot.requests, snapshot.routes, snapshot.finished["predicted"])
    by_pattern = np.array(list(times.values()))
    window = replace(window, predicted=by_pattern[first_matches(list(times), subjects)])
    in_force = current if current.rules else _FCFS
    decision = solve(replace(cast(Snapshot, snapshot), plan=in_force), target, window)

    plan = decision.plan
    if not isinstance(plan, MapPlan):
        rules = _shortened(list(map(Rule, times, map(int, window.offsets(plan, by_pattern)))))
        plan = MapPlan(**vars(plan), rules=rules, since=current.since)
    return replace(decision, plan=plan)


def _shortened(rules: list[Rule]) -> Rules:
    """Without the rules that only say what the last, which matches everything, would."""
    last = rules.pop()
    while rules and rules[-1].offset == last.offset:
        rules.pop()
    return (*rules, last) if rules else ()


def _window(snapshot: MapSnapshot) -> tuple[_MapWindow, list[str]]:
    """Also the subject of each request in it."""
    window = Window.of(snapshot)
    assert window.rows is not None
    subjects = [snapshot.requests[row].subject for row in window.rows.tolist()]
    return _MapWindow(
        **vars(replace(window, cls=np.zeros_like(window.cls))),  # offsets ignore named classes
        in_force=offsets_of(snapshot.plan.rules, subjects).astype(np.float64),
        max_offset=snapshot.max_offset,
    ), subjects


def _time_of_change(snapshot: MapSnapshot) -> float:
    """When the newest requests began if the map harms them, or else the last such time.

    One map cannot suit the traffic both before and after a change, so the old would outvote the
    new for half a window.
    """
    if not snapshot.plan.rules or len(snapshot.finished) < 2 * _NEWEST:
        return snapshot.plan.since
    since = float(snapshot.finished["ended"][-_NEWEST])
    window, _ = _window(snapshot.after(since))
    if len(window) < _NEWEST / 2 or not 0 < window.load < inf:
        return snapshot.plan.since
    window = window.at_load(max(window.load, _CROWDED))
    harmed = window.waits(snapshot.plan).mean() > _HARM * window.waits(_FCFS).mean()
    return since if harmed else snapshot.plan.since
