"""What every format produces, and the HTTP rules that they share."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from sojourn.runtime.job import Features

Entry = tuple[float, float, str | None, float, bool, str | None, float, Features | None]
"""One request: timestamp, service, key, size hint or NaN, failed, flow, logged wait, features.

A plain tuple, because one is made for each of millions of lines.
"""

Numbered = Iterator[tuple[int, str]]

METHODS = frozenset(("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"))
LONGEST_KEY = 4096
"""Keys and flows are cut to this many characters."""
_SHOWN = 200
_T = TypeVar("_T")


class Skip(Exception):
    """A line holds no request that can be replayed. The message is the reason."""


@dataclass(frozen=True)
class Format:
    """How to read one file."""

    name: str
    parse: Callable[[str], Entry | None]
    """Returns None for a line that is not data, such as a header; raises Skip for a bad one."""
    stamps_end: bool = False
    """The timestamp marks the end of the request, not its arrival."""
    logs_waits: bool = False
    states_flows: bool = False
    """Its flows were put there on purpose, and are not just clients' addresses."""
    sizes_are_lengths: bool = True
    """Its size hints, if it has any, are the bytes of the request's body."""
    exact: bool = False
    """The format can write fractions of a second, so equal times may be a real burst."""
    records: Callable[[Numbered], Numbered] = iter
    """Turns lines into records, where they differ."""
    assumptions: tuple[str, ...] = ()
    """What the file did not settle, each with the flag that changes it."""


def readable(read: Callable[[str], _T | None], lines: Iterable[str]) -> Iterator[_T]:
    """What `read` makes of the lines that it does not skip."""
    for line in lines:
        with suppress(Skip):
            if result := read(line):
                yield result


def request_key(request: str) -> str:
    """The key of a request line such as `GET /a?b HTTP/1.1`."""
    method, _, target = request.partition(" ")
    before, found, _ = target.rpartition(" HTTP/")
    return make_key(method, before if found else target)


def make_key(method: str, target: str) -> str:
    if not target.startswith("/"):
        _, absolute, rest = target.partition("://")
        if absolute:
            target = "/" + rest.partition("/")[2]
        elif target in ("", "-") or not method.isalpha():
            raise Skip("the client sent no valid HTTP request")
    return f"{method} {target}"


def has_failed(status: int) -> bool:
    """Servers log 0 or -1 when no response was sent."""
    if status == 101:
        raise Skip("an upgraded connection (status 101), whose duration is not that of a request")
    return not 100 <= status < 400


def without_port(address: str) -> str:
    return address.rpartition(":")[0].strip("[]") or address


def printable(text: str) -> str:
    """A log can hold a terminal's control codes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def excerpt(line: str) -> str:
    return printable(line[:_SHOWN]) + ("…" if len(line) > _SHOWN else "")
