"""Turns a JSON document into one object a line: an array at any depth, or indented objects.

It is read an object at a time, since a browser's export can be larger than memory.
"""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from sojourn.errors import InputError
from sojourn.replay.logs.entry import Numbered
from sojourn.replay.logs.jsonlines import AS_TEXT, flatten, mend_escapes, single
from sojourn.replay.logs.names import times_something
from sojourn.text.encoding import MAX_LINE

BLOCKS = 16
"""`list_in` needs this many blocks of text, since a HAR file lists its pages first."""

# An object is parsed whole, and each of its values takes up to a hundred bytes.
_LARGEST_OBJECT = 1 << 26
_MOST_VALUES = 1 << 22
_LONGEST_TEXT = 16_000
_DEPTH = 6
_LISTS_TRIED = 50
_LINES = re.compile(r"\}[ \t]*+\n\s*+\{[ \t]*+\"")
_ARRAY = re.compile(r'\s*+\[[\s\[]*+(?=\{\s*+")')
_LIST = re.compile(r'"(\w{1,64}+)"\s*+:\s*+\[\s*+(?=[{\]])')
_WRAPPERS = ("entries", "events", "records", "hits", "spans")
_INDENTED = re.compile(r"\s*+(?=\{[ \t]*+\n)")
_BETWEEN = re.compile(r"[\s,]*+")
_REMARKS = re.compile(r"(?:\s*+(?:#|//|```).*+)*+")
_BETWEEN_ARRAYS = re.compile(rf"{_REMARKS.pattern}[\s,\[\]]*+")


def list_in(head: str) -> str | None:
    """The name of the lists that hold the records, in a file that begins so.

    It is "" if they stand at the top, and None if the file is not such a document.
    """
    head = _REMARKS.sub("", head, count=1)
    array = _ARRAY.match(head)
    if not array and not head.lstrip().startswith("{"):
        return None
    top = "" if array or _INDENTED.match(head) else None
    first, end = _fields_at(head, head.index("{"))
    several = bool(array or (end and head[end:].strip()))
    if several and times_something(first):
        return top
    lists = list(islice(_LIST.finditer(head), _LISTS_TRIED))
    timed = (match[1] for match in lists if times_something(_fields_at(head, match.end())[0]))
    usual = (match[1] for match in _LIST.finditer(head) if match[1] in _WRAPPERS)
    lines = not array and _LINES.search(head)
    name = next(timed, None) or (None if several or lines else next(usual, None))
    # One odd line does not make a log a document.
    odd = lines and 2 * head.count(f'"{name}"') < head.count("\n{")
    return name if name and not odd else top


def _fields_at(text: str, start: int) -> tuple[dict[str, str], int]:
    """Those of the object that starts there, and where it ends. None and 0 if it is not whole."""
    record: dict[str, str] = {}
    try:
        value, end = AS_TEXT.raw_decode(text, start)
    except (ValueError, RecursionError):
        return record, 0
    flatten({k: v for k, v in value.items() if type(v) is not list}, None, "", record)
    if "starteddatetime" in record and "time" in record:  # HAR
        record["duration"] = record["time"]
    return record, end


def objects(text: str, key: str, more: Iterator[str], name: str) -> Numbered:
    """Each object in every list named `key`, with the number of its first line.

    A damaged one is passed on as it is.
    """
    opening = re.compile(rf'"{key}"\s*+:\s*+\[')
    between = _BETWEEN if key else _BETWEEN_ARRAYS
    number, start, counted, ended, inside = 1, 0, 0, False, not key
    while True:
        if not inside:
            if match := opening.search(text, start):
                start, inside = match.end(), True
            elif added := next(more, ""):
                start = max(start, len(text) - _LONGEST_TEXT)
                number += text.count("\n", counted, start)
                text, start, counted = text[start:] + added, 0, 0
                continue
            else:
                return
        start += len(between.match(text, start)[0])  # type: ignore[index]
        number, counted = number + text.count("\n", counted, start), start
        if ended and start == len(text):
            return
        if text.startswith("]", start):
            inside = False
            continue
        try:
            value, start = AS_TEXT.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            margin = text[text.rfind("\n", 0, start) + 1 : start][-_LONGEST_TEXT:]
            following = -1 if margin.strip() else text.find(f"\n{margin}{{", start)
            if "escape" in str(error) and (mended := mend_escapes(text[start:])) != text[start:]:
                text = text[:start] + mended
            elif following >= 0:
                yield number, " ".join(text[start:following][:_LONGEST_TEXT].split())
                start = following
            elif ended:
                yield from _damaged(text[start:], number, name)
                return
            else:  # twice as much each time, so that a large object is not parsed over and over
                kept, held = f"\n{margin}" if not margin.strip() else "[", len(text) - start
                added = _take(more, min(held, _LARGEST_OBJECT - held) + 1)
                values = sum(text.count(mark, start) + added.count(mark) for mark in ",[{\\")
                if held >= _LARGEST_OBJECT or values > _MOST_VALUES:
                    raise InputError(
                        f"{name}, line {number}: the JSON here does not end, or one record has "
                        "millions of values or tens of megabytes"
                    ) from None
                text, ended = kept + text[start:] + added, not added
                start = counted = len(kept)
        else:
            yield number, json.dumps(_pruned(value, _DEPTH), ensure_ascii=False)[:MAX_LINE]


def _damaged(rest: str, number: int, name: str) -> Numbered:
    """A file that was cut short loses its last object. Damage before that hides the rest."""
    try:
        AS_TEXT.raw_decode(rest)
    except json.JSONDecodeError as error:
        if not error.msg.startswith("Unterminated") and "}" in rest[error.pos :]:
            line = number + error.lineno - 1
            raise InputError(f"{name}, line {line}: the JSON is damaged: {error.msg}") from None
    except RecursionError:
        pass
    yield number, " ".join(rest[:_LONGEST_TEXT].split())


def _take(blocks: Iterator[str], size: int) -> str:
    taken = []
    while size > 0 and (block := next(blocks, "")):
        taken.append(block)
        size -= len(block)
    return "".join(taken)


def _pruned(value: Any, depth: int) -> Any:
    """Without what no reader looks at, such as most of a response's body."""
    if isinstance(value, dict):
        return {key: _pruned(item, depth - 1) for key, item in value.items()} if depth else {}
    if isinstance(value, list):
        return _pruned(single(value), depth - 1) if depth else []
    return value[:_LONGEST_TEXT] if isinstance(value, str) else value
