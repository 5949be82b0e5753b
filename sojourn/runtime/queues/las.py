from sojourn.runtime.job import Job
from sojourn.runtime.queues.accounts import AccountQueue


class Las(AccountQueue):
    """Serve the job, or the flow, that has had the least service."""

    def rank(self, account: Job) -> float:
        return account.attained
