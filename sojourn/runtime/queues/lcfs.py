from sojourn.runtime.job import Job
from sojourn.runtime.queues.fcfs import Fcfs
from sojourn.runtime.queues.ranks import RankedQueue


class Lcfs(Fcfs):
    """Serve the job that arrived last."""

    def pop(self, now: float) -> Job:
        return self._jobs.popitem()[0]


class PreemptiveLcfs(RankedQueue):
    """Serve the job that arrived last, even if an older one must pause for it."""

    preemptive = True
    unpreempted = "last come, first served (lcfs)"

    def rank(self, job: Job) -> int:
        return -job.seq
