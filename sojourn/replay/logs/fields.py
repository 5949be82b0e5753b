"""Makes a request from named fields: JSON keys, LTSV labels, CSV columns or log variables."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from sojourn.errors import InputError
from sojourn.replay.logs.entry import Entry, Format, Skip, has_failed, make_key, request_key
from sojourn.replay.logs.names import named_like
from sojourn.replay.logs.numbers import duration, unit_named
from sojourn.replay.logs.stamps import Stamps
from sojourn.text.numbers import number

ROLES = (
    *("arrival", "end", "service"),
    *("key", "request", "method", "path", "query"),
    *("status", "size", "flow"),
)

Record = Mapping[str, str]
"""The fields of one line, by lower-case name."""

Layout = Mapping[str, str]
"""For each role, the fields that may play it: `name[:unit]`, best first, between spaces.

A unit may be followed by others that the field is known to have at times, as in `took:s|ms`.
"""

TRACE: Layout = {role: role for role in ROLES}

_ABSENT = frozenset(("", "-", "–", "—", "null", "none", "nan", "na", "n/a", "#n/a", "\\n"))
# nginx lists a time for each upstream that it tried.
_ATTEMPTS = re.compile(r", | : ")
_LENGTH = re.compile("length|bytes_received|bodysize|contentsize")
_CODE = re.compile(r"-?\d{1,9}(?!\d)")
_BAD_WORD = re.compile(
    "fail|^err|error|fatal|time.?out|timed|exce|abort|cancel|refus|reject|denied|unav|unauth|"
    "unimpl|exhaust|internal|invalid|not.?found|dead|retry|kill|non http|^(?:false|ko|unknown)$"
)
_STATUS = re.compile(r"[1-5]\d\d(?: [a-z]|$)|ok|done|succe|complete|finish")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d:\d\d[\d.,]*+(?: ?[AP]M|Z)?")


@dataclass(frozen=True)
class Field:
    name: str
    unit: str | None = None
    other_units: tuple[str, ...] = ()
    spares: tuple[str, ...] = ()
    """Fields that stand in on a line where this one has no value."""
    value: str = ""
    """For the role "only", what the field holds on the lines that are requests."""

    @staticmethod
    def parse(text: str, role: str = "") -> "Field":
        if role == "only":
            name, _, value = text.partition("=")
            return Field(name.strip().lower(), value=value.strip())
        name, _, suffix = text.rpartition(":")
        first, *others = suffix.split("|")
        if name and (unit := unit_named(first)):
            return Field(name.strip().lower(), unit, tuple(filter(None, map(unit_named, others))))
        return Field(text.strip().lower())


Fields = Mapping[str, Field]


def chosen_fields(mapping: Mapping[str, str]) -> Fields:
    """Check a user's mapping from role to `name[:unit]`."""
    for role in mapping:
        if role not in (*ROLES, "only"):
            raise InputError(f"--field {role}: the roles are {', '.join(ROLES)} and only")
    if "=" not in mapping.get("only", "="):
        raise InputError("--field only: give a field and its value, as in only=type=request")
    if "arrival" in mapping and "end" in mapping and "service" in mapping:
        raise InputError("--field: give two of arrival, end and service, not all three")
    return {role: Field.parse(text, role) for role, text in mapping.items()}


def dated(record: Record) -> Record:
    """With the date put into `time`, where that holds only the time of day."""
    if "date" in record and _TIME_OF_DAY.fullmatch(record.get("time", "")):
        return {**record, "time": f"{record['date']} {record['time']}"}
    return record


def service_time(text: str, unit: str = "s", decimal: str = ".") -> float:
    """Seconds, from one duration or from nginx's list of them. Raises Skip."""
    if " " not in text:
        return duration(text, unit, decimal)
    attempts = [part for part in _ATTEMPTS.split(text) if part != "-"] or [text]
    return sum(duration(part, unit, decimal) for part in attempts)


def is_status(text: str) -> bool:
    return bool(_STATUS.match(text.lower()) or _BAD_WORD.search(text.lower()))


