"""Three limiters of Netflix's concurrency-limits, written from the rules that it documents.

Each begins at 20, may go from 1 to 1,024, and is updated with the mean time of every ten jobs.
"""

import random
from math import ceil, inf, log10


class Rule:
    limit = 20

    def __init__(self):
        self._window = []

    def update(self, seconds, running, refused):
        self._window.append((seconds, running, refused))
        times = [seconds for seconds, _, refused in self._window if not refused]
        if len(self._window) >= 10 and times:
            _, running, refused = map(max, zip(*self._window, strict=True))
            limit = self.next(sum(times) / len(times), 2 * running >= self.limit, refused)
            self.limit, self._window = min(max(limit, 1), 1024), []


class Gradient2(Rule):
    """Scale by 1.5 of the long-term time over the latest, add 4, and go a fifth of the way."""

    usual, seen = 0.0, 0

    def next(self, seconds, busy, refused):
        self.seen += 1
        self.usual += (seconds - self.usual) * (1 / self.seen if self.seen <= 10 else 2 / 601)
        gradient = min(max(1.5 * self.usual / seconds, 0.5), 1)
        if self.usual > 2 * seconds:
            self.usual *= 0.95
        return self.limit + 0.2 * (gradient * self.limit + 4 - self.limit) * busy


class Vegas(Rule):
    """Keep the queue that the best time implies between 3 and 6 times log10 of the limit."""

    best, age = inf, 0

    def __init__(self):
        super().__init__()
        self._rng = random.Random(0)
        self._life = self._rng.uniform(15, 30)

    def next(self, seconds, busy, refused):
        self.age += 1
        if self.age >= self._life * self.limit:
            self.best, self.age, self._life = inf, 0, self._rng.uniform(15, 30)
        if seconds < self.best:
            self.best = seconds
            return self.limit
        step, queue = max(int(log10(self.limit)), 1), ceil(self.limit * (1 - self.best / seconds))
        if refused or (busy and queue > 6 * step):
            return self.limit - step
        return self.limit + busy * (6 * step if queue <= step else step if queue < 3 * step else 0)


class Aimd(Rule):
    """Add one, or take a tenth off after a refusal or a time above `timeout`."""

    def __init__(self, timeout):
        super().__init__()
        self._timeout = timeout

    def next(self, seconds, busy, refused):
        return int(0.9 * self.limit) if refused or seconds > self._timeout else self.limit + busy
