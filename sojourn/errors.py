"""The errors that users handle."""


class Overloaded(Exception):
    """A job was refused before it started.

    `reason` is "queue_full", "shed" (another job took its place in the queue),
    "over_cap" (its flow is at a cap of its own), "timeout", "closed" or "abandoned" (its client
    left). `retry_after` is the predicted time, in seconds, to work off the queue.
    """

    def __init__(self, reason: str, retry_after: float = 0.0) -> None:
        super().__init__(reason, retry_after)
        self.reason = reason
        self.retry_after = retry_after

    def __str__(self) -> str:
        explanation = _EXPLANATIONS.get(self.reason)
        return f"{self.reason}: {explanation}" if explanation else self.reason


class InputError(ValueError):
    """A file or value from the user cannot be used. The message names the cause."""


class ConfigError(InputError):
    """A setting is wrong. The message names the key and, in a file, the line."""


_EXPLANATIONS = {
    "queue_full": "every slot is busy and the queue is full; raise max_queue to let more jobs wait",
    "shed": "the queue was full and a job with a better claim came; raise max_queue to keep both",
    "over_cap": "this flow has as many jobs as flows.max_slots and flows.max_queue allow it",
    "timeout": "no slot came free in time; raise timeout to wait longer, or slots to wait less",
    "closed": "the dispatcher is closed, as it is after a `with` block on the dispatcher itself",
    "abandoned": "the client left before the job began",
}
