"""`name=value` pairs, after any prefix: Heroku's router, lograge and Go's loggers."""

import re

from sojourn.replay.logs.entry import Format, Skip
from sojourn.replay.logs.fields import Fields, Record
from sojourn.replay.logs.keyed import keyed_format
from sojourn.replay.logs.names import PREFIX
from sojourn.replay.logs.stamps import first_time

# Ruby writes a time with spaces in it, and lograge puts no quotes around that.
_BARE = r"\d{4}-\d\d-\d\d \d\d:[\d:.]++(?: [-+]\d{4}| UTC)?|\S*+"
_PAIR = re.compile(rf'(?<!\S)([A-Za-z_@][\w.@-]*+)=(?:"((?:[^"\\]++|\\.)*+)"|({_BARE}))')
_FEWEST_PAIRS = 2


def recognises(line: str) -> bool:
    return not line.lstrip().startswith("{") and len(_PAIR.findall(line)) >= _FEWEST_PAIRS


def configure(sample: list[str], chosen: Fields) -> Format:
    return keyed_format("logfmt", _split, sample, chosen)


class Heroku:
    """The router's lines, which an app's own requests and pairs must not outvote."""

    configure = staticmethod(configure)

    @staticmethod
    def recognises(line: str) -> bool:
        return " dyno=" in line and " service=" in line and recognises(line)


def _split(line: str, wanted: frozenset[str] | None) -> Record:
    first = _PAIR.search(line)
    if not first:
        raise Skip("the line has no name=value pairs")
    pairs = _PAIR.findall(line, first.start())
    record = {name.lower(): quoted or bare.rstrip(",;") for name, quoted, bare in pairs}
    if (wanted is None or PREFIX in wanted) and (time := first_time(line[: first.start()])):
        record[PREFIX] = time
    if line.endswith(("INFO: done", "INFO: fail")):  # Sidekiq
        record.setdefault("status", line[-4:])
    return record
