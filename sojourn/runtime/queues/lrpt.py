from sojourn.runtime.job import Job
from sojourn.runtime.queues.ranks import RankedQueue


class Lrpt(RankedQueue):
    """Serve the job with the most work left: the worst order for the mean."""

    preemptive = True
    unpreempted = "longest predicted job first"

    def rank(self, job: Job) -> float:
        # Not `job.remaining`, which grows once a job is overdue and would keep it on top.
        return job.attained - job.estimate
