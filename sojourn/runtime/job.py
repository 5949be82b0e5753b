"""One request on its way through the scheduler."""

from collections.abc import Hashable, Mapping
from math import inf, nan
from numbers import Real
from typing import Any, Final, Literal

Features = Mapping[str, str | float]
"""Facts that bear on a job's cost, by name. Text is a name, such as a model's; a number is an
amount, such as of tokens. "route" is the template that a web framework matched."""
ROUTE: Final = "route"
MOST_FEATURES: Final = 16
LONGEST_NAME: Final = 128
"""Only this much of a feature's name, or of its text, is read."""

State = Literal["new", "waiting", "running", "bypassed", "ended"]

Outcome = Literal[
    "ok", "failed", "cancelled", "abandoned", "queue_full", "shed", "timeout", "closed", "over_cap"
]
SERVED: Final[tuple[Outcome, ...]] = ("ok", "failed", "cancelled")
"""How a job that held a slot ends. One that left the queue by its own choice is "abandoned"."""
REFUSALS: Final[tuple[Outcome, ...]] = ("queue_full", "shed", "timeout", "closed", "over_cap")
OUTCOMES: Final[tuple[Outcome, ...]] = (*SERVED, "abandoned", *REFUSALS)


# Added to a report, so that a job with nothing left is not taken for one that is overdue.
_NEARLY_DONE = 1e-4


def check_arguments(key: object, size: float | None, timeout: float | None, flow: object) -> None:
    """Those that users give when they ask for a slot."""
    if key is not None and not isinstance(key, str):
        raise TypeError(f"key should be a string, not {type(key).__name__}")
    if flow is not None and type(flow) is not str and not isinstance(flow, Hashable):
        raise TypeError(f"flow should be a string, not {type(flow).__name__}")
    try:
        if size is not None and not 0 <= size < inf:
            raise ValueError(f"size should be finite and not negative, not {size!r}")
    except TypeError:
        raise TypeError(f"size should be a number, not {size!r}") from None
    try:
        if timeout is not None and not timeout + 0.0 >= 0:
            raise ValueError(f"timeout should be zero or more seconds, not {timeout!r}")
    except TypeError:
        raise TypeError(f"timeout should be a number of seconds, not {timeout!r}") from None


def check_within(within: float) -> None:
    """Raises TypeError or ValueError unless it can be a job's latency target."""
    if isinstance(within, bool) or not isinstance(within, int | float | Real):
        raise TypeError(f"within should be a number of seconds, not {within!r}")
    if not within >= 0:
        raise ValueError(f"within should be zero or more seconds, not {within!r}")


def checked_features(features: Mapping[str, str | float | None]) -> Features:
    """A copy of a user's features, less those that are None. Raises TypeError or ValueError."""
    if not isinstance(features, Mapping):
        raise TypeError(f"features should be a dict, not {type(features).__name__}")
    if len(features) > MOST_FEATURES:
        raise ValueError(f"a job has at most {MOST_FEATURES} features, not {len(features)}")
    for name, value in features.items():
        if not isinstance(name, str):
            raise TypeError(f"a feature's name should be a string, not {name!r}")
        if value is None or isinstance(value, str):
            continue
        if not isinstance(value, int | float | Real):
            kind = type(value).__name__
            raise TypeError(f"features[{name!r}] should be a string or a number, not {kind}")
        if not 0 <= value < inf:
            raise ValueError(f"features[{name!r}] should be finite and not negative, not {value!r}")
    return {name: value for name, value in features.items() if value is not None}


def outcome_of(raised: type[BaseException]) -> Outcome:
    return "failed" if issubclass(raised, Exception) else "cancelled"


