"""What the controller is told."""

from dataclasses import dataclass

from sojourn.estimators.records import Records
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
