"""Cuts the limit step by step until jobs stop getting quicker, which shows their usual times."""

from dataclasses import dataclass
from math import ceil, exp, log
from typing import Literal

from sojourn.controllers.slowdown import AIM, PRECISE, QUICK, SLOW, TWICE, Round, Slowdown

_MOST, _LEAST = 0.6, 0.25
"""A step lets between these shares of the jobs run. Less is clearer, and idles more."""
_CROWDED, _SURELY_CROWDED = 0.55, 0.8
"""A full service's jobs get quicker by the whole of a cut. These shares of it are taken to show
that: the first if the usual times are in doubt anyway."""


@dataclass
class Trial:
    before: Round
    """What the present step is compared with."""
    back: int
    """The limit to go back to, if fewer jobs at once prove to be no quicker."""
    was_full: bool
    first: bool
    """The usual times may be those of a full service, and so far too long."""
    planned: bool
    mixed: bool
    """The service may have changed during `before`."""
    crowded: Round | None = None
    """The last round that a cut proved to have had too many jobs."""
    changed: bool = False
    """The usual times no longer hold."""
    worst: float = 0.0
    """The slowdown of its slowest round."""
    unproved: int = 0
    """Steps in a row that showed nothing."""

    def next_limit(self) -> int:
        running = self.before.running
        share = (1.0 if self.was_full and self.mixed else 1.5) / exp(self.before.least)
        if self.first and running > 8:
            share = min(share, 0.4 if self.crowded else 0.5)
        return min(round(running * min(max(share, _LEAST), _MOST)), ceil(running) - 1)

    def judge(self, seen: Round, slowdown: Slowdown, limit: int) -> Literal["wait", "cut", "end"]:
        running, jobs = min(seen.running, limit), len(slowdown.crowds)
        cut = log(self.before.running / running)
        fall, error, _ = slowdown.compare(self.before.timings, seen.timings)
        self.changed = changed = self.first or abs(seen.slow) > max(2.5 * seen.error, QUICK)
        # A cut that brings very slow jobs back to their usual times needs no more proof.
        cured = not (self.planned or changed) and self.before.least > TWICE
        cured &= abs(seen.slow) + seen.error < SLOW
        precise = seen.noise < max(PRECISE * (1 if changed else 2), 0.16 / running)
        most_jobs = (64 if fall < _CROWDED * cut else 256) + 6 * running
        done = cured or (precise and jobs >= 24) or jobs > most_jobs
        if not (self.was_full or self.crowded or (self.mixed and seen.slow > AIM)):
            done |= fall + 1.5 * error < cut / 2  # it is likely healthy, and is being held up
        done = seen.whole and (done or seen.long)

        crowded = fall - (0 if done else error) > (_CROWDED if changed else _SURELY_CROWDED) * cut
        if self.first and not self.crowded:  # a start is too unsteady to say by how much
            crowded |= -seen.slow > max(QUICK, 2 * seen.error)
        # A change of the service can hide a fall, so another step must tell.
        self.worst = max(self.worst, self.before.slow)
        unclear = self.mixed and seen.slow > SLOW + 2 * seen.error
        unclear |= changed and 0 < seen.slow < self.worst - SLOW and self.unproved < 2
        unclear |= -fall > SLOW + 2 * error
        if (crowded or unclear) and (seen.whole or seen.slow > TWICE) and not cured and limit > 1:
            self.crowded = self.before if crowded else self.crowded
            self.before, self.mixed = seen, False
            self.unproved = 0 if crowded else self.unproved + 1
            return "cut"
        if done and fall > max(QUICK, error):
            self.crowded = self.before
        return "end" if done else "wait"
