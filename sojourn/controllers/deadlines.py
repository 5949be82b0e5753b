"""Changes the usual plan, so that more jobs end within their latency target or client's patience.

It chooses the slopes, how cautious to be of a job's size, the patience to assume of each class, and
whether a tighter target steepens a slope.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from math import sqrt

import numpy as np

from sojourn.controllers.decision import Action, Decision
from sojourn.controllers.objective import Summary, Target
from sojourn.controllers.slopes import slopes_at
from sojourn.controllers.thresholds import propose_partitions
from sojourn.estimators import records
from sojourn.estimators.patience import Curve
from sojourn.estimators.snapshot import Snapshot
from sojourn.runtime.plan import Plan
from sojourn.simulation.deadline_window import DeadlineWindow
from sojourn.simulation.window import Window

FEWEST_DEPARTURES = 10
"""In the window. Fewer could be chance, and to wait for more loses those clients."""
# The patience to assume is the age at which one of these shares of the clients is left. While more
# than the first would stay for ever, no client would "probably" leave, and the order is as usual.
_STAYING = (0.4, 0.7, 0.15, 0.05)
# The highest are for work that is hard to predict, where most of it is in the few longest jobs.
_CAUTIONS = (-1.0, 0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0)
_POWERS = (0.25, 0.5, 1.0, 1.5, 2.5)
# Where the search starts: caution and power. Clients who leave call for more of both, as work on a
# job that is only late is not lost.
_START = {False: (0.5, 0.5), True: (1.0, 1.0)}
# Losing all of the work to clients who left is as bad as missing this share of the jobs. With none,
# slots would be gambled on any job with a slight chance.
_WASTE = 0.5
# A job with no latency target is ordered as if it had this many times the loosest.
_UNTIMED = 8.0
# A window is sped up to these loads until FCFS makes this share of jobs late that need not be: the
# plan must be in place before the burst, and a few late jobs are too few to choose by.
_STRESS_LOADS = (0.85, 0.95, 1.05, 1.3)
_TELLING = 0.05
# A step of the search must win by this many standard errors of the missed share. With fewer,
# one burst in a short window sets the plan; with more, a start that does not suit is kept too long.
_EVIDENCE = 0.5
# At thousands of jobs a second the window is shorter than a client's patience, and its load swings
# with each wave of departures. So it is judged at this load at least, and a plan for those clients
# yields only to this many margins. With less of either the plan flaps; with more it is slow to go.
_DRAWN_LOAD = 1.5
_DRAWN_MARGINS = 6

Cost = Callable[[Plan], float]


def without_deadlines(plan: Plan) -> Plan:
    return replace(plan, caution=0.0, patience=(), loosest=0.0)


def choose(snapshot: Snapshot, target: Target, usual: Decision) -> Decision:
    """`usual` is what would be decided if no job had a target and no client left."""
    current, patiences = snapshot.plan, _propose_patience(snapshot)
    if not patiences and not (snapshot.finished["within"] < np.inf).any():
        if current == without_deadlines(current):
            return usual
        reason = "no recent job had a latency target, or a client who was likely to leave"
        return replace(usual, action="reverted", reason=reason)

    window = DeadlineWindow.of(snapshot)
    fcfs = Plan("ltfs", class_slopes=(1.0,) * len(current.class_slopes))
    action, plan, trial = usual.action, usual.plan, window
    if target.late_factor is not None:
        if not patiences:
            trial = _with_late_jobs(window, fcfs)
        elif window.drawn and window.jobs.load < _DRAWN_LOAD:
            trial = window.at_load(_DRAWN_LOAD)
        cost = _judge(trial, target.late_factor, weighs=not target.waits)
        best = _search(window, cost, usual.plan, patiences, target)
        needed = 10 * target.margin * cost(best) + 2 / len(window)
        if not (window.drawn and current.patience and patiences):
            action, plan = _settle(cost, usual, current, best, needed)
        elif cost(best) < cost(current) - _DRAWN_MARGINS * needed:
            action, plan = "adopted", best
        else:
            action, plan = "kept", current
    before = _summary(window, fcfs, None, leaving=bool(patiences))
    after = _summary(window, plan, target.late_factor, leaving=bool(patiences))
    if before is None or after is None:
        return replace(usual, action=action, plan=plan)
    reason = _explain(plan, before, after, len(window))
    if trial is not window:
        reason += f" (chosen for a burst, at load {trial.jobs.load:.2f})"
    return replace(usual, action=action, plan=plan, reason=reason, fcfs=before, planned=after)


def stopgap(snapshot: Snapshot, target: Target) -> Decision | None:
    """Where the search would start, if most clients are leaving. It replays nothing.

    In an overload the solver may be short of CPU, or still compiling, just when it is needed.
    """
    patiences = _propose_patience(snapshot, _STAYING[:1])
    if not patiences or not len(snapshot.finished):
        return None
    caution, power = _START[True]
    order = _orders(Window.of(snapshot), snapshot.plan, target, power)[0]
    reason = "clients are leaving and the solver has not answered, so this plan is not yet judged"
    plan = replace(order, caution=caution, patience=patiences[0])
    return Decision(snapshot.now, "adopted", reason, plan)


def _propose_patience(
    snapshot: Snapshot, shares: tuple[float, ...] = _STAYING
) -> list[tuple[float, ...]]:
    """Values for `Plan.patience`, the likeliest first. None, unless clients are leaving."""
    recent = (snapshot.finished, snapshot.unserved)
    departures = sum((records.departures(rows) < np.inf).sum() for rows in recent)
    if departures < FEWEST_DEPARTURES and not _still_queued(snapshot):
        return []
    curves = {cls: Curve.of(counts) for cls, counts in snapshot.patience.items()}
    classes = range(len(snapshot.plan.class_slopes))
    proposals = (
        tuple((curves[cls].age_at(share) or 0.0) if cls in curves else 0.0 for cls in classes)
        for share in shares
    )
    return [patience for patience in dict.fromkeys(proposals) if any(patience)]


def _still_queued(snapshot: Snapshot) -> bool:
    """Whether a job has waited half of the assumed patience. Departures come in waves."""
    waiting = snapshot.unfinished["arrival"][np.isnan(snapshot.unfinished["started"])]
    patience = min(filter(None, snapshot.plan.patience), default=np.inf)
    return bool(np.any(snapshot.now - waiting > patience / 2))


def _with_late_jobs(window: DeadlineWindow, fcfs: Plan) -> DeadlineWindow:
    possible = window.jobs.service <= window.within
    trial = window
    for load in _STRESS_LOADS:
        if (possible & ~trial.replay(fcfs, None).in_time).mean() >= _TELLING:
            break
        if load > window.jobs.load:
            trial = window.at_load(load)
    return trial


def _judge(window: DeadlineWindow, late_factor: float, *, weighs: bool) -> Cost:
    """If it `weighs`, a job counts by its class's slope."""

    @cache
    def cost(plan: Plan) -> float:
        outcome = window.replay(plan, late_factor)
        importance = np.array(plan.class_slopes)[window.jobs.cls] if weighs else None
        return 1 - float(np.average(outcome.in_time, weights=importance)) + _WASTE * outcome.wasted

    return cost


