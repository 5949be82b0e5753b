"""Compiles kernels with numba, which is loaded only when one is first called."""

import os
import pickle
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast
from zlib import crc32

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

_interpreting = ContextVar("interpreting", default=False)


def compiled(function: F) -> F:
    """Compile on first call, and keep the result on disk if a cache folder is writable and safe."""
    return cast(F, _Kernel(function))


@contextmanager
def interpreted() -> Iterator[None]:
    """Have this thread run kernels as plain Python: a hundred times slower, but at once."""
    token = _interpreting.set(True)
    try:
        with np.errstate(all="ignore"):  # compiled arithmetic does not warn of infinities either
            yield
    finally:
        _interpreting.reset(token)


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        update_wrapper(self, function)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return (self._function if _interpreting.get() else self._native)(*arguments, **named)

    @cached_property
    def _native(self) -> Any:
        import numba

        with suppress(Exception):  # as in a read-only install, run by a user with no home
            cached = numba.njit(cache=True, nogil=True)(self._function)
            if _may_unpickle_from(Path(cached.stats.cache_path)):
                _guard(vars(cached)["_cache"])
                return cached
        return numba.njit(nogil=True)(self._function)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks for when one kernel calls another."""
        import numba

        return numba.typeof(self._native)


def _guard(cache: Any) -> None:
    """Make whatever is wrong with a kernel's cache a miss, so that it is compiled and saved again.

    numba raises if a file is damaged or cannot be written, and runs damaged machine code as it is.
    It has no public way to change that.
    """
    from numba.core.serialize import dumps

    parts = vars(cache)
    files = parts["_cache_file"]
    read, write = files.load, files.save

    def load(key: object) -> Any:
        checksum, packed = read((key, "crc32"))
        saved_key, code = pickle.loads(packed) if crc32(packed) == checksum else (None, None)
        return code if saved_key == key else None

    def save(key: object, code: object) -> None:
        packed = dumps((key, code))
        try:
            write((key, "crc32"), (crc32(packed), packed))
        except Exception:  # the index may be what is damaged
            files.flush()
            write((key, "crc32"), (crc32(packed), packed))

    files.load, files.save = load, save
    parts["_guard_against_spurious_io_errors"] = lambda: suppress(Exception)


def _may_unpickle_from(folder: Path) -> bool:
    """numba's cache is pickles, and NUMBA_CACHE_DIR or HOME may put it where others can write.

    Inside the package it is as safe as the bytecode beside it.
    """
    folder = folder.resolve()
    if not hasattr(os, "geteuid") or folder.is_relative_to(Path(__file__).resolve().parents[1]):
        return True
    for step in (*reversed(folder.parents), folder):
        status = step.stat()
        guarded = status.st_mode & stat.S_ISVTX and step != folder  # as /tmp guards what is in it
        writable = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not guarded
        if writable or status.st_uid not in (0, os.geteuid()):
            return False
        if not status.st_mode & (stat.S_IXGRP | stat.S_IXOTH):
            break  # no one else can reach what is below
    return True