class Job:
    """What is known of a request. It never holds the true size before the work is done.

    Each way in (asyncio, threads, the proxy, replay) subclasses it and overrides `wake`.
    """

    __slots__ = (
        "arrival",
        "attained",
        "bad_request",
        "charged",
        "cls",
        "done_before",
        "features",
        "flow",
        "groups",
        "head_start",
        "key",
        "left",
        "node",
        "outcome",
        "pauses",
        "place",
        "predicted",
        "profile",
        "reported",
        "resumed",
        "route",
        "seq",
        "share",
        "size",
        "spread",
        "started",
        "state",
        "tenant",
        "timeout_at",
        "too_much",
        "within",
    )

    # Set on admission.
    arrival: float
    seq: int
    predicted: float
    profile: Any
    """What the predictor needs to learn from this job, or None."""
    resumed: float
    """When its present turn on a slot began."""
    place: Any
    """Belongs to the queue."""
    done_before: int
    """Its route's `done` as it started."""
    node: Any
    """Where it waits, once it has."""
    charged: float
    """Once it is enrolled, the seconds of its present turn that it has been charged for."""
    outcome: Outcome

    def __init__(
        self,
        key: str | None = None,
        size: float | None = None,
        cls: int = 0,
        flow: str | None = None,
        within: float | None = None,
        features: Features | None = None,
    ) -> None:
        self.key = key
        self.size = size
        self.cls = cls
        """Index of its named class; 0 for none."""
        self.flow = flow
        self.within = within
        """Its latency target in seconds. On admission, None gives way to that of its class."""
        self.features = features
        self.spread = 1.0
        """About the standard deviation of log(actual / predicted time) for jobs like it."""
        self.left = inf
        """When its client left, if the job ran on."""
        self.state: State = "new"
        self.timeout_at = inf
        """When it is refused, if it still waits."""
        self.head_start = 0.0
        """Seconds that it had waited elsewhere before admission. They count toward its age."""
        self.bad_request = False
        """It failed by its client's fault, as with a 404, so `Recent` counts it as answered."""
        self.too_much = False
        """The service refused it as more than it can take."""
        self.started = nan
        self.attained = 0.0
        """Seconds on a slot, not counting the present turn."""
        self.pauses = 0
        """How many times it has offered its slot."""
        # These belong to `Shares`: its accounts, and those that it is enrolled in.
        self.route: Any = None
        self.tenant: Any = None
        self.groups: tuple[Any, ...] = ()
        self.share: Any = None
        """Belongs to the sharing queues, and outlasts a stay in one."""
        self.reported: float | None = None
        """Its total size in seconds by its own account, which outranks the prediction."""

    def wake(self) -> None:
        """Called when a waiting job becomes "running" or is refused. Must not raise."""

    @property
    def estimate(self) -> float:
        return self.predicted if self.reported is None else self.reported

    @property
    def remaining(self) -> float:
        """Seconds of work thought to be left.

        A job that outlives its prediction is expected to need its spread's worth more, and as much
        again as it has overrun, up to all that it has had. So it keeps its rank through a small
        error in a good prediction, and loses it as the error grows. Nothing is known of the error
        in a job's own report, so past that it is expected to run as long again.
        """
        attained = self.attained
        overrun = attained - self.estimate
        if overrun < 0:
            return -overrun
        if self.reported is not None:
            return attained
        return min(self.spread * attained + overrun, attained)

    @property
    def total(self) -> float:
        """Seconds of work thought to be needed in all."""
        return max(self.estimate, self.attained)

    def report(self, progress: float | None, remaining: float | None, now: float) -> None:
        """Take a running job's word for the share of it that is done, or the seconds left."""
        had = self.attained + (now - self.resumed if self.state == "running" else 0.0)
        if remaining is not None:
            if not 0 <= remaining < inf:
                raise ValueError(f"remaining should be zero or more seconds, not {remaining!r}")
            self.reported = had + remaining + _NEARLY_DONE
        elif progress is not None:
            if not 0 <= progress <= 1:
                raise ValueError(f"progress should be from 0 to 1, not {progress!r}")
            if progress > 0:
                self.reported = had / max(progress, 1e-9) + _NEARLY_DONE
