"""Decides which named field plays which role, by what most of a log's first lines hold."""

import difflib
import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from itertools import filterfalse

from sojourn.errors import InputError
from sojourn.replay.logs import units
from sojourn.replay.logs.entry import METHODS, Skip
from sojourn.replay.logs.fields import (
    Field,
    Fields,
    Layout,
    Record,
    is_status,
    service_time,
)
from sojourn.replay.logs.names import named_like, unit_in
from sojourn.replay.logs.numbers import PER_SECOND
from sojourn.replay.logs.stamps import Stamps, is_time

_TARGET = re.compile(r"/|https?://")
_REQUEST = re.compile(r"[A-Z]+ (?:/|https?://)")
_NOT_REQUESTED = re.compile(r"refer|origin$|location|redirect|file|source|caller|root|log|dir")
_EPOCH = re.compile(r"1\d{9}(?:\d{3}){0,3}(?:\.\d+)?")
_NOT_A_JOB = re.compile("err|exception|caller|source|log|user")
_ALL_UNITS = ("s", "ms", "us", "ns")
# A field's kind is judged by this many of its values, which bounds the time that detection takes.
_TRIED = 50
# More messages than this are likely to describe each request, and not to name kinds of line.
_FEW_KINDS = 6


def assign(
    layout: Layout,
    sample: Sequence[Record],
    chosen: Fields,
    advice: str,
    names: Iterable[str] = (),
) -> tuple[Fields, tuple[str, ...]]:
    """A field for each role, and a sentence for each that was a guess.

    The user's choice comes first, then the layout, then what fields' names and values suggest.
    `advice` says how this format would add durations. `names` are fields that it has for certain.
    Raises InputError if nothing holds the durations or the times.
    """
    roles = _Roles(sample, names)
    roles.check(chosen)
    if only := chosen.get("only") or ("only" in layout and Field.parse(layout["only"], "only")):
        chosen = {**chosen, "only": only}
        if sample and not (sample := [r for r in sample if r.get(only.name) == only.value]):
            raise InputError(f"none of the first lines has {only.value!r} for its {only.name!r}")
        roles = _Roles(sample, names)
    roles.take(layout, chosen)
    if "arrival" in chosen and "end" in chosen:
        roles.fields.pop("service", None)
    else:
        roles.find_times(advice)
    if "service" in roles.fields:
        roles.settle_unit(layout, chosen)
    roles.find_request(chosen)
    roles.check_kinds()
    return roles.fields, tuple(roles.assumptions)


