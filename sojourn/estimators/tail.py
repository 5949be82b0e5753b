"""Tells whether job sizes have a light or a heavy tail."""

from math import inf

import numpy as np

from sojourn.estimators.records import Floats

HEAVY = 2.5
"""An index below this is a heavy tail. Below 2 the variance is infinite; exponential sizes read
about 4, because no finite sample reaches far enough into their tail to read higher."""


def tail_index(sizes: Floats) -> float | None:
    """Hill's estimate of the a in P(S > x) ~ x^-a, from the largest twentieth of `sizes`."""
    count = len(sizes) // 20
    if count < 10:
        return None
    top = np.partition(sizes, len(sizes) - count - 1)[-count - 1 :]
    if top[0] <= 0:
        return None
    excess = float(np.log(top[1:] / top[0]).mean())
    return 1 / excess if excess > 0 else inf
