"""What a discipline provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan

Settings = tuple[Literal["slopes", "offsets", "levels", "weights", "rank"], ...]


class Queue(ABC):
    """Orders waiting jobs. It reads no clock, and is never popped while empty.

    The rest of the package goes by what a discipline declares here, and not by its name.
    """

    reads: ClassVar[Settings] = ()
    """The settings that it cannot do without. They get defaults, or are asked for."""
    strict: ClassVar[bool] = False
    """Whether slopes are ranks to it, so that named classes go in the order of the config."""
    rule: ClassVar[str] = ""
    """What its slopes or offsets mean, as a sentence for the status page."""
    preemptive: ClassVar[bool] = False
    """Whether a job at a checkpoint is pushed back to compete for its slot."""
    unpreempted: ClassVar[str] = ""
    """What a preemptive discipline comes to if no job ever offers its slot."""
    metered: ClassVar[bool] = False
    """Whether it must hear of each turn on a slot through `started` and `stopped`."""
    shareable: ClassVar[bool] = False
    """Whether it ranks a job by a slope and a time alone, which is all that Redis is told."""
    learned: ClassVar[bool] = False
    """Whether the controller can replay it, and so choose the levels or offsets that it reads."""

    def __init_subclass__(cls) -> None:
        # These two promise that other code gives the very same order, which a subclass changes.
        cls.shareable, cls.learned = (vars(cls).get(key, False) for key in ("shareable", "learned"))

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @abstractmethod
    def push(self, job: Job) -> None: ...

    @abstractmethod
    def pop(self, now: float) -> Job: ...

    @abstractmethod
    def remove(self, job: Job) -> None: ...

    def replan(self, plan: Plan) -> bool:
        """Take new parameters in place, if that is quick however long the queue is.

        When it returns False, the scheduler moves the jobs to a new queue a batch at a time.
        """
        return False

    def started(self, job: Job, now: float) -> None:  # noqa: B027
        """`job` begins a turn on a slot."""

    def stopped(self, job: Job, seconds: float, now: float) -> None:  # noqa: B027
        """`job` ends a turn that lasted `seconds`."""
