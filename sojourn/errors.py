"""The errors that users handle."""


class Overloaded(Exception):
    """A job was refused before it started.

    `reason` is "queue_full", "shed" (a more important job took its place in the queue),
    "timeout" or "closed". `retry_after` is the predicted time, in seconds, to work off the queue.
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
    "queue_full": "every slot is busy and max_queue jobs are already waiting",
    "shed": "the queue was full and a more important job arrived",
    "timeout": "no slot came free within the timeout",
    "closed": "the dispatcher is closed",
}