class _Roles:
    def __init__(self, sample: Sequence[Record], names: Iterable[str]) -> None:
        self.fields: dict[str, Field] = {}
        self.assumptions: list[str] = []
        self._sample = sample
        self._guessed: set[str] = set()
        self._columns = _columns(sample, names)

    def check(self, chosen: Fields) -> None:
        names = self._columns
        for role, field in chosen.items():
            if field.name not in names:
                near = difflib.get_close_matches(field.name, names, 1)
                hint = f"did you mean {near[0]}?" if near else f"there are {_listed(names)}"
                known = f" The units are {', '.join(PER_SECOND)}." if ":" in field.name else ""
                raise InputError(f"--field {role}: no field is named {field.name!r}; {hint}{known}")

    def take(self, layout: Layout, chosen: Fields) -> None:
        for role, candidates in layout.items():
            present = {f.name: f for f in map(Field.parse, candidates.split())}
            names = [name for name in present if name in self._columns]
            if names:
                best = present[self._commonest(names)]
                spares = [n for n in names if n != best.name and present[n].unit == best.unit]
                self.fields[role] = replace(best, spares=tuple(spares))
        for rivals in (("arrival", "end"), ("key", "request", "path")):
            if chosen.keys() & rivals:
                self.fields = {r: f for r, f in self.fields.items() if r not in rivals}
        self.fields |= chosen

    def find_times(self, advice: str) -> None:
        fields = self.fields
        if not fields.keys() & {"arrival", "end"}:
            self._guess("arrival", _is_stamp)
            self._guess("end", _is_stamp)
        service = fields.get("service")
        if not service or self._mostly(service.name, is_time):
            self._guess("service", _is_duration)
        if "service" not in fields and not fields.keys() >= {"arrival", "end"}:
            self.check_kinds()
            raise InputError(
                f"no field is known to hold durations. {advice} If one of "
                f"{_listed(self._columns)} does, name it and its unit: --field service=NAME:ms"
            )
        if not fields.keys() & {"arrival", "end"}:
            names = self._holding(_is_stamp, self._named("stamp"))
            names = names or self._holding(is_time, self._columns)
            for role in () if names else ("arrival", "end"):  # counted from the start of a run
                if self._guess(role, _is_duration):
                    self.assumptions.append(
                        f"Times were taken to be {fields[role].name!r}, in seconds. If they are "
                        f"not, give the unit, as in --field {role}={fields[role].name}:ms"
                    )
                    return
            if not names:
                raise InputError(
                    f"no field is known to hold the time. If one of {_listed(self._columns)} does, "
                    "say whether it marks the start or the end: --field arrival=NAME or "
                    "--field end=NAME"
                )
            fields["end"] = Field(self._commonest(names))
            self._guessed.add("stamp")

    def settle_unit(self, layout: Layout, chosen: Fields) -> None:
        field = self.fields["service"]
        known = {f.name: f for f in map(Field.parse, layout.get("service", "").split())}
        unit = field.unit or unit_in(field.name) or known.get(field.name, field).unit
        timings = self._timings(field.name)
        sure = True
        if not timings.values:  # each value has its own unit
            pass
        elif field.other_units:
            unit, sure = timings.unit((unit or "s", *field.other_units), documented=True)
        elif not unit and "service" in self._guessed:
            whole = all(map(float.is_integer, timings.values))
            unit, _ = timings.unit(("ms", "us", "ns") if whole else ("s", "ms"))
            sure = False
        elif not unit and "service" in chosen:
            sure = timings.unit(_ALL_UNITS) == ("s", True)
        if not sure:
            self.assumptions.append(units.assumed_duration(field.name, unit or "s"))
        spares = field.spares if unit == field.unit else ()
        self.fields["service"] = Field(field.name, unit, spares=spares)
        if "stamp" in self._guessed:
            if timings.unit_by_order([unit or "s"]):
                self.fields["arrival"] = self.fields.pop("end")
            elif not timings.look_like_ends(unit or "s"):
                self.assumptions.append(units.assumed_time(self.fields["end"].name, end=True))

    def find_request(self, chosen: Fields) -> None:
        fields = self.fields
        self._narrow(fields.get("service") or fields["end"])
        request = fields.get("request")
        if request and "request" not in chosen and self._mostly(request.name, _is_one_word):
            del fields["request"]
        if not fields.keys() & {"key", "request", "path"}:
            self._find_target()
        if "job" in fields:
            self._narrow(fields["job"])
        if "path" in fields:
            if "method" not in fields and (names := self._holding(_is_method, self._columns)):
                fields["method"] = Field(self._commonest(names))
            if "query" not in fields:
                self._guess("query", lambda text: "=" in text)
        if "status" not in fields:
            self._guess("status", is_status)
        if "flow" not in chosen and (tenants := self._holding(bool, self._named("tenant"))):
            fields["flow"] = Field(tenants[0])
        elif "flow" not in fields and "stamp" in self._guessed:
            self._guess("flow", bool)

    def check_kinds(self) -> None:
        """Raises InputError where each line is one of several measurements."""
        for role in () if "only" in self.fields else ("metric", "message"):
            for name in self._named(role):
                kinds = dict.fromkeys(self._columns[name])
                flag = f"--field only={name}=VALUE"
                if len(kinds) > 1 and role == "metric":
                    raise InputError(
                        f"the lines measure different things: {_listed(kinds)}. Choose the one "
                        f"that times requests, with {flag} --field service=NAME:ms"
                    )
                if 1 < len(kinds) <= min(_FEW_KINDS, len(self._columns[name]) / 2):
                    self.assumptions.append(
                        f"Timed lines have {len(kinds)} values of {name!r}, and were not told "
                        f"apart by it. If only one marks requests, give {flag}"
                    )

    def _find_target(self) -> None:
        def is_target(text: str) -> bool:
            return bool(_TARGET.match(text) or _REQUEST.match(text))

        named = self._holding(is_target, self._named("path"))
        unnamed = self._holding(is_target, self._columns)
        names = named or [name for name in unnamed if not _NOT_REQUESTED.search(name)]
        jobs = self._holding(_is_name, filterfalse(_NOT_A_JOB.search, self._named("job")))
        if jobs and self._commonest([*named, *jobs]) in jobs:
            self.fields["job"] = Field(self._commonest(jobs))
        elif names:
            name = self._commonest(names)
            self.fields["request" if self._mostly(name, _REQUEST.match) else "path"] = Field(name)
            if not named and names[1:]:
                self.assumptions.append(
                    f"The path was taken to be {name!r}. If it is not, give --field path=NAME"
                )
        elif labels := self._labels():
            self.fields["job"] = Field(labels[0])
            self.assumptions.append(
                f"The job's name was taken to be {labels[0]!r}. If it is not, give --field key=NAME"
            )
        elif self._columns.keys() - {"", *(field.name for field in self.fields.values())}:
            self.assumptions.append(
                "No field is known to say what was asked for, so all requests look alike. "
                "If one does, give --field path=NAME or --field key=NAME"
            )

    def _narrow(self, field: Field) -> None:
        """Lines without this field have no more say."""
        self._sample = [record for record in self._sample if field.name in record]
        self._columns = _columns(self._sample, self._columns)

    def _labels(self) -> list[str]:
        most = max(map(len, self._columns.values()))
        names = self._holding(_is_name, self._named("label"))
        return [n for n in names if "." not in n and 10 * len(self._columns[n]) > most]

    def _named(self, role: str) -> list[str]:
        return named_like(role, self._columns)

    def _guess(self, role: str, test: Callable[[str], object]) -> bool:
        if names := self._holding(test, self._named(role)):
            # Of names that are as likely, one that gives its unit needs no further guess.
            best = self._commonest(names)
            if role == "service" and not unit_in(best):
                best = self._commonest(
                    [*(n for n in names if n.startswith(best) and unit_in(n)), best]
                )
            self.fields[role] = Field(best)
            self._guessed.add(role)
        return bool(names)

    def _commonest(self, names: Sequence[str]) -> str:
        """The first that is not rare beside the others, so that an odd line decides nothing."""
        most = max(len(self._columns[name]) for name in names)
        return next(name for name in names if 2 * len(self._columns[name]) >= most)

    def _holding(self, test: Callable[[str], object], names: Iterable[str]) -> list[str]:
        return [name for name in names if self._mostly(name, test)]

    def _mostly(self, name: str, test: Callable[[str], object]) -> bool:
        values = self._columns[name]
        tried = values[:: len(values) // _TRIED + 1]
        return 2 * sum(bool(test(text)) for text in tried) > len(tried)

    def _timings(self, name: str) -> units.Timings:
        """The lines whose duration is a bare number."""
        clock = self.fields.get("arrival") or self.fields["end"]
        stamps = Stamps(clock.unit, sample=self._columns[clock.name])
        times, values = [], []
        for record in self._sample:
            try:
                time, value = stamps.read(record[clock.name]), float(record[name])
            except (KeyError, ValueError, Skip):
                continue
            if 0 <= value < 1e18 and math.isfinite(time):
                times.append(time)
                values.append(value)
        return units.Timings(times, values)


def _columns(sample: Iterable[Record], names: Iterable[str]) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {name: [] for name in names}
    for record in sample:
        for name, text in record.items():
            values = columns.setdefault(name, [])
            if text not in ("", "-"):
                values.append(text)
    return columns


def _is_name(text: str) -> bool:
    return not text.isdigit() and not _is_method(text)


def _is_stamp(text: str) -> bool:
    return bool(_EPOCH.fullmatch(text)) or is_time(text)


def _is_duration(text: str) -> bool:
    try:
        # Ten digits may be a second in nanoseconds. More, or a fraction after them, is a date.
        return service_time(text) >= 0 and not (_EPOCH.fullmatch(text) and len(text) > 10)
    except Skip:
        return False


def _is_method(text: str) -> bool:
    return text.upper() in METHODS


def _is_one_word(text: str) -> bool:
    return " " not in text


def _listed(names: Collection[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in list(names)[:20])
    return shown + (", …" if len(names) > 20 else "")
