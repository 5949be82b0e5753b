"""The structure under the disciplines that give each class a slope.

Jobs with one named class, one prediction and a like latency target share a *lane*, in order of
arrival. Whatever the plan, they have the same slope and leave in that order. Lanes with one slope
form a *group*, a heap keyed by each lane's oldest job. A new plan regroups lanes and never touches
a job, and predictions have two significant digits, so no operation's cost depends on how many jobs
are waiting.
"""

from abc import abstractmethod
from collections import OrderedDict
from heapq import heappop, heappush, heapreplace
from itertools import takewhile

from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan, tier_of
from sojourn.runtime.queues.base import Queue

LaneKey = tuple[int, float, float | None]
"""The arguments of `Plan.slope`."""


class Lane(OrderedDict[Job, None]):
    __slots__ = ("group", "key")

    group: "Group"
    key: LaneKey


class Group:
    """The lanes that have one `key`: a slope, a rank or an offset. `head` is their oldest job."""

    __slots__ = ("head", "heap", "index", "key")

    index: int

    def __init__(self, key: float, head: Job) -> None:
        self.key = key
        self.head = head
        # Each lane's oldest job, by seq. Only the top entry is exact. Below it, a job that was
        # cancelled stands for its lane, even an empty one, until it surfaces.
        self.heap: list[tuple[int, Job, Lane]] = []


class LaneQueue(Queue):
    """Subclasses choose between the groups."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.lanes: dict[LaneKey, Lane] = {}
        self._groups: dict[float, Group] = {}

    @abstractmethod
    def _choose(self, now: float) -> Group: ...

    def _group_key(self, cls: int, predicted: float, tier: float | None) -> float:
        return self.plan.slope(cls, predicted, tier)

    def _opened(self, group: Group) -> None:
        """`group` is new."""

    def _moved(self, group: Group) -> None:
        """`group` has another head."""

    def _closed(self, group: Group) -> None:
        """`group` is gone."""

    def push(self, job: Job) -> None:
        key = (job.cls, job.predicted, job.within and tier_of(job.within))
        lane = job.place = self.lanes.get(key)
        if lane is None:
            lane = job.place = Lane()
            lane.key = key
            lane[job] = None
            self.lanes[lane.key] = lane
            self._enlist(lane, job)
        elif not job.pauses:
            lane[job] = None
        elif put_back(lane, job):
            lane.group.heap = sorted(entry for entry in lane.group.heap if entry[2] is not lane)
            self._enlist(lane, job)

    def pop(self, now: float) -> Job:
        group = self._choose(now)
        job = group.head
        del job.place[job]
        self._settle(group)
        return job

    def remove(self, job: Job) -> None:
        lane = job.place
        del lane[job]
        if lane.group.head is job:
            self._settle(lane.group)

    def replan(self, plan: Plan) -> bool:
        self.plan = plan
        while self._groups:
            self._closed(self._groups.popitem()[1])
        self.lanes = {key: lane for key, lane in self.lanes.items() if lane}
        for lane in self.lanes.values():
            self._enlist(lane, next(iter(lane)))
        return True

    def _enlist(self, lane: Lane, oldest: Job) -> None:
        key = self._group_key(*lane.key)
        group = self._groups.get(key)
        if group is None:
            group = self._groups[key] = Group(key, oldest)
            self._opened(group)
        elif oldest.seq < group.head.seq:
            group.head = oldest
            self._moved(group)
        lane.group = group
        heappush(group.heap, (oldest.seq, oldest, lane))

    def _settle(self, group: Group) -> None:
        """Make the top of the heap exact, and so find the new head."""
        heap = group.heap
        while heap:
            _, job, lane = heap[0]
            if job in lane:
                group.head = job
                self._moved(group)
                return
            for oldest in lane:
                heapreplace(heap, (oldest.seq, oldest, lane))
                break
            else:
                heappop(heap)
                del self.lanes[lane.key]
        del self._groups[group.key]
        self._closed(group)


def put_back(lane: OrderedDict[Job, None], job: Job) -> bool:
    """Return a paused job to its place by arrival, and say whether that is the front.

    It nearly always belongs at the back, or at the front behind a few other paused jobs.
    """
    if lane and next(reversed(lane)).seq < job.seq:
        lane[job] = None
        return False
    ahead = list(takewhile(lambda other: other.seq < job.seq, lane))
    lane[job] = None
    for other in (job, *reversed(ahead)):
        lane.move_to_end(other, last=False)
    return not ahead
