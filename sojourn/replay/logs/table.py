"""The CSV trace format, as programs write it and as spreadsheets save it again."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from statistics import mode

from sojourn.errors import InputError
from sojourn.replay.logs.entry import Format, Numbered, Skip, readable
from sojourn.replay.logs.fields import TRACE, Field, Fields, Layout, Record, dated, record_format
from sojourn.replay.logs.layouts import TABLES
from sojourn.replay.logs.names import times_something
from sojourn.replay.logs.numbers import unit_named
from sojourn.replay.logs.roles import assign
from sojourn.text.numbers import decimal_marks

_DELIMITERS = ",;\t|"
_TITLE_LINES = 50
_LINES_IN_A_CELL = 20
_ADVICE = "A trace has the columns `arrival` and `service`, in seconds."
_BRACKETED = re.compile(r"(.+?) *[(\[](.*)[)\]]")
_DAY_NUMBER = re.compile(r"[45]\d{4}([.,]\d+)?")
_HEADING = re.compile(r"(?:[^\W\d]|[@#(\[])[^=\"{]{0,60}|")
_NUMERIC = re.compile(r"[-+]?[\d.,]+")


@dataclass(frozen=True)
class _Header:
    line: str
    delimiter: str
    names: list[str]
    units: dict[str, str]
    """The unit that a heading gives its column, as in `service (ms)`."""


def detect(sample: list[str], chosen: Fields) -> Format | None:
    """The format, if a header names the times."""
    wanted = {chosen[role].name if role in chosen else role for role in ("arrival", "end")}
    wanted.add(chosen["service"].name if "service" in chosen else "service")
    for index, line in enumerate(sample[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            header = _header(line, delimiter, chosen)
            if len(wanted.intersection(header.names)) >= 2 or _names_times(header):
                return _configure(header, sample[:index], sample[index + 1 :], chosen)
    return None


def _names_times(header: _Header) -> bool:
    """Whether it has a time and a duration under other names, as `timestamp,url,latency` has."""
    if len(header.names) < 2 or not all(map(_HEADING.fullmatch, header.names)):
        return False
    return times_something(header.names) or bool(_known(header))


def _known(header: _Header) -> Layout | None:
    return next((k.layout for k in TABLES if k.wrote(dict.fromkeys(header.names, ""))), None)


def explain_header(sample: list[str], chosen: Fields) -> None:
    """Raise the error that fits a table whose header does not name the times, if this is one."""
    for rows in _tables(sample):
        header = rows[0]
        if all(map(_HEADING.fullmatch, header.names)) and any(map(_has_number, rows[1:])):
            records = [dict(zip(header.names, row.names, strict=True)) for row in rows[1:]]
            assign(TRACE, records, chosen, _ADVICE, header.names)


def explain_no_header(sample: list[str]) -> None:
    """Raise the error that fits a table of bare values, if this is one."""
    for rows in _tables(sample):
        if all(map(_has_number, rows)) and all(len(c.split()) < 4 for c in rows[0].names):
            raise InputError(
                "this table has no header; add one, such as arrival,service,key, "
                "or give the --log-format that wrote it"
            )


def _tables(sample: list[str]) -> Iterator[list[_Header]]:
    """For each delimiter that cuts most lines into the same number of cells, those lines."""
    for delimiter in _DELIMITERS:
        rows = [_header(line, delimiter, {}) for line in sample[:_TITLE_LINES]]
        width = mode(len(row.names) for row in rows)
        rows = [row for row in rows if len(row.names) == width and any(row.names[1:])]
        if 2 * len(rows) > len(sample[:_TITLE_LINES]):
            yield rows


def _has_number(row: _Header) -> bool:
    return any(map(_NUMERIC.fullmatch, row.names))


def _header(line: str, delimiter: str, chosen: Fields) -> _Header:
    try:
        cells = _split(line.lstrip("# "), delimiter)
    except Skip:
        cells = []
    own = {field.name for field in chosen.values()}
    names, units = [], {}
    for cell in cells:
        name = cell.lower()
        if name not in own:
            name, unit = _role_and_unit(name)
            if unit:
                units[name] = unit
        names.append(name)
    return _Header(line, delimiter, names, units)


def _role_and_unit(heading: str) -> tuple[str, str | None]:
    """Reads `Service time (ms)` and `service_ms` as `service`, in `ms`."""
    bracketed = _BRACKETED.fullmatch(heading) if len(heading) < 80 else None
    unit = bracketed[2] if bracketed else None
    role, *rest = re.split(r"[\s_-]+", (bracketed[1] if bracketed else heading).rstrip(":*"))
    if rest and unit_named(rest[-1]):
        unit = rest.pop()
    timed = role in ("arrival", "service", "end")
    if role in TRACE and (not rest or (timed and rest == ["time"])):
        return role, unit if timed else None
    return heading, None


def _configure(header: _Header, title: list[str], rows: list[str], chosen: Fields) -> Format:
    not_data = {*title, header.line}
    if rows and (units := _units_row(rows[0], header)):
        header = replace(header, units=header.units | units)
        not_data.add(rows[0])
    width, delimiter = len(header.names), header.delimiter

    def record(line: str) -> Record | None:
        cells = [] if line in not_data else _split(line, delimiter)
        if not any(cells):
            return None
        if cells[0].lower() in ("total", "totals", "grand total") and not all(cells):
            raise Skip("a row of totals")
        if any(cells[width:]):
            raise Skip(
                f"the row has {len(cells)} cells and the header {width}; "
                f"put quotes around a value that holds {delimiter!r}"
            )
        return dated(dict(zip(header.names, cells, strict=False)))

    sample = list(readable(record, rows))
    layout = _known(header) or TRACE
    fields, assumptions = assign(layout, sample, _with_units(chosen, header), _ADVICE, header.names)
    fields = _with_units(fields, header)
    _refuse_day_numbers(sample, fields.get("arrival") or fields["end"])
    decimal = _decimal(sample, fields, delimiter)
    format = record_format("CSV", record, (fields, assumptions), sample, decimal)
    return replace(format, exact=True, records=lambda lines: _join_quoted(lines, header))


def _units_row(line: str, header: _Header) -> dict[str, str]:
    """The units in a second row of headings, such as `s,ms,`."""
    if any(map(str.isdigit, line)) or not _width(line, header):
        return {}
    cells = (cell.strip("()[]") for cell in _split(line, header.delimiter))
    pairs = zip(header.names, cells, strict=False)
    return {name: cell for name, cell in pairs if unit_named(cell)}


def _refuse_day_numbers(sample: list[Record], time: Field) -> None:
    """A spreadsheet's dates, shown as numbers, count days and would pass for seconds."""
    cells = [text for record in sample if (text := record.get(time.name))]
    if time.unit or not cells or not all(map(_DAY_NUMBER.fullmatch, cells)):
        return
    days = [int(text[:5]) for text in cells]
    if max(days) - min(days) < 32 and max(map(len, cells)) >= len("46012.50001"):
        raise InputError(
            f"{cells[0]} could be seconds, or a spreadsheet's date, which counts days; "
            f"head the column '{time.name} (s)' or '{time.name} (days)'"
        )


