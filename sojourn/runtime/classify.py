"""Finds the named class of a key."""

import fnmatch
import re
from collections.abc import Sequence
from functools import lru_cache

_CACHED_KEYS = 4096
_CACHED_LENGTH = 512


class Classifier:
    """Matches keys against shell-style patterns. The first class that matches wins.

    A pattern that starts with "/" accepts any method. The query string is ignored.
    """

    def __init__(self, patterns: Sequence[Sequence[str]]) -> None:
        """`patterns[k]` belongs to class k. Class 0 takes what is left."""
        self._rules = [
            (cls, re.compile("|".join(map(_regex, globs))))
            for cls, globs in enumerate(patterns)
            if globs
        ]
        self._cached = lru_cache(_CACHED_KEYS)(self._match)

    def __call__(self, key: str) -> int:
        key = key.partition("?")[0]
        return self._cached(key) if len(key) <= _CACHED_LENGTH else self._match(key)

    def _match(self, key: str) -> int:
        return next((cls for cls, rule in self._rules if rule.match(key)), 0)


def _regex(glob: str) -> str:
    any_method = r"(?:\S+ )?" if glob.startswith("/") else ""
    return any_method + fnmatch.translate(glob)
