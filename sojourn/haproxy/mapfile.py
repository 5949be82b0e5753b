"""The map on disk, which HAProxy reads when it starts or reloads."""

import os
import re
from pathlib import Path

from sojourn.errors import InputError
from sojourn.haproxy.rules import Rules
from sojourn.system.drafts import replacing

VERSION = 1
_HEADER = f"""\
# sojourn map, version {VERSION}
# Written by sojourn, which replaces any edits. The first line to match METHOD,LENGTH,PATH?QUERY
# gives the milliseconds by which a request yields to others in the queue.
"""
_VERSION = re.compile(rb"# sojourn map, version (\d+)")
_READ = 1 << 16


def check(path: Path) -> None:
    """Raises InputError unless the file is ours to replace: missing, empty, or one we wrote."""
    try:
        with path.open("rb") as file:
            start = file.read(_READ)
    except FileNotFoundError:
        if not path.absolute().parent.is_dir():
            raise InputError(f"there is no folder {path.parent} for the map; create it") from None
        return
    except OSError as error:
        raise InputError(f"cannot read the map {path}: {error.strerror}") from None
    if version := _VERSION.search(start):
        if int(version[1]) > VERSION:
            raise InputError(
                f"{path} is a map of version {int(version[1])}, and this sojourn writes version "
                f"{VERSION}; upgrade sojourn, or delete the file and use --print-config again"
            )
    elif any(line.strip()[:1] not in b"#" for line in start.splitlines()):
        raise InputError(f"{path} was not written by sojourn, which would replace it; name another")


def write(path: Path, rules: Rules) -> None:
    """Raises InputError if it cannot."""
    text = _HEADER + "".join(f"{rule}\n" for rule in rules)
    try:
        try:
            with replacing(path) as file:  # so that a reload never reads half a map
                file.write(text)
        except OSError:  # the folder may be closed to us, or the file mounted by itself
            if not path.exists():
                raise
            _overwrite(path, text)
    except OSError as error:
        raise InputError(f"cannot write the map {path}: {error.strerror}") from None


def _overwrite(path: Path, text: str) -> None:
    """Take the space first, since half a rule on a full disk would keep HAProxy from starting."""
    with path.open("r+b", buffering=0) as file:
        file.write(b"\n" * max(len(text) - file.seek(0, os.SEEK_END), 0))
        if file.tell() < len(text):
            raise OSError(0, "the disk is full")
        file.seek(0)
        file.write(text.encode("ascii"))
        file.truncate()
