"""The formats that one pattern describes. Its groups are named for the roles that they play."""

import re
from dataclasses import dataclass

from sojourn.replay.logs.entry import Format, Skip, readable
from sojourn.replay.logs.fields import TRACE, Fields, Record, record_format
from sojourn.replay.logs.roles import assign
from sojourn.replay.logs.stamps import first_time


@dataclass(frozen=True)
class Pattern:
    name: str
    unit: str
    line: re.Pattern[str]
    """With no `arrival`, the first time before it on the line marks the end."""
    assumptions: tuple[str, ...] = ()

    def recognises(self, line: str) -> bool:
        return self.line.search(line) is not None

    def configure(self, sample: list[str], chosen: Fields) -> Format:
        layout = {**TRACE, "service": f"service:{self.unit}"}
        records = list(readable(self._split, sample))
        fields, _ = assign(layout, records, chosen, "")
        return record_format(self.name, self._split, (fields, self.assumptions), records)

    def _split(self, line: str) -> Record:
        match = self.line.search(line)
        if not match:
            raise Skip(f"not a request in the format of {self.name}")
        record = match.groupdict("")
        if "arrival" not in record and (time := first_time(line[: match.start("key")])):
            record["end"] = time
        return record


# The three timers are before, at and after the instance. They are -1 if none answered.
ELB = Pattern(
    "AWS classic ELB",
    "s",
    re.compile(
        r"^\s*+(?P<arrival>\d{4}-\d\d-\d\dT[\d:.]++Z) \S++ (?P<flow>\S+):\d++ \S++ "
        r"[-\d.]++ (?:-1|(?P<service>[\d.]++)) [-\d.]++ (?P<status>\S++) \S++ \d++ \d++ "
        r'"(?P<request>[^"]*+)'
    ),
)
# The duration is Total Time, which includes sending the object. Turn-Around Time follows it.
S3 = Pattern(
    "Amazon S3",
    "ms",
    re.compile(
        r"\[(?P<arrival>[^\[\]]{20,32})\] (?P<flow>\S++) \S++ \S++ [A-Z][A-Z\d]++\.[\w.]++ \S++ "
        r'(?:-|"(?P<request>.{0,16384}?)") (?P<status>\d{3}|-) \S++ [-\d]++ [-\d]++ '
        r"(?P<service>[-\d]++)"
    ),
)
UWSGI = Pattern(
    "uWSGI",
    "ms",
    re.compile(
        r"\[pid: \d++\|app: [^\]]{1,64}\] (?P<flow>[^(]{0,64}) \([^)]{0,256}\) \{[^}]{1,64}\} "
        r"\[(?P<arrival>[^\]]{1,64})\] (?P<method>\S++) (?P<path>.{1,16384}?) => generated \d++ "
        r"bytes in (?P<service>\d++ \w++)[^(]*+(?:\(\) )?\(\S*+ (?P<status>\d++)\)"
    ),
)
CELERY = Pattern(
    "Celery",
    "s",
    re.compile(r"Task (?P<key>[^\s\[]++)\[[^\s\]]++\] succeeded in (?P<service>[\d.e-]++)s"),
    ("Celery logs no duration for a task that fails or is retried, so those are left out.",),
)
_JOB = r"(?<!\S)(?P<key>[A-Z][\w:\\]*+)"
_WORKERS = {
    "Sidekiq": rf"{_JOB} JID-\w++ (?:\S++ )??INFO: (?P<status>done|fail): (?P<service>[\d.]++) sec",
    "Active Job": rf"(?P<status>Performed|Error performing) {_JOB} \(Job ID: [^)]{{1,64}}\) "
    r"from \S++ in (?P<service>[\d.]++ms)",
    "Laravel": rf"{_JOB} \.++ (?P<service>[\d.,hms ]{{2,24}}) (?P<status>DONE|FAIL)",
}
WORKERS = tuple(Pattern(name, "s", re.compile(line)) for name, line in _WORKERS.items())
