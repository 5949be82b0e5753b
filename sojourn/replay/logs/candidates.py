"""Finds the duration among the numbers on a line of text, where nothing says which it is."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from http import HTTPStatus
from itertools import pairwise

from sojourn.replay.logs.names import named_like
from sojourn.replay.logs.units import FEWEST_TO_JUDGE

_AMOUNT = r"\d{1,15}(?:\.\d++)?"
_UNIT = r" ?(?:[mµμun]?s(?:ec(?:ond)?s?)?|(?:milli|micro)(?:s|seconds))"
# A label, then: Go's 1m2.5s or 12 ms; nginx's time for each upstream; or Apache's %T/%D.
_NUMBER = re.compile(
    r'[(\[]?(?:([A-Za-z][\w.-]*+)[=:])?[("\[*]*+'
    rf"(?:((?:\d++[hm](?=\d))*+{_AMOUNT}{_UNIT})"
    r"|(\d{1,9}\.\d++(?:(?:, | : )(?:\d{1,9}\.\d++|-))*+)"
    r'|(?:\d++/)?(\d{1,12}))[)"\]*,.]*+'
)
WITH_UNIT, DECIMAL, WHOLE = 2, 3, 4
"""How a number is written: its group in `_NUMBER`, and its rank as a sign of a duration."""

_NOT_TIMERS = re.compile(
    "port|byte|size|len|status|code|id$|count|ratio|gzip|version|connect|header"
)
_PORTS = frozenset((80, 443, 8080, 8443))
# With those that nginx, AWS and Cloudflare add.
_STATUSES = frozenset((*HTTPStatus, 444, *range(460, 465), *range(494, 500), *range(520, 531)))
_EPHEMERAL_PORTS = range(32_768, 65_536)
_LARGEST_HEADERS = 8000
_SMALL_BODY = 20
_FEWEST_TO_BE_CONSTANT = 3
# On fewer lines, durations could rise or repeat by chance, and are only doubted for it.
_FEWEST_TO_BE_SURE = 50


@dataclass(frozen=True)
class Line:
    """The fields on each side of a request, counted outwards from it."""

    before: list[str]
    after: list[str]
    request: str
    request_size: int
    """The least that the request can have held, going by what is quoted from it."""


@dataclass(frozen=True)
class Place:
    """Where a line keeps a number."""

    position: int
    """+1 is the field after the request, and -1 the one before it."""
    width: int
    """How many fields that side usually has."""
    label: str | None
    style: int

    def read(self, side: list[str]) -> str | None:
        """The number, even on a line where a stray space or quote has moved it."""
        index, extra = abs(self.position) - 1, len(side) - self.width
        if index < len(side) and (text := self._number(side[index])):
            return text
        if self.label:
            return next(filter(None, map(self._number, side)), None)
        # A whole number on a shorter line is another field, from before the duration was added.
        if index + extra >= 0 and (extra > 0 or self.style != WHOLE):
            return self._number(side[index + extra])
        return None

    def _number(self, field: str) -> str | None:
        match = _NUMBER.fullmatch(field)
        return match[self.style] if match and match[1] == self.label else None


class Column:
    """What one place holds on each line of the sample."""

    def __init__(self, position: int, lines: Sequence[Line]) -> None:
        sides = [line.after if position > 0 else line.before for line in lines]
        index = abs(position) - 1
        found = [(s, m) for s in sides if index < len(s) and (m := _NUMBER.fullmatch(s[index]))]
        shapes = Counter((len(side), match[1], match.lastindex or 0) for side, match in found)
        self.place = Place(position, *max(shapes, key=shapes.__getitem__, default=(0, None, WHOLE)))
        self.texts = [self.place.read(side) if found else None for side in sides]
        self.count = len(self.texts) - self.texts.count(None)
        # A label may also be the word before, as in `request_time: 0.250`.
        earlier = index - 1 if position > 0 else index + 1
        words = {side[earlier] if 0 <= earlier < len(side) else "" for side, _ in found}
        word = words.pop().strip(':="[') if len(words) == 1 else ""
        self.label = (self.place.label or (word if word.isidentifier() else "")).lower()

    @property
    def name(self) -> str:
        return (self.place.label or f"{self.place.position:+}").lower()

    @cached_property
    def values(self) -> list[float]:
        """Without their units, and of nginx's list only the first."""
        return [float(re.split(r"[^\d.]", text)[0]) for text in self.texts if text]

    def minus(self, other: "Column") -> list[float]:
        if self.place.style != WHOLE or other.place.style != WHOLE:
            return []
        return [int(a) - int(b) for a, b in zip(self.texts, other.texts, strict=True) if a and b]


