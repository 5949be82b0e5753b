"""What the controller concluded, and why."""

from dataclasses import dataclass
from typing import Literal

from sojourn.controllers.objective import Summary
from sojourn.runtime.plan import Plan

Action = Literal["adopted", "kept", "reverted", "failed"]
ACTIONS: tuple[Action, ...] = ("adopted", "kept", "reverted", "failed")


@dataclass(frozen=True)
class Decision:
    time: float
    """On the dispatcher's clock."""
    action: Action
    reason: str
    plan: Plan
    """The plan in force after it."""
    fcfs: Summary | None = None
    """The recent window, replayed under FCFS."""
    planned: Summary | None = None
    """The same window under `plan`."""
    objective: float | None = None
    fcfs_objective: float | None = None
    tail_index: float | None = None
    """Of recent job sizes. The lower, the heavier the tail."""
    unreachable: str | None = None
    """Why the target cannot be met, and the nearest that can."""
