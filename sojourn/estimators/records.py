"""The flat form in which observations are kept, so that they can be folded in batches."""

import struct
from collections.abc import Iterable
from math import inf, isnan

import numpy as np
from numpy.typing import NDArray

from sojourn.runtime.job import OUTCOMES, SERVED, Job

Floats = NDArray[np.float64]
Records = NDArray[np.void]

_COLUMNS = (
    *("arrival", "started", "ended", "service", "predicted", "cls", "outcome", "pauses", "flow"),
    "spread",
    "within",  # infinite if it has no latency target
    "left",  # when its client left; infinite if it stayed
    *("route", "tenant"),  # the numbers of its accounts, or 0
    "bad_request",
)
RECORD = np.dtype([(name, np.float64) for name in _COLUMNS])
_OPAQUE = np.dtype((np.void, RECORD.itemsize))  # numpy copies these whole, not field by field
CLOCK_SKEW = 0.1
"""A client that leaves at the very target, by its clock, is up to this share early by ours."""
CODES = {outcome: float(code) for code, outcome in enumerate(OUTCOMES)}
pack = struct.Struct(f"{len(_COLUMNS)}d").pack


def unfinished(job: Job, now: float) -> bytes:
    """A job that is still here: `service` is what it has had so far."""
    had = job.attained + (now - job.resumed if job.state == "running" else 0.0)
    end = np.nan if isnan(job.started) else now
    timing = (job.arrival, job.started, end, had)
    limits = (job.spread, job.within or inf, job.left)
    route = job.route.number if job.route else 0
    return pack(*timing, job.predicted, job.cls, -1, job.pauses, 0, *limits, route, 0, 0)


def blank(count: int) -> Records:
    """Rows to fill in, of jobs with no latency target whose clients stayed."""
    rows = np.zeros(count, RECORD)
    rows["within"] = rows["left"] = inf
    return rows


def to_records(rows: Iterable[bytes]) -> Records:
    return np.frombuffer(b"".join(rows), RECORD)


def served(records: Records) -> Records:
    """Those that held a slot."""
    held = records["outcome"] < len(SERVED)
    return records if held.all() else picked(records, held)


def unserved(records: Records) -> Records:
    """Those that waited in vain, and that another order might have served."""
    outcome = records["outcome"]
    return picked(records, (outcome == CODES["abandoned"]) | (outcome == CODES["timeout"]))


def picked(records: Records, which: NDArray[np.bool_] | NDArray[np.intp]) -> Records:
    return records.view(_OPAQUE)[which].view(RECORD)


def departures(records: Records) -> Floats:
    """When each job's client left, or infinity. To give a job up is to leave."""
    outcome = records["outcome"]
    gave_up = (outcome == CODES["cancelled"]) | (outcome == CODES["abandoned"])
    return np.where(gave_up, np.minimum(records["left"], records["ended"]), records["left"])


def lateness(records: Records) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which jobs count toward a latency target, and which of those missed it."""
    due, left = records["arrival"] + records["within"], departures(records)
    left_early = left < records["arrival"] + (1 - CLOCK_SKEW) * records["within"]
    timed = (due < np.inf) & ~left_early
    refused = records["outcome"] > CODES["abandoned"]
    return timed, timed & (refused | (left < np.inf) | (records["ended"] > due))


def joined(first: Records, second: Records) -> Records:
    return np.concatenate((first.view(_OPAQUE), second.view(_OPAQUE))).view(RECORD)
