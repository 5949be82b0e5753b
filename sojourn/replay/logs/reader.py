"""Reads each file in its own format, and merges the files into one trace."""

import os
import re
from collections import Counter, deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice

from sojourn.errors import InputError
from sojourn.replay.logs.columns import Columns
from sojourn.replay.logs.detection import detector
from sojourn.replay.logs.entry import Format, Numbered, Skip, excerpt, printable
from sojourn.replay.logs.fields import Fields, chosen_fields
from sojourn.replay.logs.source import name_of, open_records, size_of
from sojourn.simulation.trace import Trace
from sojourn.text.encoding import MAX_LINE

_SAMPLE = 1000
_LONG_LINE = 4096
_KINDS_OF_SKIP = 100
_QUOTED = re.compile(r"'.*'|[-\d]\S*")
# A spreadsheet's errors, such as #DIV/0! and ####, start like comments and are not.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|#+[,;\t])")


@dataclass(frozen=True)
class SkippedLine:
    file: str
    number: int
    reason: str
    text: str

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}: {self.reason}\n  {self.text}"


@dataclass(frozen=True)
class Log:
    trace: Trace
    skipped: int
    first_skipped: SkippedLine | None
    formats: tuple[str, ...]
    logged_wait: float | None
    """The mean queue wait that the log itself records, in the formats that do."""
    spread: bool
    """Timestamps were whole seconds, and requests were spread within them."""
    states_flows: bool
    """The flows come from a column or a field that names them, not from clients' addresses."""
    routes: int = 0
    """The number of distinct methods and paths, with identifiers merged."""
    assumptions: tuple[str, ...] = ()
    """A sentence for each thing that was guessed, with the flag that changes it."""
    sizes_are_lengths: bool = False
    """The size hints are the bytes of each request's body."""

    @property
    def format(self) -> str:
        """The formats, as one phrase."""
        return "; ".join(self.formats)


def read_trace(
    *paths: str | os.PathLike[str],
    log_format: str | None = None,
    fields: Mapping[str, str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Log:
    """Read logs or traces, in any order and any mix of formats. "-" is standard input.

    `log_format` is an nginx `log_format` or an Apache `LogFormat`. `fields` maps a role, such as
    "service", to a field's name and unit, such as "took:ms". `progress` is given the bytes read
    and their total, which is 0 for a pipe.

    Raises InputError, with the cause, if a file cannot be read or holds no timed requests.
    """
    # `access.log access.log*` names a file twice, which would double the load.
    files = list({os.path.realpath(path): os.fspath(path) for path in paths}.values())
    reading = _Reading(log_format, chosen_fields(fields or {}))
    done, total = 0, sum(map(size_of, files))

    def advance(size: int) -> None:
        nonlocal done
        done += size
        if progress:
            progress(done, total)

    for path in files:
        try:
            reading.read(path, advance)
        except MemoryError:
            raise InputError(
                f"{name_of(path)} is too large for the memory; replay a part"
            ) from None
    return reading.finish(", ".join(map(name_of, files)))


def _sample(lines: Numbered) -> list[tuple[int, str]]:
    """Fewer lines if they are long, since each is kept with all of its fields."""
    sample, room = [], _SAMPLE * _LONG_LINE
    for item in islice(lines, _SAMPLE):
        sample.append(item)
        if (room := room - len(item[1])) < 0:
            break
    return sample


class _Reading:
    def __init__(self, log_format: str | None, chosen: Fields) -> None:
        self._chosen = chosen
        self._detect = detector(log_format, chosen)
        self._columns = Columns()
        self._formats: dict[str, None] = {}
        self._assumptions: dict[str, None] = {}
        self._states_flows = self._lengths = True
        self._skipped: Counter[str] = Counter()
        self._examples: dict[str, SkippedLine] = {}

    def read(self, path: str, advance: Callable[[int], None]) -> None:
        name = name_of(path)
        with open_records(path, advance) as lines:
            head = _sample(lines)
            if not head:  # a log that has just been rotated
                return
            try:
                format = self._detect([line for _, line in head])
            except InputError as error:
                format = self._format_at_end(lines if size_of(path) else iter(()), name, error)
            else:
                self._add(name, format, chain(head, lines))
                return
        with open_records(path, advance) as lines:
            self._add(name, format, lines)

    def _format_at_end(self, rest: Numbered, name: str, error: InputError) -> Format:
        """A log gains its durations on the day that they are added to its format."""
        last = deque((item for item in rest if len(item[1]) < _LONG_LINE), _SAMPLE)
        if tail := [line for _, line in last]:
            with suppress(InputError):
                return self._detect(tail)
        raise InputError(f"{name}: {error}") from None

    def _add(self, name: str, format: Format, lines: Numbered) -> None:
        parse, add = format.parse, self._columns.add
        for number, line in format.records(lines):
            try:
                if len(line) >= MAX_LINE:
                    raise Skip(f"the line is longer than {MAX_LINE:,} characters")
                if entry := parse(line):
                    add(entry)
            except Skip as skip:
                self._skip(name, number, str(skip), line)
            except InputError as error:
                raise InputError(f"{name}, line {number}: {error}") from None
        self._columns.end_file(format)
        self._formats[format.name] = None
        self._assumptions |= dict.fromkeys(map(printable, format.assumptions))
        self._lengths &= format.sizes_are_lengths
        self._states_flows &= format.states_flows or "flow" in self._chosen

    def _skip(self, name: str, number: int, reason: str, line: str) -> None:
        if _COMMENT.match(line):
            return
        # Reasons that differ only in the value that they quote are of one kind.
        kind = _QUOTED.sub("", reason) if len(self._examples) < _KINDS_OF_SKIP else ""
        self._skipped[kind] += 1
        if kind not in self._examples:
            self._examples[kind] = SkippedLine(name, number, reason, excerpt(line))

    def finish(self, names: str) -> Log:
        columns = self._columns
        if self._skipped and not columns:
            example = self._examples[self._skipped.most_common(1)[0][0]]
            raise InputError(f"no line could be used. A typical one is {example}")
        if not columns:
            raise InputError(f"there are no requests in {names or 'no files'}")
        spread = columns.spread_whole_seconds()
        trace = columns.trace()
        return Log(
            trace=trace,
            skipped=self._skipped.total(),
            first_skipped=next(iter(self._examples.values()), None),
            formats=tuple(self._formats),
            logged_wait=columns.logged_wait(),
            spread=spread,
            states_flows=self._states_flows,
            routes=columns.routes(trace),
            assumptions=tuple(self._assumptions),
            sizes_are_lengths=self._lengths,
        )
