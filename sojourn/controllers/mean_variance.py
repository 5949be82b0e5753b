"""Chooses thresholds and slopes for a target on the mean and sd of the sojourn time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import fmean

from sojourn.controllers.decision import Action, Decision
from sojourn.controllers.families import can_preempt, propose_families, propose_levels
from sojourn.controllers.objective import Summary, Target
from sojourn.controllers.offsets import offset_ladder
from sojourn.controllers.slopes import propose_slopes
from sojourn.controllers.thresholds import propose_partitions
from sojourn.estimators.snapshot import Snapshot
from sojourn.runtime.plan import Plan
from sojourn.simulation.window import RUN_TO_END, Window

# How far above its cap the sd of the plan in force may drift before it must be replaced.
_CAP_SLACK = 0.02
_OFFSET_MARGINS = 5.0
"""Offsets must beat slopes by this many margins. They lose more when a queue grows deeper than any
in the window, so fewer would lower p99 a little, and raise the mean and the sd."""
_BURST = 1.05
_DEEP = 1.2
"""A window at this load is burst enough."""


@dataclass(frozen=True)
class Trial:
    plan: Plan
    summary: Summary
    score: float
    excess: float


class _Judge:
    """Replays plans beside the baseline, which ignores size.

    That is FCFS, but for any slopes that the user gave to named classes. A plan is also replayed
    with arrivals a little faster: slopes that suit a short queue can starve long jobs in a deep
    one, and the next burst may be worse than any in the window.
    """

    def __init__(self, window: Window, snapshot: Snapshot, target: Target) -> None:
        self._target = target
        self._windows = [window]
        if window.load < _DEEP and not target.in_seconds:
            self._windows.append(window.at_load(window.load * _BURST))
        plain = Plan(
            "boost" if target.offsets_only else "ltfs", class_slopes=snapshot.plan.class_slopes
        )
        self._bases = self._replay(plain)
        self.baseline = Trial(plain, self._bases[0], 1.0, target.excess(self._bases[0]))

    def __call__(self, plan: Plan) -> Trial:
        if plan == self.baseline.plan:
            return self.baseline
        summaries = self._replay(plan)
        score = fmean(map(self._target.score, summaries, self._bases))
        if plan.offsets and not self._target.offsets_only:
            score += _OFFSET_MARGINS * self._target.margin
        return Trial(plan, summaries[0], score, self._target.excess(summaries[0]))

    def _replay(self, plan: Plan) -> list[Summary]:
        return [Summary.of(window.waits(plan), window.service) for window in self._windows]


def _merit(trial: Trial) -> tuple[float, float]:
    return trial.excess, trial.score


def choose(window: Window, snapshot: Snapshot, target: Target) -> Decision:
    """Judge the proposals beside the baseline and the plan in force."""
    judge = _Judge(window, snapshot, target)
    baseline, current = judge.baseline, judge(snapshot.plan)
    trials = sorted([baseline, *_search(window, judge, target)], key=_merit)
    best = trials[0]
    if can_preempt(snapshot.finished) and not target.offsets_only:
        ltfs = next(trial.plan for trial in trials if trial.plan.policy == "ltfs")
        best = min(best, *map(judge, propose_families(snapshot.finished, ltfs)), key=_merit)
    elif snapshot.plan.policy not in RUN_TO_END:
        reason = "jobs no longer pause, so a preemptive plan cannot work"
        return Decision(snapshot.now, "reverted", reason, best.plan)
    best = min(current, best, key=_merit)
    action, chosen = _settle(baseline, current, best, target.margin)
    return Decision(
        snapshot.now,
        action,
        _explain(action, chosen, baseline, len(window)),
        chosen.plan,
        unreachable=sd_unreachable(target, best.summary) if best.excess else None,
    )


def choose_levels(window: Window, snapshot: Snapshot, target: Target) -> Decision:
    """Keep the user's multi-level discipline, and look for better levels."""
    judge = _Judge(window, snapshot, target)
    current = judge(snapshot.plan)
    proposals = propose_levels(snapshot.finished["service"], snapshot.plan)
    best = min(current, *map(judge, proposals), key=_merit)
    action, chosen = _settle(current, current, best, target.margin)
    reason = _explain(action, chosen, judge.baseline, len(window))
    return Decision(snapshot.now, action, reason, chosen.plan)


def sd_unreachable(target: Target, nearest: Summary) -> str:
    return (
        f"no plan keeps the sd under {target.max_sd:.3g} s; "
        f"the nearest reachable is {nearest.sd:.3g} s"
    )


def _search(window: Window, judge: _Judge, target: Target) -> Iterator[Trial]:
    """The best slopes and the best offsets for each partition."""
    load, slots, baseline = window.stable_load, len(window.free), judge.baseline.plan
    for partition in propose_partitions(window, load, target.size_classes):
        plain = replace(baseline, thresholds=partition.thresholds, slopes=(1.0,) * len(partition))
        if not target.offsets_only:
            ladder, start = propose_slopes(partition, load, slots, target)
            yield _climb(judge, [replace(plain, slopes=each) for each in ladder], start)
        # Offsets would ignore the slopes that the user gave to named classes.
        if target.offsets_only or len(set(plain.class_slopes)) == 1:
            ladder, start = offset_ladder(window, partition)
            plans = [replace(plain, policy="boost", offsets=each) for each in ladder]
            yield _climb(judge, plans, start)


def _climb(judge: _Judge, ladder: list[Plan], start: int) -> Trial:
    """Start at the closed form's rung, and walk each way while the replay improves."""
    best = judge(ladder[start])
    for rungs in (ladder[start + 1 :], ladder[:start][::-1]):
        misses = 0
        for trial in map(judge, rungs):
            misses = 0 if _merit(trial) < _merit(best) else misses + 1
            best = min(best, trial, key=_merit)
            if misses == 2:  # one could be noise
                break
    return best


def _settle(baseline: Trial, current: Trial, best: Trial, margin: float) -> tuple[Action, Trial]:
    """Change only for a clear win, so that noise in the window cannot make the plan flap."""
    if current.excess > best.excess + _CAP_SLACK:
        return ("reverted" if best is baseline else "adopted"), best
    if best.excess > current.excess:
        return "kept", current
    # The larger the gain already won, the larger the noise in it.
    needed = margin * (1 + 10 * max(1 - current.score, 0.0))
    if best.score < min(current.score - needed, baseline.score - margin):
        return "adopted", best
    if current.score > baseline.score + margin and baseline.excess <= current.excess:
        return "reverted", baseline
    return "kept", current


def _explain(action: Action, chosen: Trial, baseline: Trial, jobs: int) -> str:
    if chosen.plan == baseline.plan:
        if action == "kept":
            return f"ordering by predicted size wins nothing on the last {jobs} jobs"
        return f"the plan did worse than ignoring size on the last {jobs} jobs"
    ours, base = chosen.summary, baseline.summary
    figures = (
        f"mean {ours.mean:.3g} s and sd {ours.sd:.3g} s on the last {jobs} jobs, "
        f"against {base.mean:.3g} s and {base.sd:.3g} s when size is ignored"
    )
    if action == "kept":
        return f"no proposal wins by the margin; the plan gives {figures}"
    plan = chosen.plan
    if plan.levels:
        return f"{plan.policy} with {len(plan.levels) + 1} levels gives {figures}"
    if plan.thresholds:
        return f"{plan.policy} with {len(plan.slopes)} size classes gives {figures}"
    return f"{plan.policy} gives {figures}"
