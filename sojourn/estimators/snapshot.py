"""What the controller is told."""

from dataclasses import dataclass, field

from sojourn.estimators.records import Floats, Records, blank
from sojourn.runtime.plan import Plan


@dataclass(frozen=True)
class Snapshot:
    now: float
    slots: int
    plan: Plan
    finished: Records
    """The recent window, with each prediction as it was made at the time."""
    unfinished: Records
    """Running and waiting jobs. Without them an overloaded window would hold only the winners."""
    load: float
    """Offered work, the refused included, as a share of the slots."""
    unserved: Records = field(default_factory=lambda: blank(0))
    """The jobs that gave up waiting or timed out during the window."""
    patience: dict[int, Floats] = field(default_factory=dict)
    """`Patience.counts`."""
    route_patience: dict[int, Floats] = field(default_factory=dict)
    """Likewise, by the number of a route."""