def _orders(jobs: Window, usual: Plan, target: Target, power: float) -> list[Plan]:
    """Slopes to try, those at `power` first."""
    plain = Plan("ltfs", class_slopes=usual.class_slopes)
    kept = usual if usual.policy == "ltfs" else plain
    if target.in_seconds or target.waits:  # those settle the slopes themselves
        return [kept]
    proposed = [
        replace(plain, thresholds=partition.thresholds, slopes=slopes_at(partition, each))
        for partition in propose_partitions(jobs, jobs.stable_load, target.size_classes)
        for each in (power, *_POWERS)
    ]
    return [*proposed, kept, plain]


def _search(
    window: DeadlineWindow,
    cost: Cost,
    usual: Plan,
    patiences: list[tuple[float, ...]],
    target: Target,
) -> Plan:
    """Improve one thing at a time, from a start that suits most traffic."""
    caution, power = _START[bool(patiences)]
    orders = _orders(window.jobs, usual, target, power)
    best = replace(orders[0], caution=caution, patience=patiences[0] if patiences else ())

    def improved(plans: Iterable[Plan]) -> Plan:
        found = min(plans, key=cost, default=best)
        noise = max(_EVIDENCE * sqrt(cost(best) / len(window)), 1 / len(window))
        return found if cost(found) < cost(best) - noise else best

    tiers = np.unique(window.tiers())
    if len(tiers) > 1:
        loosest = tiers[-1] if tiers[-1] < np.inf else tiers[-2] * _UNTIMED
        best = improved([replace(best, loosest=float(loosest))])
    best = improved(replace(best, patience=each) for each in (*patiences, ()))
    best = improved(replace(best, thresholds=o.thresholds, slopes=o.slopes) for o in orders)
    return improved(replace(best, caution=each) for each in _CAUTIONS)


def _settle(
    cost: Cost, usual: Decision, current: Plan, best: Plan, needed: float
) -> tuple[Action, Plan]:
    """Leave the usual plan only for a clear win, and go back once half of that is gone."""
    chosen = best if cost(best) < cost(current) - needed else current
    if cost(usual.plan) <= cost(chosen) + needed / 2:
        if usual.plan == current or current == without_deadlines(current):
            return usual.action, usual.plan
        return "reverted", usual.plan
    return ("kept" if chosen == current else "adopted"), chosen


def _summary(
    window: DeadlineWindow, plan: Plan, late_factor: float | None, *, leaving: bool
) -> Summary | None:
    """Its times are those of the jobs that started."""
    outcome = window.replay(plan, late_factor)
    started, timed = ~np.isnan(outcome.waits), window.within < np.inf
    if not started.any():
        return None
    # As in the counts, a client that leaves before the target takes its job out of them.
    timed &= outcome.answered | (window.patience >= (1 - records.CLOCK_SKEW) * window.within)
    return replace(
        Summary.of(outcome.waits[started], window.jobs.service[started]),
        late=float((~outcome.in_time[timed]).mean()) if timed.any() else None,
        answered=float(outcome.answered.mean()) if leaving else None,
    )


def _explain(plan: Plan, fcfs: Summary, planned: Summary, jobs: int) -> str:
    figures = []
    if planned.late is not None and fcfs.late is not None:
        figures.append(f"{planned.late:.1%} late, against {fcfs.late:.1%} under FCFS")
    if planned.answered is not None and fcfs.answered is not None:
        figures.append(f"{planned.answered:.1%} answered, against {fcfs.answered:.1%} under FCFS")
    patience = min(filter(None, plan.patience), default=None)
    taken = f", taking clients to wait {patience:.3g} s," if patience else ""
    return f"the plan{taken} gives {', and '.join(figures) or 'no late job'}, on {jobs} recent jobs"
