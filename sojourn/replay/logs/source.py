"""Opens a file or standard input as lines of text, through any compression."""

import bz2
import gzip
import lzma
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import chain, compress, islice, tee
from typing import BinaryIO

from sojourn.errors import InputError
from sojourn.replay.logs import documents
from sojourn.replay.logs.entry import Numbered
from sojourn.text import encoding

STDIN = "-"

_COMPRESSED: tuple[tuple[bytes, Callable[[BinaryIO], encoding.Readable]], ...] = (
    (b"\x1f\x8b", gzip.open),
    (b"BZh91AY", bz2.open),
    (b"\xfd7zXZ\x00", lzma.open),
)


def name_of(path: str) -> str:
    return "standard input" if path == STDIN else path


def size_of(path: str) -> int:
    """Bytes, or 0 where that is not known."""
    return os.path.getsize(path) if path != STDIN and os.path.isfile(path) else 0


@contextmanager
def open_lines(path: str, advance: Callable[[int], None]) -> Iterator[Iterator[str]]:
    """`advance` is told of each block of bytes that is taken from the file."""
    with _open_text(path, advance) as blocks:
        yield encoding.split(blocks)


@contextmanager
def open_records(path: str, advance: Callable[[int], None]) -> Iterator[Numbered]:
    """The lines that are not blank, or a JSON document's objects, each with its line's number."""
    with _open_text(path, advance) as blocks:
        head = list(islice(blocks, documents.BLOCKS))
        key = documents.list_in(text := "".join(head))
        if key is None:
            lines, same = tee(encoding.split(chain(head, blocks)))
            yield compress(enumerate(lines, 1), map(str.strip, same))
        else:
            yield documents.objects(text, key, blocks, name_of(path))


@contextmanager
def _open_text(path: str, advance: Callable[[int], None]) -> Iterator[Iterator[str]]:
    name = name_of(path)
    try:
        with _open(path) as raw:
            head, stream = encoding.peek(_Counted(raw, advance), 8)
            opener = next((o for magic, o in _COMPRESSED if head.startswith(magic)), None)
            yield encoding.blocks(opener(stream) if opener else stream, name)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"{name}: the compressed data is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None


def _open(path: str) -> AbstractContextManager[BinaryIO]:
    return nullcontext(sys.stdin.buffer) if path == STDIN else open(path, "rb")


class _Counted:
    def __init__(self, stream: BinaryIO, advance: Callable[[int], None]) -> None:
        self._stream = stream
        self._advance = advance

    def read(self, size: int, /) -> bytes:
        data = self._stream.read(size)
        self._advance(len(data))
        return data
