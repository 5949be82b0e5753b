"""The mean and variance of the sojourn time under a discipline, by its name."""

import math

from sojourn.errors import InputError
from sojourn.theory import by_size
from sojourn.theory.classes import number, stable
from sojourn.theory.orders import ORDERS, order_wait_moments
from sojourn.theory.sizes import Sizes

BY_SIZE = {
    "sjf": by_size.sjf,
    "psjf": by_size.psjf,
    "srpt": by_size.srpt,
    "smart-2d": by_size.srpt,  # its second key only breaks ties, which have chance 0
    "las": by_size.las,
    "lrpt": by_size.lrpt,
    "preemptive-lcfs": by_size.preemptive_lcfs,
    "ps": by_size.exponential_ps,
}


def sojourn_moments(
    policy: str, rate: float, sizes: Sizes, parameter: float = 0.5
) -> tuple[float, float]:
    """E[T] and E[T²] in an M/G/1 queue, under a discipline that has no classes or levels.

    E[T²] is NaN for `ps` and `delta` unless sizes are exponential.
    """
    stable(number("rate", rate) * sizes.mean)
    if policy in ORDERS:
        w1, w2 = order_wait_moments(policy, rate, sizes.moments, parameter)
        s1, s2, _ = sizes.moments
        first, second = w1 + s1, w2 + 2 * w1 * s1 + s2
    elif policy in BY_SIZE:
        first, second = (float((t * sizes.chances).sum()) for t in BY_SIZE[policy](rate, sizes))
    else:
        raise InputError(f"{policy!r} is not one of {', '.join([*ORDERS, *BY_SIZE])}")
    return first, second if sizes.memoryless or policy not in ("ps", "delta") else math.nan
