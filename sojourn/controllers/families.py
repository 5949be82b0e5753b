"""Proposes preemptive disciplines, for jobs that can be paused."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sojourn.estimators.records import Floats, Records
from sojourn.estimators.tail import HEAVY, tail_index
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues import DISCIPLINES

# The shares of all work that is done before the age thresholds. The fewer jobs that carry the
# rest, the more a threshold there is worth.
_WORK_SHARES = ((0.3,), (0.6,), (0.85,), (0.3, 0.7), (0.2, 0.4, 0.6, 0.8))
_WEIGHT_RATIOS = (5.0, 25.0)


def can_preempt(finished: Records) -> bool:
    """Whether jobs offer their slots often enough for the fluid model to describe them."""
    squares = finished["service"] ** 2
    return bool((squares / (finished["pauses"] + 1)).sum() < squares.sum() / 4)


def propose_families(finished: Records, best_ltfs: Plan) -> Iterator[Plan]:
    """Beside LTFS: by predicted size, and by age where the tail makes age a sign of size.

    Under a light tail an old job is near its end, and Boxma and Zwart show that favouring the
    young lengthens the tail of the delay. Under a heavy one the reverse holds.
    """
    plain = Plan("ltfs", class_slopes=best_ltfs.class_slopes)
    yield replace(best_ltfs, policy="preemptive-ltfs")
    if len(set(plain.class_slopes)) > 1:  # the others would ignore the user's slopes
        return
    yield replace(plain, policy="srpt")
    index = tail_index(finished["service"])
    # With flows, age is the client's and not the job's, which the replay does not model.
    if index is not None and index < HEAVY and not finished["flow"].any():
        yield replace(plain, policy="las")
        yield replace(plain, policy="ps")
        for policy in ("ml-prio", "ml-dps"):
            yield from propose_levels(finished["service"], replace(plain, policy=policy))


def propose_levels(sizes: Floats, plan: Plan) -> Iterator[Plan]:
    """Guo and Matta's age thresholds and weights, from the sizes seen."""
    ordered = np.sort(sizes)
    # The work done on jobs while they are younger than each size.
    done = np.cumsum(ordered) + ordered * np.arange(len(ordered) - 1, -1, -1)
    for shares in _WORK_SHARES:
        ages = np.interp(np.array(shares) * done[-1], np.append(0, done), np.append(0, ordered))
        levels = tuple(sorted({float(f"{age:.2g}") for age in ages if age > 0}))
        for ratio in (
            _WEIGHT_RATIOS if "weights" in DISCIPLINES[plan.policy].reads else _WEIGHT_RATIOS[:1]
        ):
            weights = tuple(ratio**-level for level in range(len(levels) + 1))
            yield replace(plan, levels=levels, weights=weights)