@lru_cache(maxsize=256)
def _failed(status: str) -> bool:
    """From a code, such as `404 Not Found`, or from words, such as `DeadlineExceeded`."""
    code = _CODE.match(status)
    return has_failed(int(code[0])) if code else bool(_BAD_WORD.search(status.lower()))


class RecordReader:
    """Reads records whose fields have the given roles."""

    def __init__(self, fields: Fields, sample: Sequence[Record] = (), decimal: str = ".") -> None:
        self.stamps_end = "arrival" not in fields
        self.names = {name for field in fields.values() for name in (field.name, *field.spares)}
        """Every field that it looks at."""
        self._decimal = decimal
        self._names = dict.fromkeys((*ROLES, "job"), "\0") | {r: f.name for r, f in fields.items()}
        self._only = fields.get("only")
        self._spares = {role: field.spares for role, field in fields.items()}
        self._unit = fields.get("service", Field("")).unit or "s"
        self._time = self._clock(fields, "end" if self.stamps_end else "arrival", sample)
        self._end = None if "service" in fields else self._clock(fields, "end", sample)

    def is_timed(self, record: Record) -> bool:
        return self._names["end" if self._end else "service"] in record

    def read(self, record: Record) -> Entry:
        if (only := self._only) and record.get(only.name) != only.value:
            raise Skip(f"{only.name!r} is not {only.value!r}")
        time = self._time(record)
        if self._end:
            service = self._end(record) - time
        else:
            service = service_time(self._required(record, "service"), self._unit, self._decimal)
        size = self._optional(record, "size")
        failed = _failed(record.get(self._names["status"], "")[:80])
        flow = record.get(self._names["flow"])
        key = self._key(record)
        return time, service, key, size, failed, None if flow == "-" else flow, 0.0, None

    def _clock(
        self, fields: Fields, role: str, sample: Sequence[Record]
    ) -> Callable[[Record], float]:
        field = fields[role]
        stamps = Stamps(field.unit, self._decimal, (r.get(field.name, "") for r in sample))
        return lambda record: stamps.read(self._required(record, role))

    def _required(self, record: Record, role: str) -> str:
        text = record.get(self._names[role])
        if text and text != "-":
            return text
        if spare := self._spare(record, role):
            return spare
        raise Skip(f"{self._names[role]!r} has no value")

    def _spare(self, record: Record, role: str) -> str | None:
        texts = map(record.get, self._spares.get(role, ()))
        return next((text for text in texts if text and text != "-"), None)

    def _optional(self, record: Record, role: str) -> float:
        text = record.get(self._names[role])
        if not text or text.lower() in _ABSENT:
            return math.nan
        try:
            return number(text, self._decimal)
        except ValueError:
            raise Skip(f"the {role} {text[:40]!r} is not a number") from None

    def _key(self, record: Record) -> str | None:
        names = self._names
        if key := record.get(names["key"]):
            return key
        if request := record.get(names["request"]):
            return request_key(request)
        if path := record.get(names["path"]) or self._spare(record, "path"):
            query = record.get(names["query"], "").lstrip("?")
            if query not in ("", "-") and "?" not in path:
                path = f"{path}?{query}"
            method = record.get(names["method"])
            return make_key(method.upper(), path) if method else path
        return record.get(names["job"]) or None


def record_format(
    name: str,
    split: Callable[[str], Record | None],
    assigned: tuple[Fields, tuple[str, ...]],
    sample: Sequence[Record],
    decimal: str = ".",
) -> Format:
    """The format whose lines `split` takes apart, with the roles that `assign` gave."""
    fields, assumptions = assigned
    reader = RecordReader(fields, sample, decimal)
    flow = fields["flow"].name if "flow" in fields else ""

    def parse(line: str) -> Entry | None:
        record = split(line)
        return None if record is None else reader.read(record)

    return Format(
        name,
        parse,
        reader.stamps_end,
        states_flows=bool(named_like("tenant", [flow])),
        sizes_are_lengths="size" not in fields or bool(_LENGTH.search(fields["size"].name)),
        assumptions=assumptions,
    )
