"""A column of strings that takes four bytes a row, plus the text of each distinct one."""

import json
import sys
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import overload

import numpy as np
from numpy.typing import NDArray

from sojourn.replay.logs.entry import LONGEST_KEY
from sojourn.runtime.job import Features

INTERNED = 100_000
"""This many distinct labels are kept as objects. The rest, such as URLs that hold a request ID,
are packed as bytes: an object and its dictionary entry would take several times the room."""

_CHUNK = 4096


class Dictionary:
    """Gives each label a code. Code 0 is no label."""

    def __init__(self, longest: int = LONGEST_KEY) -> None:
        self._longest = longest
        self._codes: dict[str, int] = {}
        self._interned: list[str | None] = [None]
        self._packed = bytearray()
        self._offsets = array("Q", [0])

    def __len__(self) -> int:
        return len(self._interned) + len(self._offsets) - 1

    def __iter__(self) -> Iterator[str]:
        """Every label. One that was packed comes as often as it was seen."""
        yield from filter(None, self._interned)
        for start, end in pairwise(self._offsets):
            yield self._packed[start:end].decode(errors="surrogatepass")

    def codes(self, labels: Iterable[str | None]) -> list[int]:
        known = self._codes.get
        return [known(label) or self._enter(label) if label else 0 for label in labels]

    def _enter(self, label: str) -> int:
        if len(label) > self._longest:
            return self.codes([label[: self._longest]])[0]
        code = len(self._interned)
        if code < INTERNED:
            self._codes[label] = code
            self._interned.append(label)
            return code
        self._packed += label.encode(errors="surrogatepass")
        self._offsets.append(len(self._packed))
        return code + len(self._offsets) - 2

    def label(self, code: int) -> str | None:
        index = code - len(self._interned)
        if index < 0:
            return self._interned[code]
        start, end = self._offsets[index], self._offsets[index + 1]
        return self._packed[start:end].decode(errors="surrogatepass")

    def labels(self, codes: list[int]) -> list[str | None]:
        interned, known = self._interned, len(self._interned)
        return [interned[code] if code < known else self.label(code) for code in codes]

    def checksums(self) -> NDArray[np.uint32]:
        """For each code, a number that depends on the label and not on when it was first seen."""
        texts = ((self.label(code) or "").encode(errors="replace") for code in range(len(self)))
        return np.fromiter(map(zlib.crc32, texts), np.uint32, len(self))


class Labels(Sequence[str | None]):
    def __init__(self, dictionary: Dictionary, codes: NDArray[np.uint32]) -> None:
        self._dictionary = dictionary
        self._codes = codes

    def __len__(self) -> int:
        return len(self._codes)

    @overload
    def __getitem__(self, index: int) -> str | None: ...
    @overload
    def __getitem__(self, index: slice) -> "Labels": ...
    def __getitem__(self, index: int | slice) -> "str | Labels | None":
        if isinstance(index, slice):
            return Labels(self._dictionary, self._codes[index])
        return self._dictionary.label(self._codes.item(index))

    def __iter__(self) -> Iterator[str | None]:
        for start in range(0, len(self), _CHUNK):
            yield from self._dictionary.labels(self._codes[start : start + _CHUNK].tolist())


class FeatureRows:
    """Collects requests' features as JSON, which takes a fraction of a dictionary's room."""

    def __init__(self) -> None:
        self._texts = Dictionary(sys.maxsize)
        self._codes = array("I")

    def extend(self, first: int, rows: Iterable[Features | None]) -> None:
        """Add rows from number `first` on. Any that were left out have no features."""
        self._pad(first)
        texts = (json.dumps(dict(row), separators=(",", ":")) if row else None for row in rows)
        self._codes.extend(self._texts.codes(texts))

    def column(self, order: NDArray[np.intp]) -> "FeatureColumn | None":
        if not self._codes:
            return None
        self._pad(len(order))
        return FeatureColumn(Labels(self._texts, np.frombuffer(self._codes, np.uint32)[order]))

    def _pad(self, rows: int) -> None:
        self._codes.frombytes(bytes(self._codes.itemsize * (rows - len(self._codes))))


class FeatureColumn(Sequence[Features | None]):
    def __init__(self, texts: Labels) -> None:
        self._texts = texts

    def __len__(self) -> int:
        return len(self._texts)

    @overload
    def __getitem__(self, index: int) -> Features | None: ...
    @overload
    def __getitem__(self, index: slice) -> "FeatureColumn": ...
    def __getitem__(self, index: int | slice) -> "Features | FeatureColumn | None":
        if isinstance(index, slice):
            return FeatureColumn(self._texts[index])
        text = self._texts[index]
        return json.loads(text) if text else None
