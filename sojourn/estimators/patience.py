"""Learns how long clients wait, from those that leave and those that stay.

It is Kaplan and Meier's estimate, on bins of age. A departure is an event. An answer or a refusal
is a censoring: it shows only that the client would wait that long.

Each bin forgets as new clients reach it, not as time passes. So when answers come early and hide
the ages at which clients would leave, what is known of those ages is kept.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators.records import Floats, Records, departures

# From a millisecond to about 100 days, each bin 5 % wider than the last. Finer bins would place a
# client's timeout more exactly, and cost memory: 7.7 kB for each class.
_EDGES = np.append(0.0, 0.001 * 10 ** (np.arange(479) / 48))
BINS = len(_EDGES)
# The clients that a bin remembers. More would make the curve smoother, and slower to follow a
# change: this many leave it good to about 3 points.
_MEMORY = 256
# Imagined clients who stayed through each bin, so that a few who leave at a great age prove little.
_STAYED = 2.0
_MANY = 8
# Routes are counted only while clients leave: the busiest of each batch, and so many in all.
_BUSIEST, _MOST_ROUTES = 32, 128


@dataclass(frozen=True)
class Curve:
    """The share of clients who are still there at the end of each bin."""

    staying: Floats

    @classmethod
    def of(cls, counts: Floats) -> Self:
        left, at_risk = counts
        return cls(np.cumprod(1 - left / (at_risk + _STAYED)))

    def age_at(self, share: float) -> float | None:
        """The last age at which over `share` of the clients remain, if they ever fall to it."""
        index = int(np.searchsorted(-self.staying, -share))
        return float(f"{_EDGES[max(index, 1)]:.3g}") if index < BINS else None

    def draw(self, ages: Floats, chances: Floats) -> Floats:
        """The ages at which clients leave who were still there at `ages`; infinite for never.

        `chances` are uniform from 0 to 1.
        """
        reached = np.append(1.0, self.staying)[_bins(ages)]
        index = np.searchsorted(-self.staying, -reached * chances, "right")
        middles = np.concatenate(((_EDGES[:-1] + _EDGES[1:]) / 2, [np.inf, np.inf]))
        drawn: Floats = np.maximum(middles[index], ages * (1 + 1e-6))
        return drawn


def figures_of(counts: Floats) -> tuple[float, float]:
    """The age by which most clients have left, or 0; and the greatest that many have stayed to."""
    stayed = np.flatnonzero(counts[1] >= _MANY)
    return Curve.of(counts).age_at(0.4) or 0.0, float(_EDGES[stayed[-1]]) if len(stayed) else 0.0


class Patience:
    """By a column of the records: the named class, or the route."""

    def __init__(self, column: str = "cls") -> None:
        self._column = column
        self.counts: dict[int, Floats] = {}
        """Two rows of BINS: the clients who left in each bin, and those who could have.

        The arrays are never changed, and those of several processes can be added.
        """

    def add(self, ended: Records) -> None:
        left_at = departures(ended)
        left = left_at < np.inf
        by_route = self._column == "route"
        if not left.any() and (by_route or not self.counts):
            return
        bins = _bins(np.minimum(left_at, ended["ended"]) - ended["arrival"])
        keys, sizes = np.unique(ended[self._column], return_counts=True)
        for key in keys[np.argsort(-sizes)[: _BUSIEST if by_route else None]].astype(int).tolist():
            own = ended[self._column] == key
            if key not in self.counts and not (own.sum() > 1 if by_route else left[own].any()):
                continue
            events = np.bincount(bins[own & left], minlength=BINS)
            outlasted = own.sum() - np.cumsum(np.bincount(bins[own], minlength=BINS))
            at_risk = events + outlasted
            # As if they had come one at a time, so that the size of a batch does not matter.
            keep = np.exp(-at_risk / _MEMORY)
            weight = _MEMORY * (1 - keep) / np.maximum(at_risk, 1)
            new = np.array([events, at_risk]) * weight
            self.counts[key] = self.counts.pop(key, 0.0) * keep + new
        while by_route and len(self.counts) > _MOST_ROUTES:
            del self.counts[next(iter(self.counts))]


def _bins(ages: Floats) -> NDArray[np.intp]:
    return np.maximum(np.searchsorted(_EDGES, ages, "right") - 1, 0)
