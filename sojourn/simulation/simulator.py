"""What a plan does to a list of jobs, on any number of slots.

The rules, which the live queues share:

- A larger slope or fixed rank goes first. An LTFS tie goes to the steeper slope, and every other
  tie to the earlier arrival.
- At one instant departures come first and their slots are refilled. Arrivals follow, one by one.
- `remaining` and `total` are those of `Job`: the prediction less the service attained, and the
  prediction, until a job outlives it. Under srpt, psjf, rs, smart-2d and smart, ranks are compared
  at arrivals, at departures, when a job outlives its prediction, and each time such a job's service
  grows by another eighth.
- smart-2d ranks by (remaining, predicted size), and rs by remaining^i × total^j.
- boost with no offsets takes Yu and Scully's for each predicted size, at the load of the whole run.
- preemptive-ltfs switches at the very instant that two priorities cross.
- ps, dps, las, ml-prio, ml-dps and lrpt are fluid, and no job runs faster than one slot. Jobs at
  one level of ml-prio share equally. A job moves up on attaining a level's cut, unless it is done.

The random disciplines read uniforms u from `numpy.random.default_rng(plan.seed).random()`, and p
is `plan.parameter`. These draw once for every arrival, in order, whether or not it has to wait:

- impolite: the job joins the front of the queue if u < p, else the back.
- two-level: the job is in the upper class if u < p. Each class is served in order of arrival.
- rap: the least u goes first.
- random-insertion: the least key goes first, and a job's key is -log1p(-u) plus the key of the job
  last taken from the queue (0 at first). Exponential gaps have no memory, so each of the n + 1
  places in a queue of n is equally likely.

These draw once each time a job is taken from the queue. A job that finds a free slot draws nothing.

- delta: the oldest job goes if u < p, else the newest.
- random: of n jobs in a list, that at index floor(u × n) goes, and the last takes its place.
  Arrivals are appended.

An event costs O(log n), amortised, and O(log² k) more for LTFS with k slopes. Besides, dps and the
multi-level disciplines visit each weight or level present, and las, lrpt and smart each busy slot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sojourn.errors import InputError
from sojourn.runtime.plan import Plan
from sojourn.simulation import boost
from sojourn.simulation.kernels import Floats, Ints, ltfs, ordered, ranked, shared


class Times(NamedTuple):
    finish: Floats
    start: Floats
    """When each job first got any service."""


def simulate(
    plan: Plan,
    arrival: ArrayLike,
    service: ArrayLike,
    *,
    slots: int = 1,
    predicted: ArrayLike | None = None,
    slopes: ArrayLike | None = None,
    spread: ArrayLike | None = None,
) -> Times:
    """Serve jobs, given in order of arrival, from an empty system until the last one is done.

    `predicted` is the size that the discipline sees, by default the true one. `slopes` gives each
    job's slope, fixed rank or DPS weight, by default `plan.slope(0, predicted)`. `spread` gives
    that of each prediction, as `Job.spread`, by default 1.
    """
    if plan.policy not in POLICIES:
        raise InputError(f"unknown policy {plan.policy!r}; choose from {', '.join(POLICIES)}")
    if slots < 1:
        raise InputError(f"slots is {slots}, but must be 1 or more")
    count = np.size(arrival)
    arrivals = _column("arrival", arrival, count, -math.inf)
    if (arrivals[1:] < arrivals[:-1]).any():
        raise InputError("arrival must be in ascending order")
    sizes = _column("service", service, count, 0.0)
    run = _Run(
        plan,
        arrivals,
        sizes,
        int(min(slots, count)),
        sizes if predicted is None else _column("predicted", predicted, count, 0.0),
        None if slopes is None else _column("slopes", slopes, count, -math.inf),
        np.ones(count) if spread is None else _column("spread", spread, count, 0.0),
    )
    return POLICIES[plan.policy](run) if count else run.blank()


def _column(name: str, values: ArrayLike, count: int, least: float) -> Floats:
    # Any other layout, or a read-only array, would make numba compile the kernel again.
    column: Floats = np.require(np.asarray(values), np.float64, ["C", "W", "A"])
    if column.shape != (count,):
        raise InputError(f"{name} must hold one number for each of the {count} jobs")
    if not np.isfinite(column).all() or (column < least).any():
        raise InputError(f"{name} must be finite{' and 0 or more' if least == 0 else ''}")
    return column


@dataclass(frozen=True)
class _Run:
    plan: Plan
    arrival: Floats
    service: Floats
    slots: int
    predicted: Floats
    given_slopes: Floats | None
    spread: Floats

    def blank(self) -> Times:
        return Times(np.empty(len(self.arrival)), np.full(len(self.arrival), math.inf))

    def order(self) -> Floats:
        return np.arange(len(self.arrival), dtype=np.float64)

    def links(self) -> Ints:
        return np.empty(len(self.arrival), np.int64)

    def draws(self) -> Floats:
        return np.random.default_rng(self.plan.seed).random(len(self.arrival))

    def chance(self) -> float:
        if not 0 <= self.plan.parameter <= 1:
            raise InputError(f"parameter is {self.plan.parameter:g}, but must be from 0 to 1")
        return float(self.plan.parameter)

    def ranks(self) -> Floats:
        if self.given_slopes is not None:
            return self.given_slopes
        cuts = _cuts("thresholds", self.plan.thresholds)
        slopes = _column("slopes", self.plan.slopes, len(self.plan.slopes), -math.inf)
        _one_more("slopes", len(slopes), "thresholds", len(cuts))
        return self.plan.class_slopes[0] * slopes[np.searchsorted(cuts, self.predicted)]

    def slopes(self) -> Floats:
        return _positive("slopes", self.ranks())


def _cuts(name: str, values: tuple[float, ...]) -> Floats:
    cuts = np.array(values, np.float64)
    if not (np.diff(cuts, prepend=0.0) >= 0).all():
        raise InputError(f"{name} must be 0 or more, and in ascending order")
    return cuts


def _one_more(name: str, count: int, cut_name: str, cuts: int) -> None:
    if count != cuts + 1:
        raise InputError(f"{cuts} {cut_name} need {cuts + 1} {name}, but there are {count}")


def _positive(name: str, values: Floats) -> Floats:
    if not ((values > 0) & (values < math.inf)).all():
        raise InputError(f"{name} must be finite and above 0")
    return values


def _to_completion(run: _Run, kernel: Callable[..., None], *arguments: object) -> Times:
    start = np.empty(len(run.arrival))
    kernel(run.arrival, run.service, run.slots, *arguments, start)
    return Times(start + run.service, start)


def _keyed(run: _Run, key: Floats, *, relative: bool = False) -> Times:
    return _to_completion(run, ordered.least_key, key, relative)


def _lanes(slopes: Floats) -> tuple[Ints, Ints, Ints, Floats]:
    """Each job's lane, the next job in that lane, and an empty tournament of the lanes."""
    order = np.argsort(slopes, kind="stable")
    opens = np.diff(slopes[order]) > 0
    lane, behind = np.zeros_like(order), np.full_like(order, len(order))
    lane[order[1:]] = np.cumsum(opens)
    behind[order[:-1]] = np.where(opens, len(order), order[1:])
    return lane, behind, *_tournament(int(opens.sum()) + 1)


