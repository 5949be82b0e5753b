"""Measures how much slower jobs run than like jobs do when the service is not full."""

from collections import defaultdict
from collections.abc import Collection, Hashable
from math import exp, frexp, inf, log, sqrt
from typing import NamedTuple

from sojourn.runtime.job import Job
from sojourn.runtime.reserve import STUCK

QUICK, AIM, SLOW, TWICE = log(1.1), log(1.25), log(1.4), log(2)
"""Slowdowns. The limit rises below the first, aims at the second and falls above the third. Higher
ones buy throughput with waiting inside the service."""
PRECISE, _FEWEST_JOBS, _MOST_JOBS = 0.035, 6, 600
"""A round ends at this standard error, or so many jobs. Longer ones are steadier, and slower."""
_MOST_KINDS = 4096
_MEMORY = 256
"""A usual time is that of about this many jobs."""


class Timing(NamedTuple):
    """Of the jobs of one kind."""

    jobs: float
    root: float
    """The mean square root of their seconds, which neither tail can rule."""
    work: float = 0.0
    """The slot time that they ask for."""


Timings = dict[Hashable, Timing]


class Round(NamedTuple):
    """The jobs that started under one limit."""

    timings: Timings
    covered: float
    """The share of the work that `timings` stand for. The rest has yet to end."""
    running: float
    """The mean number of jobs in flight."""
    slow: float
    """The logarithm of their time over the usual."""
    error: float
    """Its standard error."""
    noise: float
    """The part of that which more jobs in this round would lower."""
    long: bool
    """It has had as many jobs as are worth waiting for."""

    @property
    def whole(self) -> bool:
        """Quick routes end first, and may not need what the others are short of."""
        return self.long or self.covered > 0.75

    @property
    def least(self) -> float:
        """`slow`, if the work that has yet to end is not slow at all."""
        return log(1 + self.covered * (exp(self.slow) - 1))


def _kind(job: Job) -> Hashable:
    """Jobs of one kind take about as long, so a change of the mix is not taken for a slowdown."""
    route = job.route.number if job.route.arrivals > 2 or not job.route.on_trial else None
    if job.size is None and not job.features:
        return route
    facts = (job.size or 0, *(job.features or {}).values())
    return hash((route, *(fact if isinstance(fact, str) else frexp(fact)[1] for fact in facts)))


