"""Takes apart a line of text that has an HTTP request somewhere in it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from math import nan

from sojourn.replay.logs.candidates import WHOLE, WITH_UNIT, Line, Place
from sojourn.replay.logs.entry import METHODS, Entry, Skip, has_failed, readable, request_key
from sojourn.replay.logs.fields import service_time
from sojourn.replay.logs.numbers import PER_SECOND
from sojourn.replay.logs.stamps import Stamps

# Some servers do not escape quotes, so only one that ends a field ends the text.
_TEXT = r'(?:[^"\\]++|\\.|"(?![\s|;,)\]]|$))*+'
_QUOTED = re.compile(rf'"([A-Za-z_-]++ (?:/|\w++://|[^\s"]++ HTTP/){_TEXT})"')
_BARE = re.compile(
    rf'(?<![^\s"|\[(])["\[]?({"|".join(sorted(METHODS))})["\]]?[\s|]++'
    r"(?:(?:https? )?(?:-|[\w-]++\.[\w.:-]++)\s)?"  # the host, which some put here
    r'"?((?:/|https?://)[^\s"|]*+)"?(?: HTTP/[\d.]++"?)?'
)
# A field runs on through quotes, through nginx's lists, and from a number to its unit.
_FIELD = re.compile(
    rf'(?:[^\s"|;]++|"{_TEXT}"|(?<=,) (?=[\d-])|(?<=[\d-]) : (?=[\d-])'
    r"|(?<=\d) (?=(?:[mµμun]?s(?:ec(?:ond)?s?)?|milliseconds|micro(?:s|seconds))(?![\w=:])))++"
)
_ADDRESS = re.compile(
    r'(?<![^\s"(\[|])(?:\d{1,3}(?:\.\d{1,3}){3}|(?=[\da-f:]*::|(?:[\da-f]++:){7})[\da-f:.]++)'
)
_JSON = re.compile(r'\{\s*+"')
_COMMON = (
    r'([\da-f.:]++) - [^\s"\[]++ \[([^\]"]++)\] "([A-Z]++ /[^\s"\\]*+) HTTP/[\d.]++" ([2-5])\d\d'
)
_PLAIN_FIELD = r' (?:[^\s"|;,:]++(?::\d++)?|"[^"\\]*+(?:\\.[^"\\]*+)*+")'

Parts = tuple[str, str, str]
"""The text before the request, the request, and the text after it."""


def has_request(line: str) -> bool:
    """A request inside JSON, or one that is a pair's value, belongs to those formats."""
    match = _QUOTED.search(line) or _BARE.search(line)
    before = line[: match.start()] if match else "="
    return not before.endswith(("=", '="')) and not _JSON.search(before)


def split_quoted(line: str) -> Parts:
    match = _QUOTED.search(line)
    if not match:
        raise Skip("the line has no valid HTTP request")
    before, after = line[: match.start()], line[match.end() :]
    if before[-1:] == after[:1] == ",":  # commas part the fields
        before, after = before.replace(",", " "), after.replace(",", " ")
    return before, match[1], after


def split_bare(line: str) -> Parts:
    match = _BARE.search(line)
    if not match:
        raise Skip("the line has no valid HTTP request")
    return line[: match.start()], f"{match[1]} {match[2]}", line[match.end() :]


def fields_of(parts: Parts) -> Line:
    before, request, after = parts
    fields = _FIELD.findall(after)
    header = max((len(field) - 2 for field in fields if field.startswith('"')), default=0)
    return Line(_FIELD.findall(before)[::-1], fields, request, len(request) + header)


@dataclass(frozen=True)
class Clock:
    style: re.Pattern[str]
    stamps: Stamps

    def read(self, before: str, after: str) -> float:
        match = self.style.search(before) or self.style.search(after)
        if not match:
            raise Skip("the line has no time")
        return self.stamps.read(match[0])


@dataclass(frozen=True)
class Shape:
    """Where the lines of one log keep each thing."""

    split: Callable[[str], Parts]
    clock: Clock
    duration: Place
    unit: str
    status: Place | None

    def parser(self, sample: list[str]) -> Callable[[str], Entry]:
        """`parse`, with a short cut if that reads the sample in just the same way."""
        if self.duration.position < 2 or self.duration.style == WITH_UNIT:
            return self.parse
        quick = self._with_short_cut()
        same = list(readable(quick, sample)) == list(readable(self.parse, sample))
        return quick if same else self.parse

    def parse(self, line: str) -> Entry:
        before, request, after = self.split(line)
        fields = _FIELD.findall(after)
        took = _at(self.duration, before, fields)
        if took is None:
            raise Skip("the line has no duration")
        failed = False
        if self.status:
            code = _at(self.status, before, fields)
            failed = code is None or has_failed(int(code))
        address = _ADDRESS.search(before)
        host, common, _ = before.partition(" - ")
        client = address[0] if address else host if common else None
        time, service = self.clock.read(before, after), service_time(took, self.unit)
        return time, service, request_key(request), nan, failed, client, 0.0, None

    def _with_short_cut(self) -> Callable[[str], Entry]:
        """One pattern reads the plainest lines of the common format, and much faster."""
        place, parse, read_time = self.duration, self.parse, self.clock.stamps.read
        label = re.escape(place.label) + "=" if place.label else ""
        between = f"(?:{_PLAIN_FIELD}){{{place.position - 2}}}"
        number = r"\d{1,12}+" if place.style == WHOLE else r"\d{1,9}+\.\d++"
        plain = re.compile(rf'{_COMMON}{between} {label}"?({number})"?(?!\S| :| [mµμun]?s)').match
        per_second = PER_SECOND[self.unit]

        def quick(line: str) -> Entry:
            match = plain(line)
            if not match:
                return parse(line)
            client, time, key, status, took = match.groups()
            service = float(took) / per_second
            return read_time(time), service, key, nan, status > "3", client, 0.0, None

        return quick


def _at(place: Place, before: str, after: list[str]) -> str | None:
    return place.read(after if place.position > 0 else _FIELD.findall(before)[::-1])
