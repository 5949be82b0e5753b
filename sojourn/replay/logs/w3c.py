"""The W3C extended format, of IIS, CloudFront and others. Its times mark the end of a request.

A `#Fields` line names the columns, and may change them part-way through a file.
"""

import re

from sojourn.replay.logs.entry import Format, Skip, readable
from sojourn.replay.logs.fields import Fields, Layout, Record, record_format
from sojourn.replay.logs.roles import assign

_LAYOUT: Layout = {
    "end": "time timestamp",
    "method": "cs-method",
    "path": "cs-uri-stem cs-uri cs-uri-path",
    "query": "cs-uri-query",
    "status": "sc-status",
    "flow": "c-ip",
}
# What a header says of its writer, and the unit of its `time-taken`. The standard's is seconds.
_WRITERS = (
    (re.compile("x-edge-"), "CloudFront", "s"),
    (re.compile("Microsoft|sc-win32-status|sc-substatus|s-sitename"), "IIS", "ms"),
    (re.compile(""), "W3C extended", "s|ms|us"),
)
_ADVICE = "Add time-taken to the fields that are logged."
_WIDEST = 256
_FIELDS = re.compile(r"\s*#\s*fields:(.*)", re.IGNORECASE)
_DATE = re.compile(r"\s*#(?:start-)?date: *(\S+)", re.IGNORECASE)
_CELL = re.compile(r""""((?:[^"]++|"")*+)"(?!\S)|'([^']*+)'(?!\S)|(\S++)""")


def detect(sample: list[str], chosen: Fields) -> Format | None:
    if not any(map(_FIELDS.match, sample)):
        return None
    header = " ".join(line for line in sample if line.lstrip().startswith("#"))
    name, unit = next((name, unit) for mark, name, unit in _WRITERS if mark.search(header))
    trial = _Rows()
    records = list(readable(trial.split, sample))
    layout = {**_LAYOUT, "service": f"time-taken:{unit}"}
    assigned = assign(layout, records, chosen, _ADVICE, trial.names)
    return record_format(name, _Rows().split, assigned, records)


class _Rows:
    def __init__(self) -> None:
        self.names: list[str] = []
        self._names_by_width: dict[int, list[str]] = {}
        self._date = ""

    def split(self, line: str) -> Record | None:
        if line.lstrip().startswith("#"):
            if fields := _FIELDS.match(line):
                self.names = fields[1].lower().split()
                self._names_by_width[min(len(self.names), _WIDEST)] = self.names
            elif date := _DATE.match(line):
                self._date = date[1]
            return None
        cells = line.strip().split("\t")
        if len(cells) != len(self.names):
            cells = list(map("".join, _CELL.findall(line)))
        # Files that were joined or sorted may hold lines of an earlier header.
        names = self._names_by_width.get(len(cells), self.names)
        if len(cells) != len(names):
            raise Skip(f"the line has {len(cells)} fields, and #Fields names {len(self.names)}")
        record = {name: cell.strip('" ') for name, cell in zip(names, cells, strict=True)}
        if "time" in record:
            record["time"] = f"{record.get('date', self._date)} {record['time']}"
        return record
