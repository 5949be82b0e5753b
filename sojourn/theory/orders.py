"""Orders of service that ignore size. All give one mean wait, and differ in its variance.

From Gupta and Hemachandra, "On 2-moment Completeness of Non Pre-emptive, Non Anticipative Work
Conserving Scheduling Policies in Some Single Class Queues".
"""

import math
from collections.abc import Callable, Iterable

from sojourn.errors import InputError
from sojourn.theory.classes import Classes, number, stable
from sojourn.theory.priority import priority_wait_moments

ORDERS = ("fcfs", "lcfs", "random", "random-insertion", "impolite", "delta", "rap", "two-level")

_ROUNDING = 1e-9


def order_wait_moments(
    policy: str, rate: float, moments: Iterable[float], parameter: float = 0.5
) -> tuple[float, float]:
    """E[W] and E[W²] in an M/G/1 queue. For `delta`, E[W²] holds for exponential sizes only."""
    if policy not in ORDERS:
        raise InputError(f"{policy!r} is not one of {', '.join(ORDERS)}")
    p = _chance(parameter)
    queue = Classes.of([rate], [moments])
    ρ, W = queue.load, queue.fcfs_wait
    third = rate * queue.moments[0][2] / (3 * (1 - ρ))
    if policy == "rap":
        return W, (third * (2 - ρ) / 2 + 2 * W * W * (3 - ρ) / 3) / (1 - ρ)
    if policy == "two-level":
        _, (upper, lower) = priority_wait_moments(
            [p * rate, (1 - p) * rate], queue.moments * 2, [1, 0]
        )
        return W, p * upper + (1 - p) * lower
    # The rest match impolite arrivals that go to the front with this chance.
    front = {"fcfs": 0.0, "lcfs": 1.0, "impolite": p, "delta": 1 - p}.get(policy, 0.5)
    return W, (third + 2 * W * W) / (1 - front * ρ)


def delta_third_moment(rate: float, mean: float, δ: float) -> float:
    """E[W³] under the δ-discipline in an M/M/1 queue."""
    λ, μ = rate, 1 / number("mean", mean, positive=True)
    stable(number("rate", rate) * mean)
    ahead = μ - λ * (1 - _chance(δ))
    return 6 * λ * (μ * (μ - λ) + λ * ahead) / ((μ - λ) * ahead) ** 3


def parameter_for_variance(
    policy: str, rate: float, moments: Iterable[float], variance: float
) -> float:
    """Problem P1: the parameter of `impolite` or `delta` that gives the wait this variance.

    If even FCFS gives more, that is the answer. Raises ValueError if even LCFS gives less.
    """
    if policy not in ("impolite", "delta"):
        raise InputError(f"only impolite and delta reach every variance, not {policy!r}")
    m = tuple(moments)
    W, least = order_wait_moments("fcfs", rate, m)
    most = order_wait_moments("lcfs", rate, m)[1]
    second = number("variance", variance) + W * W
    if second > most * (1 + _ROUNDING):
        raise InputError(
            f"no order of service gives the wait a variance of {variance:.6g}:"
            f" the most is {most - W * W:.6g}, under lcfs"
        )
    front = min((1 - least / second) / (rate * m[0]), 1.0) if second > least else 0.0
    return front if policy == "impolite" else 1 - front


def delta_for_least_cost(
    rate: float, mean: float, variance_cost: float, unfairness: Callable[[float], float]
) -> float:
    """Problem P2: the δ, to 0.001, that minimises variance_cost × Var W + unfairness(δ).

    The answer is 1, which is FCFS, under any measure by which FCFS is the fairest order.
    """
    moments = _exponential(mean)
    number("variance_cost", variance_cost)

    def cost(δ: float) -> float:
        return variance_cost * order_wait_moments("delta", rate, moments, δ)[1] + unfairness(δ)

    return min((step / 1000 for step in range(1000, -1, -1)), key=cost)


def delta_for_least_third_moment(
    rate: float, mean: float, at_most: float = math.inf, at_least: float = 0.0
) -> float:
    """Problem P3: the δ that minimises E[W³] while E[W²] stays within the bounds.

    Both moments fall as δ rises, so this is the largest δ that the lower bound allows.
    """
    moments = _exponential(mean)
    W, least = order_wait_moments("fcfs", rate, moments)
    if not at_least <= at_most:
        raise InputError(f"at_least is {at_least:g}, which is above at_most, {at_most:g}")
    if at_most < least * (1 - _ROUNDING):
        raise InputError(
            f"no order of service keeps E[W²] within {at_most:.6g}:"
            f" the least is {least:.6g}, under fcfs"
        )
    return parameter_for_variance("delta", rate, moments, max(at_least - W * W, 0.0))


def _exponential(mean: float) -> tuple[float, float, float]:
    return number("mean", mean, positive=True), 2 * mean**2, 6 * mean**3


def _chance(parameter: float) -> float:
    if not 0 <= parameter <= 1:
        raise InputError(f"parameter is {parameter:g}, but must be from 0 to 1")
    return parameter