class Slowdown:
    """Times the jobs of the present round, and remembers the usual time of each kind."""

    def __init__(self) -> None:
        self.variance = self.usual_variance = 0.25
        """About that of the logarithm of a job's time, within its kind."""
        self.typical = 0.0
        """The usual seconds of the jobs that take most of the slot time."""
        self.crowds: list[int] = []
        """How many jobs were in flight as each of this round ended."""
        self._usual: Timings = {}
        self._ended: dict[Hashable, list[tuple[float, float]]] = defaultdict(list)
        self.since = inf
        self._lately = 0.0  # how slow the last few jobs were
        self.alarmed = False
        """Whether the last few jobs took over twice their usual time."""
        self._overtaker = -inf  # the latest start of a job that has ended in about its usual time
        self._overtakers: dict[Hashable, float] = {}

    def restart(self, now: float) -> None:
        self._ended.clear()
        self.since, self.crowds = now, []

    def add(self, job: Job, seconds: float, now: float, running: int, *, ok: bool) -> float:
        """Take a job that has ended, and return the logarithm of its least likely slowdown."""
        kind, root = _kind(job), sqrt(seconds)
        if kind not in self._usual and ok:
            if not self._usual:  # jobs that came together to an idle service are unlike the rest
                self.since, self.typical = now, seconds
            self._add_kind(kind, root)
        jobs, usual, _ = self._usual.get(kind) or (0, inf, 0)
        # One that was cut short shows only that the work takes at least so long.
        if (not ok and root < usual) or (seconds > STUCK * usual**2 and self.is_stuck(job, now)):
            return inf
        slow = 2 * log(root / usual)
        if ok and slow < log(STUCK):
            self._overtakers[kind] = job.started
            self._overtaker = max(self._overtaker, job.started)
        if jobs > 4:
            self._lately += (max(slow, -TWICE) - self._lately) / 8
            if self._lately > TWICE + self.usual_variance and not self.alarmed:
                self.restart(max(job.started, self.since))  # what came before would dilute it
                self.alarmed = True
            self.alarmed &= self._lately > TWICE / 2
        if job.started >= self.since:
            self._ended[kind].append((job.started, root))
            self.crowds.append(running)
        return slow - log(STUCK) / (1 + jobs)  # the first to end may be the quickest by far

    def meet(self, job: Job, seconds: float) -> None:
        """Take a job that was stuck. If little is known of its kind, that may be usual for it."""
        if (kind := _kind(job)) not in self._usual or self._usual[kind].jobs < 1:
            self._add_kind(kind, sqrt(seconds))

    def _add_kind(self, kind: Hashable, root: float) -> None:
        if len(self._usual) >= _MOST_KINDS:
            del self._usual[oldest := next(iter(self._usual))]
            self._overtakers.pop(oldest, None)
        self._usual[kind] = Timing(0, root)

    def is_stuck(self, job: Job, now: float) -> bool:
        """Whether it is far past its time, as are its kind, while other kinds are quick."""
        kind = _kind(job)
        overtaken = self._overtakers.get(kind, -inf) < job.started < self._overtaker
        usual = self._usual[kind].root ** 2 if kind in self._usual else self.typical
        return overtaken and self._lately < TWICE and now - job.started > STUCK * usual

    def read(self, running: Collection[Job], now: float, *, hasty: bool) -> Round | None:
        """Short jobs end first, so only those count that began long enough ago to have ended.

        With `hasty`, all count of a kind that is very slow even so. None if too few count.
        """
        if len(self.crowds) < _FEWEST_JOBS:
            return None
        unfinished = defaultdict(list)
        for job in running:
            unfinished[_kind(job)].append(job.started)
        reach = 1.05 + sqrt(min(self.variance, self.usual_variance))  # two deviations of a root
        timings: Timings = {}
        asked = squares = lengths = freedom = 0.0
        for kind in dict.fromkeys((*self._ended, *unfinished)):
            starts = unfinished[kind]
            if kind not in self._usual:
                asked += sum(now - started for started in starts)
                continue
            ended = self._ended.get(kind, [])
            work = (len(ended) + len(starts)) * self._usual[kind].root ** 2
            asked, lengths = asked + work, lengths + work * self._usual[kind].root ** 2
            horizon = reach * sum(root for _, root in ended) / (len(ended) or 1)
            roots = [root for started, root in ended if started <= now - horizon**2]
            late = sum(self.since <= started <= now - horizon**2 for started in starts)
            if hasty and self.alarmed and horizon > 1.5 * reach * self._usual[kind].root:
                roots, late = [root for _, root in ended], 0
            if len(roots) > 2 * late:
                roots += [horizon * reach**0.3] * late
                timings[kind] = Timing(len(roots), mean := sum(roots) / len(roots), work)
                squares += 4 * sum((root / mean - 1) ** 2 for root in roots)
                freedom += len(roots) - 1
        self.variance = (squares + 16 * self.usual_variance) / (freedom + 16)
        self.typical += (lengths / asked - self.typical) / 3 if lengths else 0.0
        covered = sum(timing.work for timing in timings.values()) / (asked or 1)
        crowd = sum(self.crowds) / len(self.crowds)
        long = len(self.crowds) >= _MOST_JOBS + 8 * crowd
        seen = Round(timings, covered, crowd, *self.compare(timings), long)
        # The first few to end lean short, the more so as times vary, but cannot feign slowness.
        varied = 0 if seen.slow > 2 * TWICE else max(self.variance, self.usual_variance)
        enough = freedom + len(timings) >= max(_FEWEST_JOBS + 32 * varied, min(crowd / 2, 64))
        return seen if enough or long else None

    def compare(self, timings: Timings, to: Timings | None = None) -> tuple[float, float, float]:
        """How much slower `timings` are than the usual or `to`: a `Round`'s slow, error, noise.

        A kind counts by its jobs and the root of their time: a queue hurts short jobs most.
        """
        total = slow = own = theirs = 0.0
        for kind, (jobs, root, work) in timings.items():
            if (other := (self._usual if to is None else to).get(kind)) and other.jobs:
                weight = work / self._usual.get(kind, other).root * other.jobs / (other.jobs + 1)
                total += weight
                slow += weight * 2 * log(root / other.root)
                own += weight * weight * self.variance / jobs
                theirs += weight * weight * self.variance / other.jobs
        if not total:
            return 0.0, inf, inf
        return slow / total, sqrt(own + theirs) / total, sqrt(own) / total

    def learn(self, timings: Timings, slow: float = 0.0, below: float = inf) -> None:
        """Take `timings`, less `slow`, as usual for the kinds known from `below` so many jobs."""
        if not slow:
            self.usual_variance = (self.usual_variance + self.variance) / 2
        for kind, (jobs, root, _) in timings.items():
            usual = self._usual.pop(kind, Timing(0, root))
            if usual.jobs < below:
                total = usual.jobs * usual.root + jobs * root / exp(slow / 2)
                usual = Timing(min(usual.jobs + jobs, _MEMORY), total / (usual.jobs + jobs))
            self._usual[kind] = usual

    def doubt(self, slow: float) -> None:
        """The usual times are wrong, by about `slow`."""
        self._usual = {k: Timing(0.1, t.root * exp(slow / 2)) for k, t in self._usual.items()}
        self._lately, self.typical = 0.0, self.typical * exp(slow)
