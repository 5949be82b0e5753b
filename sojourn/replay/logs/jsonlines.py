"""One JSON object a line, after any prefix. `layouts` says whose fields mean what."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, cast

from sojourn.replay.logs import sidecar
from sojourn.replay.logs.entry import Entry, Format, Skip, readable
from sojourn.replay.logs.fields import Fields, Record
from sojourn.replay.logs.keyed import keyed_format
from sojourn.replay.logs.names import PREFIX
from sojourn.replay.logs.stamps import first_time

# Numbers stay text, as in every other format: 19 digits of nanoseconds would not survive a float.
AS_TEXT = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_TYPED = json.JSONDecoder(strict=False)
_DEPTH = 4
_LONGEST_NAME = 200
_PROTOBUF_TIME = {"seconds", "nanos"}
_ESCAPE = re.compile(r'\\(?:(["\\/bfnrt]|u[0-9a-fA-F]{4})|(?=.))')
# nginx writes a variable that has no quotes around it as nothing, as -, or as 000.
# A format that was written by hand may also end in a comma.
_STRING_OR_BARE = re.compile(
    r'("(?:[^"\\]++|\\.)*+"?)|(?<=:)\s*+(?:-|0\d++|)\s*+(?=[,}])|(,)(?=\s*+})'
)


def recognises(line: str) -> bool:
    try:
        return bool(load(line))
    except Skip:
        return False


def configure(sample: list[str], chosen: Fields) -> Format:
    objects = list(readable(load, sample))
    if not chosen and 2 * sum("sojourn" in values for values in objects) >= len(objects):
        own = Format("sojourn", _parse_sidecar, logs_waits=True, states_flows=True, exact=True)
        return replace(own, sizes_are_lengths=False)
    bare = 2 * sum(line.lstrip().startswith("{") for line in sample) > len(objects)
    return keyed_format("JSON" if bare else "console", split, sample, chosen)


def _parse_sidecar(line: str) -> Entry:
    return sidecar.read(load(line, _TYPED))


def split(line: str, wanted: frozenset[str] | None = None) -> Record:
    record: dict[str, str] = {}
    flatten(load(line), wanted and _with_parents(wanted), "", record)
    prefixed = line[:1] != "{" and (wanted is None or PREFIX in wanted)
    if prefixed and (time := first_time(line[: line.index("{")])):
        record[PREFIX] = time
    return record


def load(line: str, decoder: json.JSONDecoder = AS_TEXT) -> dict[str, Any]:
    """The object that ends the line. Raises Skip."""
    try:
        try:
            value, end = decoder.raw_decode(line, line.index("{"))
        except json.JSONDecodeError:
            line = _STRING_OR_BARE.sub(
                lambda m: m[1] or ("" if m[2] else "null"), mend_escapes(line)
            )
            value, end = decoder.raw_decode(line, line.index("{"))
    except (ValueError, RecursionError):
        raise Skip("not a JSON object") from None
    if line[end:].strip(" \t,"):
        raise Skip("there is more on the line than one JSON object")
    return cast("dict[str, Any]", value)


def mend_escapes(text: str) -> str:
    """Keep as text the escapes that JSON lacks: `\\xNN`, from nginx or for a stray byte."""
    return _ESCAPE.sub(lambda match: match[0] if match[1] else "\\\\", text)


def single(items: list[Any]) -> Any:
    """A span's attributes as a mapping. Any other list, such as a header, gives its first item."""
    if not items or not all(type(item) is dict and "key" in item for item in items):
        return items[0] if items else None
    pairs = ((str(item["key"]), item.get("value")) for item in items)
    # OTLP wraps each value in its type, as in {"intValue": "200"}.
    return {key: next(iter(v.values()), None) if type(v) is dict else v for key, v in pairs}


@lru_cache(maxsize=16)
def _with_parents(names: frozenset[str]) -> frozenset[str]:
    return frozenset(name.rsplit(".", cut)[0] for name in names for cut in range(_DEPTH + 1))


def flatten(
    values: Mapping[str, Any], wanted: frozenset[str] | None, prefix: str, record: dict[str, str]
) -> None:
    """Nested keys are joined with dots."""
    for key, value in values.items():
        name = prefix + key.lower()
        if name in wanted if wanted else len(name) <= _LONGEST_NAME:
            item = single(value) if type(value) is list else value
            if type(item) is not dict:
                record[name] = item.strip() if type(item) is str else ""
            elif item and item.keys() <= _PROTOBUF_TIME:
                record[name] = f"{item.get('seconds', 0)}.{item.get('nanos', 0)!s:0>9}"
            elif prefix.count(".") < _DEPTH:
                flatten(item, wanted, f"{name}.", record)
