"""The patterns that could stand for a request in the map, from broad to narrow.

A request's text enters a pattern only through `_literal`, whose output can match nothing but text
of the same length. It has no space, backslash, semicolon or angle bracket, so neither the map file
nor the runtime API can read it as anything else. The syntax is that of POSIX, PCRE and Python.
"""

import re
from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, Self

from sojourn.estimators.features import extension
from sojourn.estimators.segments import Route
from sojourn.haproxy.request import Request

EVERYTHING = "^"
# These bound the patterns of one request, and the length of each.
_FOLDERS = 12
_QUERY_NAMES = 4
_LONGEST = 600

_SPECIAL = re.compile(r"[^A-Za-z0-9_~@=,%:!-]")
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.:-]{0,31}")
_ANY_SEGMENT = "[^/?]*"
_ANY_METHOD = "[^,]*"  # for a log that has none
# By first digit. They split a power of ten into four like steps.
_BANDS = ("0", "1", "[23]", "[23]", "[4-6]", "[4-6]", "[4-6]", "[7-9]", "[7-9]", "[7-9]")

Segments = tuple[str, ...]
Kind = IntEnum("Kind", "METHOD FOLDER EXTENSION LAST_SEGMENT ROUTE QUERY_NAME DIGITS BAND")


class Candidate(NamedTuple):
    """A narrower one compares greater."""

    kind: Kind
    segments: int
    """How many of the path's it spells out."""
    pattern: str


class Shape(NamedTuple):
    """What the patterns can tell of a request. Its text is already fit to go in one."""

    method: str
    route: Segments
    """With a wildcard for each id."""
    named: Segments
    """The same, but with what only looks like an id, such as a model's name, spelled out."""
    extension: str
    query_names: tuple[str, ...]
    lengths: tuple[str, ...]
    """Its Content-Length to a power of ten, and then more closely."""

    @classmethod
    def of(cls, request: Request, route: Route) -> Self:
        parts, digits = request.path.split("/"), len(request.length)
        names = {pair.partition("=")[0] for pair in request.query.split("&")}
        band = _BANDS[int(request.length[:1] or 0)]
        return cls(
            _literal(request.method) or _ANY_METHOD,
            _segments(parts, route.by_either),
            _segments(parts, route.by_values),
            _literal(extension(parts[-1])),
            tuple(map(_literal, sorted(filter(_NAME.fullmatch, names))[:_QUERY_NAMES])),
            (f"[0-9]{{{digits}}}", band + "[0-9]" * (digits - 1)) if digits else (),
        )

    def candidates(self) -> set[Candidate]:
        """Each matches every request of this shape."""
        return {each for each in self._candidates() if len(each.pattern) <= _LONGEST}

    def _candidates(self) -> Iterator[Candidate]:
        *folders, last = self.route
        if self.method != _ANY_METHOD:
            yield Candidate(Kind.METHOD, 0, f"^{self.method},")
        if not folders or folders[0]:  # every path that HAProxy sees starts with a slash
            return
        for depth in range(2, min(len(folders), _FOLDERS) + 1):
            yield Candidate(Kind.FOLDER, depth, f"^[^/]*{'/'.join(folders[:depth])}/")
        if self.extension:
            yield Candidate(Kind.EXTENSION, 0, f"^[^?]*{self.extension}[?]")
        if last and not last.startswith(_ANY_SEGMENT):
            yield Candidate(Kind.LAST_SEGMENT, 0, f"^[^?]*/{last}[?]")
        for segments in {self.route, self.named}:
            path = f"{'/'.join(segments)}[?]"
            spelled = sum(not each.startswith(_ANY_SEGMENT) for each in segments)
            route = f"^{self.method},[0-9]*,{path}"
            yield Candidate(Kind.ROUTE, spelled, route)
            for name in self.query_names:
                yield Candidate(Kind.QUERY_NAME, spelled, f"{route}(.*&)?{name}([=&]|$)")
            for kind, length in zip((Kind.DIGITS, Kind.BAND), self.lengths, strict=False):
                yield Candidate(kind, spelled, f"^{self.method},{length},{path}")


def _segments(parts: list[str], route: str) -> Segments:
    """A * that the client sent is not a wildcard: only one that `route` put in a part's place."""
    return tuple(
        _literal(part) if part == blank else _ANY_SEGMENT + _literal(blank.removeprefix("*"))
        for part, blank in zip(parts, route.split("/"), strict=True)
    )


@lru_cache(4096)
def _literal(text: str) -> str:
    """An unusual character gives way to one that is any character of a segment."""
    return _SPECIAL.sub(lambda found: f"[{found[0]}]" if found[0] in ".+*" else "[^/?]", text)
