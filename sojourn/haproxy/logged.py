"""What HAProxy tells of each request.

A frontend has one `log-format`, and that is the user's. So our fields travel beside it, as the
structured data of RFC 5424, which only a logger of that format is sent.
"""

import re
from binascii import a2b_base64
from typing import NamedTuple

from sojourn.haproxy.request import Request
from sojourn.runtime.job import Outcome

FIELDS = "%b %[date(0,ms)] %TR %Tw %Tc %Tr %Ta %ST %ts %[var(txn.sojourn),base64]"
"""In base64, nothing that a client sends can pass for a field."""

# `option logasap` puts a plus sign before %Ta.
_FIELDS = rb"(\S+) (\d{1,15})" + rb" \+?(-?\d{1,10})" * 6 + rb" (\S\S) ([\w+/=-]{0,400})"
_HEADER = rb"<\d+>1 \S+ \S+ \S+ \S+ \S+ "
DATAGRAM = re.compile(_HEADER + rb'(?:\[[^]]*\])*?\[sojourn@0 v1="' + _FIELDS + b'"')
EVENT = re.compile(rb"\S+ \[debug\] sojourn: type=str <" + _FIELDS + b">")
"""A line of the ring buffer, where the fields go while the frontend has no log format."""
UNFORMATTED = re.compile(_HEADER + rb"- Connect from ")
"""All that such a frontend logs."""

# Timers count whole milliseconds. The predictor works in logarithms, and cannot take zero.
SHORTEST = 1e-4


class Logged(NamedTuple):
    """A request that reached the queue. Times are in seconds, and `ended` is by HAProxy's clock."""

    request: Request
    ended: float
    wait: float
    service: float
    """0 if it never had a slot."""
    outcome: Outcome


def read(fields: re.Match[bytes]) -> Logged | None:
    """None for a request that HAProxy dealt with itself, as by a redirect, a tarpit or its cache.

    Raises ValueError if the backend did not describe the request.
    """
    ended, reading, wait, connecting, answering, active, status = map(int, fields.groups()[1:8])
    if wait < 0 or reading < 0 or fields[9].startswith(b"L"):  # a tarpit's time is logged as %Tw
        return None
    request = Request.parse(a2b_base64(fields[10]).decode("latin-1"))
    outcome = _outcome(fields[9], status)
    service = 0.0
    if outcome not in ("abandoned", "timeout", "closed"):
        # The ring buffer is written as the response begins, when %Ta is not yet known.
        held = max(active - reading - wait, connecting + answering)
        service = max(held / 1000, SHORTEST)
    return Logged(request, ended / 1000, wait / 1000, service, outcome)


def _outcome(state: bytes, status: int) -> Outcome:
    """`state` is who ended the request, and at what stage."""
    if state == b"--":
        return "ok" if status < 500 else "failed"
    by_client = state[:1] in b"Cc"
    if state[1:] == b"Q":
        return "abandoned" if by_client else "timeout" if state == b"sQ" else "closed"
    return "cancelled" if by_client else "failed"
