"""Reads lines that name their own fields, whatever the syntax."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sojourn.replay.logs import layouts
from sojourn.replay.logs.entry import LONGEST_KEY, Format, Skip, readable
from sojourn.replay.logs.fields import TRACE, Fields, Record, RecordReader, dated, record_format
from sojourn.replay.logs.names import named_like
from sojourn.replay.logs.roles import assign
from sojourn.replay.logs.selection import Selection, select

Splitter = Callable[[str, frozenset[str] | None], Record]
"""Gives a line's fields: all, or at least those that are named. Raises Skip."""

_ADVICE = "Have the server log each request's duration; in nginx, that is $request_time."
# Requests that have begun and not ended. Beyond this many, the oldest lose their paths.
_MOST_BEGUN = 50_000
_RAREST = 20


def keyed_format(syntax: str, split: Splitter, sample: list[str], chosen: Fields) -> Format:
    records = list(readable(lambda line: split(line, None), sample))
    if (joined := list(map(dated, records))) != records:
        split, records = partial(_split_dated, split), joined
    known = layouts.writer_of(records)
    ids = known.ids if any(known.ids and known.ids[-1] in record for record in records) else ()
    if ids:
        records = list(filter(None, map(_Halves(ids, known.wrote).join, records)))
    # An application's other lines have fields of the same names, and no say in what they mean.
    selection = Selection() if "only" in chosen else select(records)
    records = list(filter(selection.keeps, records))
    requests = records if chosen else _requests(list(filter(known.wrote, records)) or records)
    fields, assumptions = assign(known.layout, requests, chosen, _ADVICE)
    reader = RecordReader(fields, requests)
    asked = [f for role, f in fields.items() if role in ("key", "request", "path", "job")]
    marks = {name for field in asked for name in (field.name, *field.spares)}
    status = fields["status"].name if "status" in fields else ""
    wanted = frozenset((*reader.names, *ids, selection.kind, selection.parent))
    join = _Halves(ids, reader.is_timed).join
    mixed, spans = bool(marks) and known.layout is not TRACE, selection != Selection()

    def request(line: str) -> Record | None:
        record = join(split(line, wanted)) if ids else split(line, wanted)
        if record is not None:
            if spans and not selection.keeps(record):
                raise Skip("a part of a request or an outgoing call, and not a request")
            if mixed and marks.isdisjoint(record) and not record.get(status, "").isdigit():
                raise Skip(f"not a request, as it has no {asked[0].name!r} and no HTTP status")
        return record

    assigned = fields, (*selection.assumptions, *assumptions)
    format = record_format(known.name.format(syntax), request, assigned, requests)
    return replace(format, exact=known.layout is TRACE)


def _split_dated(split: Splitter, line: str, wanted: frozenset[str] | None) -> Record:
    return dated(split(line, wanted and wanted | {"date"}))


def _requests(records: list[Record]) -> list[Record]:
    """Those that have a status, unless hardly any do."""
    statuses = named_like("status", {name for record in records for name in record})
    answered = [record for record in records if not record.keys().isdisjoint(statuses)]
    timers = named_like("service", {name for record in answered for name in record} - {"time"})
    return answered if timers and _RAREST * len(answered) >= len(records) else records


class _Halves:
    """Joins the line that says what was asked for to the one that says how long it took."""

    def __init__(self, ids: tuple[str, ...], ends: Callable[[Record], bool]) -> None:
        self._ids = ids
        self._ends = ends
        self._begun: dict[tuple[str, ...], Record] = {}

    def join(self, record: Record) -> Record | None:
        request = tuple(record.get(name, "")[:LONGEST_KEY] for name in self._ids)
        if self._ends(record):
            return {**self._begun.pop(request, {}), **record}
        if not request[-1] or request in self._begun:
            return record
        if len(self._begun) >= _MOST_BEGUN:
            del self._begun[next(iter(self._begun))]
        self._begun[request] = {name: text[:LONGEST_KEY] for name, text in record.items()}
        return None