def _tournament(leaves: int) -> tuple[Ints, Floats]:
    return np.full(2 * leaves, -1), np.full(2 * leaves, math.inf)


def _ltfs(run: _Run) -> Times:
    slopes = run.slopes()
    return _to_completion(run, ltfs.to_completion, slopes, *_lanes(slopes))


def _boost(run: _Run) -> Times:
    if run.plan.offsets:
        cuts, given = _cuts("thresholds", run.plan.thresholds), run.plan.offsets
        _one_more("offsets", len(given), "thresholds", len(cuts))
        offsets = _column("offsets", given, len(given), 0.0)[np.searchsorted(cuts, run.predicted)]
    else:
        sizes, span = run.predicted / run.slots, run.arrival[-1] - run.arrival[0]
        load = min(max(sizes.sum() / span, 0.01), 0.99) if span > 0 else 0.99
        offsets = boost.offsets(sizes, np.arange(len(sizes)), boost.decay_rate(sizes, load))
    return _keyed(run, run.arrival - offsets)


def _preemptive_ltfs(run: _Run) -> Times:
    slopes, times = run.slopes(), run.blank()
    left = run.service.copy()
    ltfs.preemptive(run.arrival, left, slopes, *_lanes(slopes), *_tournament(run.slots), *times)
    return times


def _ranked(
    run: _Run, factor: ArrayLike, i: float = 0.0, j: float = 0.0, by_size: bool = False
) -> Times:
    tie = job_of = np.arange(len(run.arrival))
    if by_size:
        job_of = np.argsort(run.predicted, kind="stable")
        tie = np.argsort(job_of)
    times = run.blank()
    terms = np.column_stack(np.broadcast_arrays(factor, run.predicted, run.spread))
    ranked.least_rank(run.arrival, run.service, run.slots, terms, (i, j), tie, job_of, *times)
    return times