class Candidates:
    """The numbers on some lines, and what the evidence says of each."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self._lines = lines
        after = min(max(len(line.after) for line in lines), 64)
        before = min(max(len(line.before) for line in lines), 64)
        positions = (*range(1, after + 1), *range(-1, -before - 1, -1))
        columns = (Column(position, lines) for position in positions)
        # A log gains its durations on the day that they are added, so the last lines count too.
        self.columns = [
            column
            for column in columns
            if 10 * column.count >= len(lines) or all(column.texts[-_FEWEST_TO_BE_CONSTANT:])
        ]
        self._asked: Column | None = None
        self.status = next(filter(_is_status, self.columns), None)
        self._size = self._beside(self.status, 1)
        # Where GETs that were answered have no first size, that is the request's, as in Nexus.
        second, third = (self._beside(self.status, step) for step in (2, 3))
        if self.status and second and third and third.place.style == WHOLE:
            firsts = self._size.texts if self._size else [None] * len(lines)
            rows = zip(lines, self.status.texts, firsts, strict=True)
            gets = [size for line, code, size in rows if (line.request[:3], code) == ("GET", "200")]
            if gets and not any(gets):
                self._size, self._asked = second, self._size

    def ruled_out(self, column: Column) -> str | None:
        """Why this cannot be the duration."""
        if column is self.status:
            return "is the status"
        if column.place.style == WITH_UNIT or named_like("service", [column.label]):
            return None
        if _NOT_TIMERS.search(column.label):
            return "is named as something else"
        distinct = set(column.values)
        constant = len(distinct) == 1 and column.count >= _FEWEST_TO_BE_CONSTANT
        if column.place.style == DECIMAL:
            return "never changes" if constant and _decimals(column) < 3 else None
        if column is self._size:
            return "stands where the response's size does"
        if distinct <= _PORTS:
            return "is a port"
        if constant:
            return "never changes"
        if self.status and 2 * column.minus(self.status).count(0) > column.count:
            return "repeats the status"
        if self._follows_size(column) or self._are_sizes(self._beside(column, -1), column):
            return "follows the response's size"
        if column is self._asked or self._are_sizes(column, self._beside(column, 1)):
            return "is the request's size"
        if 1e9 < min(distinct) <= max(distinct) < min(2e9, 1.01 * min(distinct)):
            return "is a time"
        if column.count >= _FEWEST_TO_BE_SURE:
            if _rises(column.values):
                return "counts up"
            if 10 * len(distinct) < column.count and 1000 < max(distinct) < 1.1 * min(distinct):
                return "takes a few close values, as a process's id does"
        return None

    def best(self) -> tuple[Column, bool] | None:
        """The likeliest column, and whether it is beyond doubt."""
        left = [column for column in self.columns if not self.ruled_out(column)]
        if not left:
            return None
        most = max(column.count for column in left)
        left = [column for column in left if 2 * column.count >= most]
        if labels := named_like("service", [column.label for column in left]):
            return next(column for column in left if column.label == labels[0]), True
        style = min(column.place.style for column in left)
        whole = [column for column in left if column.place.style == WHOLE]
        left = [column for column in left if column.place.style == style]
        if style == WHOLE:
            best = max(left, key=lambda column: (not self._suspect(column), _variety(column)))
            return best, len(left) == 1 and not self._suspect(best)
        # nginx's timers have three decimals, and its ratios two. The longest spans the others.
        best = max(left, key=lambda c: (_decimals(c) >= 3, c.count, sum(c.values)))
        timer = _decimals(best) >= 3 and not any(_spans(column, best) for column in whole)
        return best, style == WITH_UNIT or timer

    def _beside(self, column: Column | None, step: int) -> Column | None:
        position = column.place.position + step if column else 0
        return next((c for c in self.columns if c.place.position == position), None)

    def _follows_size(self, column: Column | None) -> bool:
        """Whether it is the response's size and a little more, for the headers."""
        extra = column.minus(self._size) if column and self._size else []
        if not column or not extra or not 0 <= statistics.median(extra) < _LARGEST_HEADERS:
            return False
        if len(extra) < _FEWEST_TO_BE_CONSTANT:
            return not any(extra)
        return 4 * _deviation(extra) <= _deviation(column.values)

    def _are_sizes(self, first: Column | None, second: Column | None) -> bool:
        """Whether these are the bytes in and out, as in Apache's `combinedio`."""
        if not (first and second and self._size and self._could_be_request_size(first)):
            return False
        headers = second.minus(self._size)
        steady = bool(headers) and 20 * _deviation(headers) < statistics.median(headers) < 1000
        return steady or self._follows_size(second)

    def _could_be_request_size(self, column: Column) -> bool:
        if column.place.style != WHOLE:
            return False
        pairs = zip(column.texts, self._lines, strict=True)
        large_enough = all(int(text) >= line.request_size for text, line in pairs if text)
        return large_enough and statistics.median(column.values) < _LARGEST_HEADERS / 4

    def _suspect(self, column: Column) -> bool:
        """Whether it behaves as a counter, a client's port or a process's id would, or as a
        size, which is the same whenever the request is."""
        values = column.values
        if len(values) < FEWEST_TO_JUDGE:
            return False
        answers = {(line.request, t) for line, t in zip(self._lines, column.texts, strict=True)}
        requests = len({request for request, _ in answers})
        fixed = 10 * (len(answers) - requests) + FEWEST_TO_JUDGE <= len(values) - requests
        return (
            _rises(values)
            or (fixed and statistics.median(values) > _SMALL_BODY)
            or all(int(value) in _EPHEMERAL_PORTS for value in values)
            or max(values) < 1.1 * min(values)
            or self._could_be_request_size(column)
        )


