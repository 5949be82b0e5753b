"""Compiles kernels with numba. Importing this module loads numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile on first call, and keep the result on disk if any cache folder is writable."""
    try:
        return cast(F, numba.njit(cache=True, nogil=True)(function))
    except RuntimeError:  # a read-only install, run by a user with no home
        return cast(F, numba.njit(nogil=True)(function))
