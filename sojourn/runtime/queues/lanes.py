"""The structure under the disciplines that give each class a slope.

Jobs with one named class and one predicted size share a *lane*, in order of arrival. Whatever the
plan, they have the same slope and leave in that order. Lanes with one slope form a *group*, a heap
keyed by each lane's oldest job. A new plan regroups lanes and never touches a job, and predictions
have two significant digits, so no operation's cost depends on how many jobs are waiting.
"""

from abc import abstractmethod
from collections import OrderedDict
from heapq import heappop, heappush, heapreplace
from itertools import takewhile

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues.base import Queue

LaneKey = tuple[int, float]
Lane = OrderedDict[Job, None]


class Group:
    """The lanes that have one slope. `head` is their oldest job."""

    __slots__ = ("head", "heap", "index", "slope")

    index: int

    def __init__(self, slope: float, head: Job) -> None:
        self.slope = slope
        self.head = head
        # Only the top entry is exact. Below it, a lane that lost its oldest job to a
        # cancellation keeps that job's seq, or lies empty, until it surfaces.
        self.heap: list[tuple[int, LaneKey]] = []


class LaneQueue(Queue):
    """Subclasses choose between the groups."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._lanes: dict[LaneKey, Lane] = {}
        self._groups: dict[float, Group] = {}

    @abstractmethod
    def _choose(self, now: float) -> Group: ...

    def _slope(self, cls: int, predicted: float) -> float:
        return self.plan.slope(cls, predicted)

    def _opened(self, group: Group) -> None:
        """`group` is new."""

    def _moved(self, group: Group) -> None:
        """`group` has another head."""

    def _closed(self, group: Group) -> None:
        """`group` is gone."""

    def push(self, job: Job) -> None:
        key = job.place = (job.cls, job.predicted)
        lane = self._lanes.get(key)
        if lane is None:
            lane = self._lanes[key] = OrderedDict()
            lane[job] = None
            self._enlist(key, job)
        elif job.pauses:
            self._put_back(key, lane, job)
        else:
            lane[job] = None

    def pop(self, now: float) -> Job:
        group = self._choose(now)
        job = group.head
        del self._lanes[job.place][job]
        self._settle(group)
        return job

    def remove(self, job: Job) -> None:
        del self._lanes[job.place][job]
        group = self._groups[self._slope(*job.place)]
        if group.head is job:
            self._settle(group)

    def replan(self, plan: Plan) -> bool:
        self.plan = plan
        while self._groups:
            self._closed(self._groups.popitem()[1])
        self._lanes = {key: lane for key, lane in self._lanes.items() if lane}
        for key, lane in self._lanes.items():
            self._enlist(key, next(iter(lane)))
        return True

    def _enlist(self, key: LaneKey, oldest: Job) -> None:
        slope = self._slope(*key)
        group = self._groups.get(slope)
        if group is None:
            group = self._groups[slope] = Group(slope, oldest)
            self._opened(group)
        elif oldest.seq < group.head.seq:
            group.head = oldest
            self._moved(group)
        heappush(group.heap, (oldest.seq, key))

    def _settle(self, group: Group) -> None:
        """Make the top of the heap exact, and so find the new head."""
        heap = group.heap
        while heap:
            seq, key = heap[0]
            for oldest in self._lanes[key]:
                if oldest.seq == seq:
                    group.head = oldest
                    self._moved(group)
                    return
                heapreplace(heap, (oldest.seq, key))
                break
            else:
                heappop(heap)
                del self._lanes[key]
        del self._groups[group.slope]
        self._closed(group)

    def _put_back(self, key: LaneKey, lane: Lane, job: Job) -> None:
        if put_back(lane, job):
            group = self._groups[self._slope(*key)]
            group.heap = sorted(entry for entry in group.heap if entry[1] != key)
            self._enlist(key, job)


def put_back(lane: Lane, job: Job) -> bool:
    """Return a paused job to its place by arrival, and say whether that is the front.

    Only other paused jobs can be ahead of it, and they are no more than the slots.
    """
    ahead = list(takewhile(lambda other: other.seq < job.seq, lane))
    lane[job] = None
    for other in (job, *reversed(ahead)):
        lane.move_to_end(other, last=False)
    return not ahead