def _spans(whole: Column, seconds: Column) -> bool:
    """Whether `whole` keeps step as a longer timer would, such as the total beside a first byte."""
    if whole.count != seconds.count or whole.count < FEWEST_TO_JUDGE:
        return False
    ratios = [a / b for a, b in zip(whole.values, seconds.values, strict=True) if b]
    return bool(ratios) and any(
        all(0.99 * per_second < ratio for ratio in ratios)
        and 1.05 < statistics.median(ratios) / per_second < 3
        for per_second in (1e3, 1e6)
    )


def _rises(values: Sequence[float]) -> bool:
    return sum(later > earlier for earlier, later in pairwise(values)) > 0.85 * (len(values) - 1)


def _is_status(column: Column) -> bool:
    statuses = sum(value in _STATUSES for value in column.values)
    unnamed = not column.place.label or bool(named_like("status", [column.label]))
    return column.place.style == WHOLE and unnamed and statuses > 0.7 * column.count


def _decimals(column: Column) -> int:
    return max(len(re.split(r"\D", text.partition(".")[2])[0]) for text in column.texts if text)


def _deviation(values: Sequence[float]) -> float:
    middle = statistics.median(values)
    return statistics.fmean(abs(value - middle) for value in values)


def _variety(column: Column) -> float:
    """Durations seldom repeat, and differ by orders of magnitude."""
    spread = _deviation([math.log1p(value) for value in column.values])
    return spread * len(set(column.values)) / column.count
