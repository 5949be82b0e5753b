"""Labelled tab-separated values, with the labels that ltsv.org recommends."""

import re

from sojourn.replay.logs import nginx
from sojourn.replay.logs.entry import Format
from sojourn.replay.logs.fields import Fields, Layout, record_format
from sojourn.replay.logs.roles import assign

# `size` is the response's, and `reqsize` counts headers too, so neither is a hint.
_SHARED = {**nginx.LAYOUT, "request": "req request", "flow": "remote_addr host"}
_NGINX: Layout = {
    **_SHARED,
    "service": "reqtime:s request_time:s reqtime_microsec:us apptime:s upstream_response_time:s",
}
_APACHE: Layout = {
    **{role: names for role, names in _SHARED.items() if role != "end"},
    "arrival": "time",
    "service": "reqtime_microsec:us reqtime",
}
_ADVICE = r'In nginx, add "\treqtime:$request_time"; in Apache, "\treqtime_microsec:%D".'
_LINE = re.compile(r"[A-Za-z_][\w.-]*+:[^\t]*+(?:\t[A-Za-z_][\w.-]*+:[^\t]*+)++\s*+")


def recognises(line: str) -> bool:
    return _LINE.fullmatch(line.lstrip()) is not None


def configure(sample: list[str], chosen: Fields) -> Format:
    records = [_record(line) for line in sample if recognises(line)]
    # `time` is the start in Apache, which alone counts microseconds, and the end in nginx.
    from_apache = 2 * sum("reqtime_microsec" in record for record in records) > len(records)
    assigned = assign(_APACHE if from_apache else _NGINX, records, chosen, _ADVICE)
    return record_format("LTSV", _record, assigned, records)


def _record(line: str) -> dict[str, str]:
    pairs = (field.partition(":") for field in line.strip().split("\t"))
    return {label.lower(): value.strip() for label, _, value in pairs}
