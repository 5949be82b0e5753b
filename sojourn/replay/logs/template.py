"""Reads lines by the template that a server writes them with."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sojourn.replay.logs.entry import Format, Skip, readable
from sojourn.replay.logs.fields import Fields, Layout, Record, record_format
from sojourn.replay.logs.roles import assign


@dataclass(frozen=True)
class Variable:
    name: str
    pattern: str | None = None
    """What it looks like, where the text after it does not show its end."""


def template_format(
    name: str,
    parts: Sequence[str | Variable],
    layout: Layout,
    chosen: Fields,
    advice: str,
    sample: list[str],
) -> Format:
    parts = [part for part in parts if part != ""]
    names = [part.name for part in parts if isinstance(part, Variable)]
    pieces = map(_piece, parts, [*parts[1:], "\n"])
    pattern = re.compile("".join(pieces) + r"(?!\S)")

    def split(line: str) -> Record:
        match = pattern.match(line.lstrip(" "))
        if not match:
            raise Skip("the line does not match --log-format")
        return dict(zip(names, map(str.strip, match.groups()), strict=True))

    records = list(readable(split, sample))
    return record_format(name, split, assign(layout, records, chosen, advice, names), records)


def _piece(part: str | Variable, following: str | Variable) -> str:
    """Every piece is possessive: a line that does not match fails in linear time."""
    if isinstance(part, str):
        return re.escape(part)
    if part.pattern:
        return f"({part.pattern})"
    stop = re.escape(following[0]) if isinstance(following, str) else r"?\s"
    return rf"((?:[^{stop}\\]++|\\.)*+)"


def unescape(text: str) -> str:
    """Undo the escapes of a config file, where tabs and quotes are written with a backslash."""
    return re.sub(r"""\\([tn"'\\])""", lambda m: {"t": "\t", "n": ""}.get(m[1], m[1]), text)
