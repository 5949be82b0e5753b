"""The demo's bad day: one tenant floods the shop, and later one route's dependency slows."""

import numpy as np
from numpy.typing import NDArray

from sojourn.demo.workload import BAD_DAY, SLOTS, generate
from sojourn.simulation.trace import Trace

__all__ = ["STORY", "bad_day", "troubles"]

STORY = "First one tenant floods the shop, and then the cart's dependency takes 3 s."
_FLOOD, _OUTAGE = (0.15, 0.45), (0.55, 1.0)  # as parts of the day
_FLOODER, _FLOODED, _FLOOD_WORK, _FLOOD_LOAD = "flooder", "GET /search?q=1", 0.1, 2.0
_SLOWED, _SLOW_WORK = "POST /cart", 3.0


def bad_day(seconds: float) -> Trace:
    rng, usual = np.random.default_rng(2), generate(seconds, load=BAD_DAY.load)
    slowed = (np.array(usual.keys) == _SLOWED) & (usual.arrival >= _OUTAGE[0] * seconds)
    start, end = np.multiply(_FLOOD, seconds)
    count = round(_FLOOD_LOAD * SLOTS * (end - start) / _FLOOD_WORK)
    arrival = np.append(usual.arrival, rng.uniform(start, end, count))
    service = np.append(np.where(slowed, _SLOW_WORK, usual.service), [_FLOOD_WORK] * count)
    keys = np.append(np.array(usual.keys), [_FLOODED] * count)
    flows = np.append(rng.choice(list("abcdefgh"), len(usual)), [_FLOODER] * count)
    order = np.argsort(arrival)
    return Trace(arrival[order], service[order], keys[order].tolist(), flows=flows[order].tolist())


def troubles(trace: Trace) -> dict[str, dict[str, NDArray[np.bool_]]]:
    """For each, the requests of those who suffer it and of whoever causes it."""
    part = trace.arrival / trace.arrival[-1]
    flood, outage = ((start <= part) & (part <= end) for start, end in (_FLOOD, _OUTAGE))
    flooder, slowed = np.array(trace.flows) == _FLOODER, np.array(trace.keys) == _SLOWED
    return {
        "In the flood": {"other tenants": flood & ~flooder, "the flooding tenant": flooder},
        "In the outage": {"other routes": outage & ~slowed, "the slow route": outage & slowed},
    }