def _with_units(fields: Fields, header: _Header) -> Fields:
    result = {}
    for role, field in fields.items():
        if header.names.count(field.name) > 1:
            raise InputError(f"two columns are named {field.name!r}; rename one")
        written = header.units.get(field.name)
        unit = field.unit or (unit_named(written) if written else None)
        if written and not unit and written != "utc":
            raise InputError(f"the column {field.name!r} is in {written!r}; use s, ms, us or ns")
        result[role] = replace(field, unit=unit)
    return result


def _decimal(sample: list[Record], fields: Fields, delimiter: str) -> str:
    names = [fields[role].name for role in ("arrival", "end", "service") if role in fields]
    cells = [record.get(name, "") for record in sample for name in names]
    numbers = list(filter(_NUMERIC.fullmatch, cells))
    marks = decimal_marks(numbers)
    if marks:
        return "," if marks == {","} else "."
    doubtful = next((text for text in numbers if "," in text), None)
    if doubtful and delimiter != ";":
        raise InputError(
            f"the comma in {doubtful!r} could mark decimals or thousands; "
            "write numbers with a decimal point and no grouping"
        )
    return "," if doubtful else "."


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        # The line break shows a quote left open: it lands inside the last cell.
        cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise Skip(f"not a CSV row: {error}") from None
    if cells[-1].endswith("\n"):
        raise Skip("a quote is not closed")
    return [cell.strip() for cell in cells]


def _join_quoted(lines: Numbered, header: _Header) -> Numbered:
    """Join the lines of a cell that holds line breaks. A stray quote costs its own row only."""
    ahead: deque[tuple[int, str]] = deque()
    while item := (ahead.popleft() if ahead else next(lines, None)):
        number, line = item
        if '"' in line and line.count('"') % 2 and _width(line, header) == 0:
            ahead.extend(islice(lines, _LINES_IN_A_CELL - len(ahead)))
            rest = [text for _, text in ahead]
            count = next((i + 1 for i, text in enumerate(rest) if text.count('"') % 2), 0)
            joined = "\n".join([line, *rest[:count]])
            if count and _width(joined, header) == len(header.names):
                line = joined
                for _ in range(count):
                    ahead.popleft()
        yield number, line


def _width(line: str, header: _Header) -> int:
    try:
        return len(_split(line, header.delimiter))
    except Skip:
        return 0
