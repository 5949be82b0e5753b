import numpy as np

from sojourn.runtime.plan import Plan
from sojourn.runtime.queues.lanes import Group, LaneQueue

# Up to this many slopes a plain loop beats one vector operation.
_SCANNED = 32


class Ltfs(LaneQueue):
    """Serve the job whose slope × time waited is largest. A tie goes to the steeper slope.

    Priorities cross as time passes, so no heap can hold them. But within a slope the oldest job
    always leads, which leaves one contender a slope.
    """

    reads = ("slopes",)
    rule = "The request whose slope × time waited is largest goes next."
    shareable = True

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._contenders: list[Group] = []
        # Rows of slopes and arrivals, beside `_contenders`, kept while there are many.
        self._table: np.ndarray | None = None

    def _choose(self, now: float) -> Group:
        contenders = self._contenders
        if len(contenders) == 1:
            return contenders[0]
        if len(contenders) > _SCANNED:
            contenders = self._leaders(now)
        best = contenders[0]
        top = -1.0
        for group in contenders:
            priority = group.key * (now - group.head.arrival)
            if priority > top or (priority == top and group.key > best.key):
                best, top = group, priority
        return best

    def _leaders(self, now: float) -> list[Group]:
        count = len(self._contenders)
        if self._table is None:
            self._table = np.empty((2, 2 * count))
            for group in self._contenders:
                self._write(self._table, group)
        priorities = self._table[0, :count] * (now - self._table[1, :count])
        tied = (priorities == priorities[priorities.argmax()]).nonzero()[0]
        return [self._contenders[index] for index in tied]

    @staticmethod
    def _write(table: np.ndarray, group: Group) -> None:
        table[0, group.index] = group.key
        table[1, group.index] = group.head.arrival

    def _opened(self, group: Group) -> None:
        group.index = len(self._contenders)
        self._contenders.append(group)
        if self._table is not None:
            if group.index < self._table.shape[1]:
                self._write(self._table, group)
            else:
                self._table = None

    def _moved(self, group: Group) -> None:
        if self._table is not None:
            self._table[1, group.index] = group.head.arrival

    def _closed(self, group: Group) -> None:
        last = self._contenders.pop()
        if last is not group:
            last.index = group.index
            self._contenders[last.index] = last
            if self._table is not None:
                self._write(self._table, last)
        if not self._contenders:
            self._table = None


class PreemptiveLtfs(Ltfs):
    """LTFS in which a running job competes too, by slope × time since it arrived."""

    preemptive = True
    unpreempted = "LTFS without preemption (ltfs)"
