"""What one policy did to a trace, in a few numbers."""

from dataclasses import dataclass, replace
from math import inf
from typing import Self

import numpy as np

from sojourn.config import Config
from sojourn.estimators.records import Floats
from sojourn.replay.report import groups
from sojourn.replay.run import Replay
from sojourn.simulation.trace import Trace


@dataclass(frozen=True)
class Figures:
    """Times are in seconds, of the requests that got a slot. From `mean` on they are latencies."""

    mean_wait: float
    mean: float
    sd: float
    p50: float
    p99: float
    max: float
    refused: int
    dropped: int = 0
    """Requests whose client left as they waited."""
    late: float | None = None
    answered: float | None = None
    useful: float | None = None
    """These three are shares, as in `Replay`."""
    late_mean: float | None = None
    """The mean latency of the late requests that got a slot."""
    longest_answered: float | None = None
    """`answered`, of the tenth of the requests that need the most work."""

    @classmethod
    def of(cls, waits: Floats, sojourns: Floats) -> Self:
        """A request with no latency counts as refused."""
        served = ~np.isnan(sojourns)
        refused = len(served) - int(served.sum())
        if refused:
            waits, sojourns = waits[served], sojourns[served]
        p50, p99, longest = np.quantile(sojourns, (0.5, 0.99, 1.0)).tolist()
        mean, sd = float(sojourns.mean()), float(sojourns.std())
        return cls(float(waits.mean()), mean, sd, p50, p99, longest, refused)

    @classmethod
    def of_run(cls, run: Replay, trace: Trace, config: Config, patience: float | None) -> Self:
        figures = cls.of(run.waits, run.sojourns)
        if run.late is not None:
            late = run.sojourns[run.sojourns > time_allowed(trace, config, patience)]
            late_mean = float(late.mean()) if len(late) else None
            figures = replace(figures, late=run.late, late_mean=late_mean)
        if patience is not None:
            dropped = 0 if run.dropped is None else int(run.dropped.sum())
            longest = trace.service >= np.quantile(trace.service, 0.9)
            figures = replace(
                figures,
                refused=figures.refused - dropped,
                dropped=dropped,
                answered=run.answered,
                useful=run.useful,
                longest_answered=float((run.sojourns[longest] <= patience).mean()),
            )
        return figures

    @property
    def unserved(self) -> int:
        """How many requests the times leave out."""
        return self.refused + self.dropped


def time_allowed(trace: Trace, config: Config, patience: float | None) -> Floats | float:
    """The latency past which each request is late: its target, or its client's patience.

    It is infinite for a request with no target.
    """

    def allowed(within: float | None) -> float:
        return inf if within is None else min(within, patience or inf)

    usual = config.target.within
    if not config.classes:
        return allowed(usual)
    own = (None if cls.bypass else cls.within or usual for cls in config.classes.values())
    by_class: Floats = np.array([allowed(usual), *map(allowed, own)])
    return by_class[groups.classes(trace, config)]
