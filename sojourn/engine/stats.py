"""What a dispatcher tells of itself."""

from dataclasses import dataclass, field

from sojourn.controllers.decision import Action, Decision
from sojourn.estimators.classes import ClassEstimate
from sojourn.estimators.totals import ClassTotals
from sojourn.runtime.fairness import HeldBack as HeldBack
from sojourn.runtime.plan import Plan

MOST_GROUPS = 20
"""`Stats` lists no more routes than this, and no more flows."""


@dataclass(frozen=True)
class Recent:
    """How the requests that ended in the last `seconds` ended. Each is in one count."""

    seconds: float = 0.0
    answered: int = 0
    """In time, if it had a target."""
    late: int = 0
    failed: int = 0
    gave_up: int = 0
    """Its client left, as it waited or as it ran."""
    refused: int = 0
    mean_wait: float = 0.0
    """Over all of them: one that never started waited until its end."""

    @property
    def requests(self) -> int:
        return self.answered + self.late + self.failed + self.gave_up + self.refused


@dataclass(frozen=True)
class GroupStats:
    """A route or a flow at one moment."""

    name: str
    """A route's is a template, with no query, id or segment that could be a secret."""
    running: int = 0
    waiting: int = 0
    held_back: HeldBack | None = None
    """In a dry run, why it would be."""
    longest_run: float = 0.0
    """Seconds for which its oldest running job has held a slot."""
    longest_wait: float = 0.0
    share: float = 0.0
    """Of the slot time that all have had lately."""
    recent: Recent = Recent()
    stuck: int = 0
    """Running jobs that are far past their predicted time."""


@dataclass(frozen=True)
class Trial:
    """What a dry run has seen lately."""

    mean_running: float
    most_running: int
    suggested_slots: int
    would_wait: float
    """The share of jobs that came when `slots` were already running."""


@dataclass(frozen=True)
class Stats:
    """A dispatcher at one moment."""

    policy: str
    slots: int
    running: int
    waiting: int
    load: float
    """Work offered lately, served or not, as a share of the slots."""
    plan: Plan
    slopes: dict[str, float]
    """By class."""
    classes: list[ClassEstimate]
    totals: dict[str, ClassTotals]
    decisions: tuple[Decision, ...]
    """The most recent, oldest first."""
    actions: dict[Action, int]
    """How many decisions of each kind there have been."""
    target_waits: dict[str, float]
    target_sd: float | None
    within: float | None = field(default=None, kw_only=True)
    """The latency target of jobs that have none from their class or of their own."""
    patience: dict[str, float] = field(default_factory=dict, kw_only=True)
    """The seconds after which half of the clients have left, by named class; "" is for jobs with
    none. A class is absent until that many are seen to leave."""
    overdue: int = field(default=0, kw_only=True)
    """Waiting jobs that were put behind the others, as they would end too late."""
    notices: tuple[str, ...] = field(default=(), kw_only=True)
    """What is wrong around it, each with what to do."""
    dry_run: bool = field(default=False, kw_only=True)
    """The plan is only shown, and orders nothing."""
    trial: Trial | None = field(default=None, kw_only=True)
    """In a dry run."""
    recent: Recent = field(default=Recent(), kw_only=True)
    routes: list[GroupStats] = field(default_factory=list, kw_only=True)
    """Those that matter now, most first: the held back, the hurting and the largest."""
    flows: list[GroupStats] = field(default_factory=list, kw_only=True)
    stuck: int = field(default=0, kw_only=True)
    """Running jobs that are far past their predicted time."""
    from_log: bool = field(default=False, kw_only=True)
    """It hears of a job only as it ends, so it cannot tell which routes run, wait or are stuck."""
    closed: bool = field(default=False, kw_only=True)
    """It is draining: new jobs are refused."""
    limit_reason: str | None = field(default=None, kw_only=True)
    """Why `slots` last moved, in a sentence, where the limit is found and not given."""
