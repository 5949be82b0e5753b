from bisect import bisect_left, insort
from typing import ClassVar

from sojourn.runtime.plan import Plan
from sojourn.runtime.queues.base import Settings
from sojourn.runtime.queues.lanes import Group, LaneQueue


class Priority(LaneQueue):
    """Serve the oldest job of the class whose slope is largest, however long others have waited."""

    reads: ClassVar[Settings] = ("slopes",)
    strict = shareable = True

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._ranks: list[float] = []

    def _choose(self, now: float) -> Group:
        return self._groups[self._ranks[-1]]

    def _opened(self, group: Group) -> None:
        insort(self._ranks, group.key)

    def _closed(self, group: Group) -> None:
        del self._ranks[bisect_left(self._ranks, group.key)]


class PreemptivePriority(Priority):
    """Fixed priority in which a running job gives way to a higher class."""

    preemptive = True
    unpreempted = "fixed priority without preemption (priority)"
