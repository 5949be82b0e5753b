"""How each route, or each flow, fared under one policy."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf, isnan
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators.records import Floats
from sojourn.replay.report.groups import Members
from sojourn.simulation.trace import Trace

ENDINGS = ("answered", "late", "failed", "gave_up", "refused")
# In a ranking, a group counts as if it had this many more requests, which did not suffer. So one
# unlucky request does not outrank a small route that starves.
_DOUBT = 5


def endings(
    trace: Trace,
    sojourns: Floats,
    allowed: Floats | float,
    patience: float | None,
    dropped: NDArray[np.bool_] | None,
) -> NDArray[np.int8]:
    """Each request's index in `ENDINGS`. A later line overrules an earlier one."""
    ending = (sojourns > allowed).astype(np.int8)
    for name, chosen in (
        ("failed", trace.failed),
        ("refused", np.isnan(sojourns)),
        ("gave_up", sojourns > (patience or inf)),
        ("gave_up", dropped),
    ):
        if chosen is not None:
            ending[chosen] = ENDINGS.index(name)
    return ending


@dataclass(frozen=True)
class Tally:
    names: Sequence[str]
    requests: NDArray[np.intp]
    columns: dict[str, Floats]
    """Shares of slot time and of each ending, and times of the requests that got a slot."""

    @classmethod
    def of(cls, groups: Members, service: Floats, sojourns: Floats, ending: NDArray[Any]) -> Self:
        names, member = groups
        served = ~np.isnan(sojourns)

        def total(values: NDArray[Any] | bool) -> NDArray[Any]:
            return np.bincount(member, np.where(served, values, 0), len(names))

        requests, work = np.bincount(member, minlength=len(names)), total(service)
        columns = {"share": work / (service[served].sum() or 1)}
        for index, name in enumerate(ENDINGS):
            columns[name] = np.bincount(member[ending == index], minlength=len(names)) / requests
        started = np.where(counts := total(True), counts, np.nan)
        columns["mean_wait"] = total((sojourns - service).clip(0)) / started
        columns["mean"], columns["max"] = total(sojourns) / started, np.full(len(names), -inf)
        np.maximum.at(columns["max"], member[served], sojourns[served])
        columns["max"][counts == 0] = np.nan
        return cls(names, requests, columns)

    def entry(self, index: int) -> dict[str, Any]:
        values = {name: column.item(index) for name, column in self.columns.items()}
        known = {name: None if isnan(value) else value for name, value in values.items()}
        return {"name": self.names[index], "requests": self.requests.item(index), **known}


def notable(tallies: Sequence[Tally], most: int) -> list[int]:
    """The groups that take most slot time, miss most answers or wait longest, under any policy."""
    weight = tallies[0].requests / (tallies[0].requests + _DOUBT)

    def worst(*names: str) -> Floats:
        sums = [np.nansum([tally.columns[name] for name in names], 0) for tally in tallies]
        return np.asarray(np.max(sums, 0))

    share, missed = worst("share"), worst("late", "gave_up", "refused")
    scores = (share + 1e-9, missed * weight, worst("mean_wait") * weight)
    return sorted(leaders(scores, most), key=lambda index: -share[index])


def leaders(scores: Iterable[Floats], most: int) -> list[int]:
    """The first by each score, then the second by each, and so on, while a score is positive."""
    ranked = sorted(
        (place, turn, index)
        for turn, score in enumerate(scores)
        for place, index in enumerate(np.argsort(-score, kind="stable")[:most].tolist())
        if score[index] > 0
    )
    return list(dict.fromkeys(index for *_, index in ranked))[:most]
