"""Counts the routes in a log, with ids merged as the predictor merges them."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from sojourn.estimators.features import KEY_LENGTH, split_key
from sojourn.estimators.segments import Segments

# Places that hold ids are learned from this many requests. More would find rarer ones, slowly.
_SAMPLE = 4000
_CHUNK = 16_384
_QUERY = re.compile(r"\?[^\0]*+")
_SURE_ID = re.compile(r"/(?:\d++|[\da-f-]{32,}+)(?![^/\0])")


def without_ids(keys: Iterable[str | None]) -> Iterator[list[str]]:
    """Chunks of the keys, with no queries and 0 for what is surely an id. One pass does each."""
    remaining = iter(keys)
    while chunk := [(key or "").replace("\0", "") for key in islice(remaining, _CHUNK)]:
        yield _SURE_ID.sub("/0", _QUERY.sub("", "\0".join(chunk))).split("\0")


def count_routes(requests: Iterable[str | None], keys: Iterable[str]) -> int:
    """`requests` are keys in order of arrival, and `keys` has every distinct one at least once."""
    segments = Segments()
    for key in filter(None, islice(requests, _SAMPLE)):
        segments.count(split_key(key[:KEY_LENGTH])[1])
    hashes = [np.empty(0, np.int64)]
    for chunk in without_ids(keys):
        # Most keys differ only in a query or a number.
        parts = (split_key(key[:KEY_LENGTH]) for key in set(chunk))
        found = ((method, segments.route(path), "/" in path) for method, path, _ in parts)
        # A job's name may look like an id.
        routes = {hash((m, r.by_either if is_path else r.by_values)) for m, r, is_path in found}
        hashes.append(np.fromiter(routes, np.int64))
    return len(np.unique(np.concatenate(hashes)))
