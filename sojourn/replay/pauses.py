"""Preemption in a replay: what a quantum costs, and what to say about it."""

from collections.abc import Iterator

from sojourn.config import Config
from sojourn.errors import InputError
from sojourn.replay.run import Replay
from sojourn.runtime.queues import discipline_of, without_preemption
from sojourn.simulation.trace import Trace
from sojourn.text.words import seconds

# Each pause is an event, so a mistyped unit could make a replay run for days.
_PAUSES_A_REQUEST = 1000
_FEW_PAUSES = 1_000_000


def check_quantum(trace: Trace, quantum: float) -> str:
    """Refuse a quantum that is too fine to replay, or say what it assumes."""
    work = float(trace.service.sum())
    finest = work / max(_PAUSES_A_REQUEST * len(trace), _FEW_PAUSES)
    if quantum < finest:
        raise InputError(
            f"a quantum of {quantum:g} s is too fine for requests that take "
            f"{seconds(work / len(trace))} on average; use {seconds(1.01 * finest)} or more"
        )
    return (
        f"Requests can be paused after every {seconds(quantum)} of work, at no cost. "
        "That holds only for jobs that offer their slots; the proxy cannot pause an upstream."
    )


def notes_on(policy: str, config: Config, trace: Trace, result: Replay) -> Iterator[str]:
    """Where `policy` was not applied as its name suggests."""
    notes = result.notes
    if discipline_of(policy).metered and any(trace.flows or ()):
        yield f"{policy} counts service by flow (client or tenant), not by request."
    elif not notes and not config.quantum and (notice := without_preemption(policy)):
        notes = [notice]  # the log ended before the engine was sure that nothing pauses
    for note in notes:
        yield f"{note} (see --quantum)."
