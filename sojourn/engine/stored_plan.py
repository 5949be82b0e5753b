"""What a plan must be like to be taken from the state file or from Redis."""

from itertools import pairwise
from math import inf
from typing import Annotated

from pydantic import AfterValidator

from sojourn.config.model import MAX_CLASSES
from sojourn.runtime.plan import MOST_CAUTION, Plan
from sojourn.runtime.queues import DISCIPLINES

__all__ = ["CHOSEN", "CheckedPlan"]

CHOSEN = ("thresholds", "slopes", "class_slopes", "offsets", "caution", "loosest")
"""The fields that the controller chooses and both places keep."""


def _usable(plan: Plan) -> Plan:
    positive = (*plan.thresholds, *plan.slopes, *plan.class_slopes, *plan.levels, *plan.weights)
    cuts = (plan.thresholds, plan.levels)
    rules = {
        "policy": plan.policy in DISCIPLINES,
        "slopes": len(plan.slopes) == len(plan.thresholds) + 1,
        "weights": len(plan.weights) == len(plan.levels) + 1,
        "offsets": len(plan.offsets) in (0, len(plan.slopes)),
        "patience": len(plan.patience) in (0, len(plan.class_slopes)),
        "numbers": all(0 < number < inf for number in positive),
        "times": all(0 <= time < inf for time in (*plan.offsets, *plan.patience, plan.loosest)),
        "caution": abs(plan.caution) <= MOST_CAUTION,
        "size": max(map(len, cuts)) <= MAX_CLASSES,
        "order": all(low <= high for each in cuts for low, high in pairwise(each)),
    }
    if broken := [name for name, holds in rules.items() if not holds]:
        raise ValueError(f"its plan has the wrong {broken[0]}")
    return plan


CheckedPlan = Annotated[Plan, AfterValidator(_usable)]
