"""What every HTTP adapter does alike."""

from math import ceil
from secrets import randbelow

from sojourn.dispatch.base import BaseSlot
from sojourn.errors import Overloaded

Headers = list[tuple[str, str]]

BODY_WAIT = 0.25
"""Seconds to wait for a small JSON body before queueing its request without it. Longer would learn
from more clients on slow links, and keep more of them from their place in the queue."""
TOO_MUCH = (429, 503)
"""The statuses by which a service refuses work as more than it can take."""
# With its spread, a Retry-After is then a minute at most. The `openai` client gives up on one of
# over two minutes.
_LONGEST_RETRY = 40
_CLIENT_LEFT = 499  # as nginx logs it


def request_key(method: str, path: str, query: str) -> str:
    """`path` is decoded, so a "?" in it is escaped again: it does not start the query."""
    if "?" in path:
        path = path.replace("?", "%3F")
    return f"{method} {path}?{query}" if query else f"{method} {path}"


def is_failure(status: int) -> bool:
    """An error is often quick, so its duration says nothing of what the route costs."""
    return status >= 400


def is_bad_request(status: int) -> bool:
    """The service is well, and has answered that the fault is the client's."""
    return 400 <= status < 500 and status not in TOO_MUCH


def note_status(slot: BaseSlot, status: int) -> None:
    if is_failure(status):
        slot.fail()
        slot.bad_request = is_bad_request(status)


def size_hint(content_length: str | bytes | None) -> float | None:
    """A request's declared length, if it is a sensible one."""
    if not content_length or len(content_length) > 18:
        return None
    return float(content_length) if content_length.isascii() and content_length.isdigit() else None


def retry_after(seconds: float) -> tuple[str, str]:
    """The header: from `seconds` to half as long again, so that clients do not return together."""
    least = max(ceil(min(seconds, _LONGEST_RETRY)), 1)
    return "retry-after", str(least + randbelow(max(least // 2, 2) + 1))


def answer_to(error: Overloaded) -> tuple[int, Headers, bytes]:
    """The status, headers and body for a request that never got to run."""
    if error.reason == "abandoned":
        return _CLIENT_LEFT, [("content-type", "text/plain"), ("content-length", "0")], b""
    own_cap = error.reason == "over_cap"
    cause = "Too many requests" if own_cap else "Service overloaded"
    body = f"{cause} ({error.reason}). Try again shortly.\n".encode()
    headers = [("content-type", "text/plain; charset=utf-8"), ("content-length", str(len(body)))]
    return 429 if own_cap else 503, [*headers, retry_after(error.retry_after)], body
