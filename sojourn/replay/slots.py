"""How many slots a log was served on, and how many a latency target needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sojourn.errors import ConfigError, InputError
from sojourn.replay.logs import Log
from sojourn.replay.report.figures import Figures
from sojourn.runtime.plan import Plan
from sojourn.simulation.simulator import simulate
from sojourn.simulation.trace import Trace
from sojourn.text.durations import parse_duration
from sojourn.text.words import count, seconds

_STATISTICS = ("mean_wait", "mean", "p50", "p99", "max")
_COVERED = 0.95
# A logged wait under this share of the service time is overhead, not a queue.
_QUEUED = 0.01


@dataclass(frozen=True)
class Goal:
    statistic: str
    limit: float

    @classmethod
    def parse(cls, text: str) -> Self:
        statistic, _, value = text.lower().partition("=")
        statistic = statistic.strip().replace("-", "_")
        try:
            limit = parse_duration(value)
        except InputError:
            limit = 0.0
        if statistic not in _STATISTICS or not limit:
            raise InputError(
                f"--latency-target {text}: write a statistic and a time, such as p99=500ms; "
                f"the statistics are {', '.join(_STATISTICS)}"
            )
        return cls(statistic, limit)

    def __str__(self) -> str:
        return f"{self.statistic.replace('_', ' ')} <= {seconds(self.limit)}"

    def met_by(self, figures: Figures) -> bool:
        """Refusing or dropping the slow requests is no way to meet it."""
        return not figures.unserved and getattr(figures, self.statistic) <= self.limit


def slots_needed(trace: Trace, goal: Goal, run: Callable[[int], Figures], guess: int) -> int | None:
    """The fewest slots on which `run` meets `goal`, or None if service or a cap rules it out."""
    if not goal.met_by(Figures.of(np.zeros(1), trace.service)):
        return None

    def enough(slots: int) -> bool:
        try:
            return goal.met_by(run(slots))
        except ConfigError:  # too few for the config's reserves
            return False

    slots = _least(enough, guess, len(trace))
    return slots if slots < len(trace) or enough(max(slots, guess)) else None


def infer_slots(log: Log) -> tuple[int, str]:
    """A number of slots, and a sentence that says where it comes from."""
    trace, logged = log.trace, log.logged_wait
    in_service = _in_service(trace)
    slots = int(np.quantile(in_service, _COVERED, method="higher"))
    if logged is None or logged <= _QUEUED * trace.service.mean():
        return slots, (
            f"Inferred {count(slots, 'slot')}, enough for {_COVERED:.0%} of arrivals (the peak was "
            f"{in_service.max():,} at once). The log records no queue, so this is a guess: "
            "give --slots if you know your limit."
        )

    @cache
    def wait(slots: int) -> float:
        times = simulate(Plan("fcfs"), trace.arrival, trace.service, slots=slots)
        return float((times.start - trace.arrival).mean())

    enough = _least(lambda slots: wait(slots) <= logged, slots, len(trace))
    slots = min(enough, max(enough - 1, 1), key=lambda slots: abs(wait(slots) - logged))
    return slots, (
        f"Inferred {count(slots, 'slot')}, on which FCFS waits {seconds(wait(slots))} on average; "
        f"the log records {seconds(logged)}. Give --slots to choose."
    )


def _in_service(trace: Trace) -> NDArray[np.intp]:
    """How many requests are at work as each arrives, itself included, if none has to wait."""
    ends = np.sort(trace.arrival + trace.service)
    counts: NDArray[np.intp] = np.arange(1, len(trace) + 1)
    counts -= np.searchsorted(ends, trace.arrival, "right")
    return counts.clip(min=1)


def _least(enough: Callable[[int], bool], guess: int, most: int) -> int:
    """The least number that is `enough`, given that `most` is. A good guess saves replays."""
    low, high = 0, most
    probe, step = min(guess, most - 1), 1
    while high - low > 1:
        if not low < probe < high:
            probe, step = (low + high) // 2, 0
        if enough(probe):
            high, probe = probe, probe - step
        else:
            low, probe = probe, probe + step
        step *= 2
    return high