def _rs(run: _Run) -> Times:
    i, j = _column("exponents", run.plan.exponents, 2, 0.0).tolist()
    # A root of the rank keeps its order, and cannot overflow.
    root = max(i, j) if max(i, j) > 8 else 1.0
    return _ranked(run, 1.0, i / root, j / root)


def _smart(run: _Run) -> Times:
    rank = run.plan.rank
    if rank is None:
        raise InputError("policy 'smart' needs a rank: a Python function of (remaining, size)")

    def checked(remaining: float, size: float) -> float:
        try:
            value = float(rank(remaining, size))
        except Exception as error:
            raise InputError(f"rank({remaining:g}, {size:g}) gave no number: {error!r}") from error
        return math.inf if math.isnan(value) else value

    times = run.blank()
    arrival, service = run.arrival.tolist(), run.service.tolist()
    predicted, spread = run.predicted.tolist(), run.spread.tolist()
    ranked.own_rank(arrival, service, run.slots, checked, predicted, spread, *times)
    return times


def _weighted(run: _Run, first: Ints, weight: Floats, ends: Floats, strict: bool) -> Times:
    finish = np.empty(len(run.arrival))
    heaps = run.links(), run.links()
    shared.weighted(
        run.arrival, run.service, run.slots, first, weight, ends, strict, *heaps, finish
    )
    return Times(finish, run.arrival.copy())


def _dps(run: _Run, weights: Floats) -> Times:
    distinct, first = np.unique(weights, return_inverse=True)
    return _weighted(run, first, distinct, np.full(len(distinct), math.inf), False)


def _multi_level(run: _Run, *, strict: bool) -> Times:
    ends = np.append(_cuts("levels", run.plan.levels), math.inf)
    weights = np.arange(len(ends), 0.0, -1.0) if strict else np.array(run.plan.weights, np.float64)
    _one_more("weights", len(weights), "levels", len(ends) - 1)
    first = np.zeros(len(run.arrival), np.int64)
    return _weighted(run, first, _positive("weights", weights), ends, strict)


def _levelled(run: _Run, entry: Floats, served: Floats) -> Times:
    times = run.blank()
    heaps = entry + served, served < run.service, run.links(), run.links()
    shared.lowest_level(run.arrival, run.service, run.slots, entry, *heaps, *times)
    return times


POLICIES: dict[str, Callable[[_Run], Times]] = {
    "fcfs": lambda run: _to_completion(run, ordered.first_come),
    "priority": lambda run: _keyed(run, -run.ranks()),
    "sjf": lambda run: _keyed(run, run.predicted),
    "ltfs": _ltfs,
    "boost": _boost,
    "preemptive-priority": lambda run: _ranked(run, -run.ranks()),
    "preemptive-ltfs": _preemptive_ltfs,
    "srpt": lambda run: _ranked(run, 1.0, i=1.0),
    "psjf": lambda run: _ranked(run, 1.0, j=1.0),
    "rs": _rs,
    "smart-2d": lambda run: _ranked(run, 1.0, i=1.0, by_size=True),
    "smart": _smart,
    "las": lambda run: _levelled(run, np.zeros_like(run.service), run.service),
    "ps": lambda run: _dps(run, np.ones_like(run.service)),
    "dps": lambda run: _dps(run, run.slopes()),
    "ml-prio": lambda run: _multi_level(run, strict=True),
    "ml-dps": lambda run: _multi_level(run, strict=False),
    "lcfs": lambda run: _keyed(run, -run.order()),
    "preemptive-lcfs": lambda run: _ranked(run, -run.order()),
    "lrpt": lambda run: _levelled(run, -run.predicted, np.minimum(run.service, run.predicted)),
    "random": lambda run: _to_completion(run, ordered.drawn, run.draws(), -1.0),
    "random-insertion": lambda run: _keyed(run, -np.log1p(-run.draws()), relative=True),
    "impolite": lambda run: _keyed(run, run.order() * np.where(run.draws() < run.chance(), -1, 1)),
    "delta": lambda run: _to_completion(run, ordered.drawn, run.draws(), run.chance()),
    "rap": lambda run: _keyed(run, run.draws()),
    "two-level": lambda run: _keyed(run, np.where(run.draws() < run.chance(), 0.0, 1.0)),
}
