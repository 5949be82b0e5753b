"""The flat form in which observations are kept, so that they can be folded in batches."""

import struct
from collections.abc import Iterable
from math import isnan

import numpy as np
from numpy.typing import NDArray

from sojourn.runtime.job import OUTCOMES, SERVED, Job

Floats = NDArray[np.float64]
Records = NDArray[np.void]

_COLUMNS = "arrival started ended service predicted cls outcome pauses flow".split()  # noqa: SIM905
RECORD = np.dtype([(name, np.float64) for name in _COLUMNS])
_OPAQUE = np.dtype((np.void, RECORD.itemsize))  # numpy copies these whole, not field by field
CODES = {outcome: float(code) for code, outcome in enumerate(OUTCOMES)}
pack = struct.Struct(f"{len(_COLUMNS)}d").pack


def unfinished(job: Job, now: float) -> bytes:
    """A job that is still here: `service` is what it has had so far."""
    had = job.attained + (now - job.resumed if job.state == "running" else 0.0)
    end = np.nan if isnan(job.started) else now
    return pack(job.arrival, job.started, end, had, job.predicted, job.cls, -1, job.pauses, 0)


def to_records(rows: Iterable[bytes]) -> Records:
    return np.frombuffer(b"".join(rows), RECORD)


def served(records: Records) -> Records:
    """Those that held a slot."""
    held = records["outcome"] < len(SERVED)
    return records if held.all() else records.view(_OPAQUE)[held].view(RECORD)


def joined(first: Records, second: Records) -> Records:
    return np.concatenate((first.view(_OPAQUE), second.view(_OPAQUE))).view(RECORD)
