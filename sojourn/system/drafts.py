"""Replaces a file in one step, so that a reader or a crash finds the old one or the new."""

import glob
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

__all__ = ["discard_drafts", "replacing"]


@contextmanager
def replacing(path: Path, *, private: bool = False, durable: bool = True) -> Iterator[TextIO]:
    """Write a draft beside `path`, which takes its place at the end. Raises OSError.

    A file that exists keeps its owner, any link to it and, unless it is to be `private`, its mode.
    If `durable`, the text is on the disk first. Each writer deletes earlier drafts, so those of
    killed processes never pile up, and of two that write at once, the later wins.
    """
    path = Path(os.path.realpath(path))
    discard_drafts(path)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.draft")
    handle = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666)
    try:
        with open(handle, "w", encoding="ascii") as file:
            with suppress(OSError, AttributeError):  # it is new, or another's, or this is Windows
                old = path.stat()
                os.fchmod(handle, 0o600 if private else stat.S_IMODE(old.st_mode))
                os.fchown(handle, old.st_uid, old.st_gid)
            yield file
            if durable:
                file.flush()
                os.fsync(handle)
        with suppress(FileNotFoundError):  # a later writer has deleted it
            os.replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


def discard_drafts(path: Path) -> None:
    for draft in glob.glob(glob.escape(f"{path.parent}/.{path.name}.") + "????????.draft"):
        with suppress(OSError):
            os.unlink(draft)
