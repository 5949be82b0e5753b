"""Mean times when one server is shared by weight or by level.

The levels are from Guo and Matta, "Scheduling Flows with Unknown Sizes: Approximate Analysis".
"""

from collections.abc import Iterable

import numpy as np

from sojourn.errors import InputError
from sojourn.theory.classes import Classes, Vector, number, numbers, stable
from sojourn.theory.sizes import Floats, Sizes


def dps_mean_sojourns(
    rates: Iterable[float], means: Iterable[float], weights: Iterable[float]
) -> Vector:
    """Each class's E[T] under DPS with exponential sizes (Fayolle, Mitrani and Iasnogorodski)."""
    sizes = np.array(numbers("means", means, positive=True))
    classes = Classes.of(rates, [(m, 2 * m**2, 6 * m**3) for m in sizes])
    g = np.array(classes.each("weights", weights, positive=True))
    overlap = np.array(classes.rates) * g / np.add.outer(g / sizes, g / sizes)
    return tuple(np.linalg.solve(np.diag(1 - overlap.sum(axis=1)) - overlap, sizes).tolist())


def level_stretches(
    rate: float, sizes: Sizes, levels: Iterable[float], weights: Iterable[float] | None = None
) -> Vector:
    """The time that a second of service takes at each level, under ML-DPS or, with no weights,
    ML-PRIO. Under PS it would be 1 / (1 − load) throughout.

    This is an approximation: it takes the stretch to be constant within a level. It is exact for
    the first level of ML-PRIO, and is poor for later levels when sizes are light-tailed.
    Raises ValueError where it breaks down.
    """
    stable(number("rate", rate) * sizes.mean)
    cuts = numbers("levels", levels, positive=True)
    if list(cuts) != sorted(set(cuts)):
        raise InputError("levels must be in ascending order, with no repeats")
    g = None if weights is None else np.array(numbers("weights", weights, positive=True))
    if g is not None and len(g) != len(cuts) + 1:
        raise InputError(f"{len(cuts)} levels need {len(cuts) + 1} weights, but there are {len(g)}")
    if cuts and cuts[-1] >= sizes.values[-1]:
        raise InputError(f"no job outlasts the level at {cuts[-1]:g}")

    served = service_by_level(sizes, cuts)
    ρ = rate * served @ sizes.chances
    # The conservation law (eq. 10). Row i is for a queue that ends with level i, and column j
    # holds E[the integral, over a job's age, of the service it has had at level j].
    products = (served * sizes.chances) @ served.T
    law = np.cumsum(np.tril(products) - np.diag(products.diagonal()) / 2, axis=0)
    totals = law.sum(axis=1) / (1 - np.cumsum(ρ))
    if g is not None:
        # Eq. 8 reduces to θ_i = 1 + Σ g_j θ_j ρ_j / g_i. With the law, that is one equation too
        # many, so the last level's is dropped. This reading is the one that matches simulation.
        law[:-1] = (np.eye(len(g)) - np.outer(1 / g, g * ρ))[:-1]
        totals[:-1] = 1
    θ = np.linalg.solve(law, totals)
    if not (θ >= 1 - 1e-9).all():
        raise InputError(
            "the approximation breaks down here: it has some level running faster than the server"
        )
    return tuple(θ.tolist())


def service_by_level(sizes: Sizes, levels: Vector) -> Floats:
    """Row j, column i is the service that a job of size `sizes.values[i]` has at level j."""
    edges = np.array([0, *levels, np.inf])[:, None]
    served: Floats = np.clip(sizes.values, edges[:-1], edges[1:]) - edges[:-1]
    return served
