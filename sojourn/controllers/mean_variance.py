"""Chooses thresholds and slopes for a target on the mean and sd of the sojourn time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from sojourn.controllers.decision import Action, Decision
from sojourn.controllers.objective import Summary, Target
from sojourn.controllers.slopes import propose_slopes
from sojourn.controllers.thresholds import propose_partitions
from sojourn.estimators.snapshot import Snapshot
from sojourn.runtime.plan import Plan
from sojourn.simulation.window import Window

# The closed forms need a stable queue, and say little about one that is nearly empty.
_LOADS = (0.5, 0.95)
# How far above its cap the sd of the plan in force may drift before it must be replaced.
_CAP_SLACK = 0.02


@dataclass(frozen=True)
class Trial:
    plan: Plan
    summary: Summary
    score: float
    excess: float


def choose(window: Window, snapshot: Snapshot, target: Target) -> Decision:
    """Replay the proposals beside the baseline and the plan in force.

    The baseline ignores size: it is FCFS, but for any slopes that the user gave named classes.
    """
    plain = Plan("ltfs", class_slopes=snapshot.plan.class_slopes)
    base = Summary.of(window.waits(plain), window.service)

    def judge(plan: Plan) -> Trial:
        summary = Summary.of(window.waits(plan), window.service)
        return Trial(plan, summary, target.score(summary, base), target.excess(summary))

    baseline, current = Trial(plain, base, 1.0, target.excess(base)), judge(snapshot.plan)
    trials = [baseline, current, *map(judge, _proposals(window, plain, target))]
    best = min(trials, key=lambda trial: (trial.excess, trial.score))
    action, chosen = _settle(baseline, current, best, target.margin)
    return Decision(
        snapshot.now,
        action,
        _explain(action, chosen, baseline, len(window)),
        chosen.plan,
        unreachable=sd_unreachable(target, best.summary) if best.excess else None,
    )


def sd_unreachable(target: Target, nearest: Summary) -> str:
    return (
        f"no plan keeps the sd under {target.max_sd:.3g} s; "
        f"the nearest reachable is {nearest.sd:.3g} s"
    )


def _proposals(window: Window, plain: Plan, target: Target) -> Iterator[Plan]:
    load = min(max(window.load, _LOADS[0]), _LOADS[1])
    for partition in propose_partitions(window, load, target.size_classes):
        for slopes in propose_slopes(partition, load, len(window.free), target):
            yield replace(plain, thresholds=partition.thresholds, slopes=slopes)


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
    return f"{chosen.plan.policy} with {len(chosen.plan.slopes)} size classes gives {figures}"
