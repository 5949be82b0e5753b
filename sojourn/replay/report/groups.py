"""Who wins and who loses: requests grouped by route, by flow and by class."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from sojourn.config import Config
from sojourn.estimators.features import KEY_LENGTH
from sojourn.estimators.records import Floats
from sojourn.estimators.segments import Segments
from sojourn.replay.logs.entry import printable
from sojourn.replay.logs.routes import without_ids
from sojourn.runtime.classify import Classifier
from sojourn.simulation.trace import Trace
from sojourn.text.routes import shown_flow, shown_route

Members = tuple[list[str], NDArray[np.int32]]
"""The names of some groups, and each request's index among them."""
_T = TypeVar("_T")

MOST_NAMES = 20_000
_NO_FLOW, _OTHER_FLOWS = "(no flow)", "(other flows)"
# Ids are told from names on this many requests, spread over the log. More would find rarer ones.
_SAMPLE = 20_000
_SECRET_FIELD = re.compile("(?i)key|token|auth|secret|passw|cookie|sess|credential|jwt|bearer")


@dataclass(frozen=True)
class Group:
    """Some requests' mean service time, and their mean loss under FCFS and another policy."""

    name: str
    requests: int
    service: float
    before: float
    after: float

    @property
    def saved(self) -> float:
        """The loss that is avoided, over all its requests."""
        return self.requests * (self.before - self.after)


def summarise(
    names: Sequence[str],
    member: NDArray[np.integer],
    service: Floats,
    before: Floats,
    after: Floats,
) -> list[Group]:
    """A group for each name. `member` gives each request's index in `names`.

    A request whose loss is NaN under either policy is left out.
    """
    served = ~np.isnan(before + after)
    member = member[served]
    counts = np.bincount(member, minlength=len(names))
    means = [
        (
            np.bincount(member, values[served], len(names)) / np.where(counts, counts, np.nan)
        ).tolist()
        for values in (service, before, after)
    ]
    return list(map(Group, names, counts.tolist(), *means))


def routes(trace: Trace) -> Members:
    """As templates, with no query, id or segment that could be a secret."""
    keys = trace.keys or [None] * len(trace)
    sample = [(key or "").partition("?")[0][:KEY_LENGTH] for key in _sample(keys)]
    segments = Segments()
    for path in sample:
        segments.count(path)
    shown = lru_cache(MOST_NAMES)(lambda route: printable(shown_route(route)))

    def name(key: str) -> str:
        return shown(segments.route(key[:KEY_LENGTH]).by_either) if key else "(no key)"

    return _members(chain.from_iterable(without_ids(keys)), sample, name, "(other routes)")


def flows(trace: Trace, config: Config, field: str) -> Members:
    """`field` is where they come from, which may say that they are credentials."""
    secret = bool(_SECRET_FIELD.search(field or config.proxy.flow or ""))

    names, member = _members(trace.flows or (), _sample(trace.flows or ()), _or_none, _OTHER_FLOWS)
    kept = {_NO_FLOW, _OTHER_FLOWS, *(() if secret else config.flows.weights)}
    return [printable(n if n in kept else shown_flow(n, secret)) for n in names], member


def _or_none(flow: str | None) -> str:
    return flow or _NO_FLOW


def _sample(labels: Sequence[str | None]) -> Sequence[str | None]:
    return labels[:: len(labels) // _SAMPLE + 1]


def _members(
    labels: Iterable[_T], sample: Iterable[_T], name_of: Callable[[_T], str], others: str
) -> Members:
    """The commonest keep their names however late they come, as a flood may."""
    indexes: dict[str, int] = {}
    common = {name_of(label) for label, _ in Counter(sample).most_common(MOST_NAMES // 100)}

    @lru_cache(MOST_NAMES)
    def index(label: _T) -> int:
        name = name_of(label)
        if name not in indexes and name not in common and len(indexes) >= MOST_NAMES:
            name = others
        return indexes.setdefault(name, len(indexes))

    member = np.fromiter(map(index, labels), np.int32)
    return list(indexes), member


def classes(trace: Trace, config: Config) -> NDArray[np.int32]:
    """Each request's named class, counted from 1, or 0 if it has none."""
    index = Classifier([(), *(cls.match for cls in config.classes.values())])
    if trace.keys is None:
        return np.full(len(trace), index(""), np.int32)
    paths = ((key or "").partition("?")[0] for key in trace.keys)
    return np.fromiter(map(index, paths), np.int32, len(trace))
