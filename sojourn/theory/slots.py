"""From one server to many."""

from functools import lru_cache

from sojourn.theory.classes import stable


@lru_cache(64)  # a search asks for the same load thousands of times
def chance_of_waiting(load: float, slots: int) -> float:
    """Erlang's C formula: the share of Poisson arrivals that find every slot busy.

    It is exact for exponential sizes, and close for others. `load` is per slot.
    """
    offered = stable(load) * slots
    lost = 1.0
    for count in range(1, slots + 1):
        lost = offered * lost / (count + offered * lost)
    return lost / (1 - load * (1 - lost))


def wait_factors(load: float, slots: int) -> tuple[float, float]:
    """What turns E[W] and E[W²] of one slot into those of many, at the same load per slot.

    While all are busy, the slots work like one that is `slots` times as fast. Without preemption
    this is exact if every class has the same exponential sizes. Otherwise it is an approximation.
    """
    share = chance_of_waiting(load, slots) / load if load else 1.0
    return share / slots, share / slots**2
