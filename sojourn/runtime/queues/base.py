"""What a discipline provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan


class Queue(ABC):
    """Orders waiting jobs. It reads no clock, and is never popped while empty."""

    preemptive: ClassVar[bool] = False
    """Whether a job at a checkpoint is pushed back to compete for its slot."""
    unpreempted: ClassVar[str] = ""
    """What a preemptive discipline comes to if no job ever offers its slot."""
    metered: ClassVar[bool] = False
    """Whether it must hear of each turn on a slot through `started` and `stopped`."""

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
