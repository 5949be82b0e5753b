"""Plain FCFS needs no predictions and no plan, so it is replayed without the engine."""

from heapq import heapreplace

import numpy as np

from sojourn.config import Config
from sojourn.estimators.records import Floats
from sojourn.simulation.trace import Trace

_CHUNK = 16_384


def has_caps(config: Config) -> bool:
    plain = without_caps(config)
    return (plain.classes, plain.flows) != (config.classes, config.flows)


def without_caps(config: Config) -> Config:
    """With no slots or places in the queue kept for, or from, any class or flow."""
    caps = {"max_slots": None, "max_queue": None}
    classes = {n: c.model_copy(update={**caps, "reserve": None}) for n, c in config.classes.items()}
    flows = config.flows.model_copy(update=caps)
    return config.model_copy(update={"classes": classes, "flows": flows})


def plain_waits(trace: Trace, config: Config) -> Floats | None:
    """The waits that `replay` gives, or None if `config` asks for more than a queue and slots."""
    limited = "max_queue" in config.model_fields_set or config.timeout is not None
    special = any(c.bypass or c.within or c.timeout is not None for c in config.classes.values())
    limited = limited or has_caps(config)
    if config.policy != "fcfs" or limited or special or config.quantum or config.target.within:
        return None
    free = [-np.inf] * min(config.slots, len(trace))
    waits = np.empty(len(trace))
    for first in range(0, len(trace), _CHUNK):
        rows, chunk = slice(first, first + _CHUNK), []
        for arrival, service in zip(
            trace.arrival[rows].tolist(), trace.service[rows].tolist(), strict=True
        ):
            start = max(arrival, free[0])
            heapreplace(free, start + service)
            chunk.append(start - arrival)
        waits[rows] = chunk
    return waits
