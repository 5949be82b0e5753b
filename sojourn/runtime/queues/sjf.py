from sojourn.runtime.queues.priority import Priority


class Sjf(Priority):
    """Serve the job with the smallest predicted size: fixed priority with a class for each size."""

    reads = ()
    strict = False

    def _group_key(self, cls: int, predicted: float, tier: float | None) -> float:
        return -predicted
