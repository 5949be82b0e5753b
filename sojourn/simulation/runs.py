"""Runs a plan on a drawn trace."""

import numpy as np

from sojourn.runtime.plan import Plan
from sojourn.simulation.simulator import simulate
from sojourn.simulation.trace import Trace
from sojourn.theory.sizes import Floats


def sojourn_times(
    plan: Plan, trace: Trace, slots: int, class_slopes: Floats, spread: float = 1.0
) -> Floats:
    """`class_slopes` holds that of each job's named class. Size hints serve as predictions."""
    predicted = trace.service if trace.sizes is None else trace.sizes
    slopes = class_slopes * np.array(plan.slopes)[np.searchsorted(plan.thresholds, predicted)]
    seen = {"predicted": predicted, "slopes": slopes, "spread": np.full(len(trace), spread)}
    times = simulate(plan, trace.arrival, trace.service, slots=slots, **seen)
    return times.finish - trace.arrival
