"""Finds the concurrency at which a service is full, from how its jobs slow and are refused.

By Little's law, a full service that holds n jobs, each s times as slow as usual, has room for
n / s. The limit is kept a quarter above that, where a change either way shows in s. Whether jobs
are slow because the service is full, or because it has itself changed, only a trial at a lower
limit can tell, as in Cardwell et al., "BBR: Congestion-Based Congestion Control".
"""

import logging
from math import ceil, exp, inf, log, sqrt

from sojourn.controllers.refusals import Refusals
from sojourn.controllers.slowdown import AIM, PRECISE, QUICK, SLOW, TWICE, Round, Slowdown
from sojourn.controllers.trial import Trial
from sojourn.runtime.job import Job
from sojourn.runtime.reserve import STUCK
from sojourn.runtime.scheduler import Scheduler

_STEPS = (1.2, 1.2, 1.5, 2.0)
"""The factor of each rise in a row."""
_HEADROOM = 3
"""Until the service is seen to be full, the limit keeps to this many times the jobs in flight."""
_SOON, _SELDOM = 40, 256
"""Typical jobs' time until the next trial, after one that changed the usual times, or did not.
It is also at least a tenth of so many times as long as that one took."""
_SAMPLE_GAP = 0.001  # seconds between the jobs timed far below the limit, to bound the cost
_LOG_GAP = 10.0  # seconds, for a reader's sake


class LimitFinder:
    """Sets `scheduler.slots`. Tell it of each job that has run, and of arrivals while jobs wait."""

    def __init__(self, scheduler: Scheduler, most: int) -> None:
        self.limit, self.most = scheduler.slots, most
        self.reason = "It is where it began, as the service has not been full."
        self._scheduler, self._slowdown, self._refusals = scheduler, Slowdown(), Refusals()
        self._stuck: set[Job] = set()
        """These get slots on top of the limit: one route that slows is not a full service."""
        self._full = False
        """Whether the limit is at what the service takes, and not just ahead of the demand."""
        self._checked = False
        """Whether the usual times are those of a service with room."""
        self._trial: Trial | None = None
        self._last: Round | None = None
        self._moves, self._moved_from = 0, 0  # rises or, below zero, falls in a row
        self._events = 0  # since the last look
        self._queued = 0  # jobs of this round that ended while others waited
        self._rest = 0  # jobs that must end before the next rise
        self._check_at = self._spared_until = self._waited_at = self._ended_at = self._log_at = -inf
        self._logged = self.limit

    def resize(self, slots: int, most: int, now: float) -> None:
        """Go on from `slots`, and keep what is known of the jobs."""
        self.most = most
        if slots != self._scheduler.slots:
            self._move(slots, now, "It was set, or restored.", full=False)

    def waits(self, now: float) -> None:
        if not self._full and (oldest := next(iter(self._scheduler.running), None)):
            silence = now - max(self._ended_at, oldest.started)
            if silence > STUCK * (self._slowdown.typical or oldest.predicted):
                self._set(self.limit + 2, "Jobs waited behind others that may be streams.")
        self._look(now)
        self._scheduler.grant(now)

    def ended(self, job: Job, seconds: float, now: float, *, ok: bool) -> None:
        """Call it while `job` still counts as running."""
        running = self._running()
        if now - self._ended_at < _SAMPLE_GAP and 16 * running <= self.limit and ok:
            return
        self._ended_at = now
        if job.too_much:
            limit = self._refusals.refused(job, now, running, self.limit, self._slowdown.typical)
            self._heed(limit, now, running)
        elif job in self._stuck:
            self._stuck.remove(job)
            self._slowdown.meet(job, seconds)
            self._set(self.limit)
        elif seconds > 0:
            self._rest -= 1
            if self._waiting() and 2 * running >= self.limit:
                self._waited_at, self._queued = now, self._queued + 1
            calm = not self._slowdown.alarmed
            quick = self._slowdown.add(job, seconds, now, running, ok=ok) < SLOW
            if calm and self._slowdown.alarmed and not self._full:
                pause = min(_above(max(running, 16)), self.limit)
                self._set(pause, "Jobs have slowed sharply, so no more run until it is clear why.")
            if ok:
                self._heed(self._refusals.accepted(job, self.limit), now, running)
                if quick and not self._full and _HEADROOM * running > self.limit:
                    self._set(self.limit + _HEADROOM - 1, "Jobs stayed quick as more ran at once.")
            self._look(now, job)

    def _running(self) -> int:
        return max(len(self._scheduler.running) - len(self._stuck), 1)

    def _waiting(self) -> bool:
        return self._scheduler.waiting > 0

    def _look(self, now: float, ending: Job | None = None) -> None:
        """It costs a step for each job in the round, so the more there are, the rarer it is."""
        slowdown, stuck, trial = self._slowdown, self._stuck, self._trial
        self._events += 1
        if 4 * self._events < max(len(slowdown.crowds), len(self._scheduler.running)):
            return
        running = [job for job in self._scheduler.running if job is not ending]
        stuck = {job for job in running if job in stuck or slowdown.is_stuck(job, now)}
        if len(stuck) > max(len(self._stuck), 2) and not trial:
            self.reason = "Room was made for stuck jobs, as the other routes are quick."
        self._events, self._stuck = 0, stuck
        self._set(self.limit)
        seen = slowdown.read([job for job in running if job not in stuck], now, hasty=not trial)
        if seen is not None and trial is None:
            self._judge(seen, now)
        elif seen is not None and trial is not None:
            verdict = trial.judge(seen, slowdown, self.limit)
            if verdict == "cut":
                self._cut(trial, now, self.reason)
            elif verdict == "end":
                self._conclude(trial, seen, now)
        slots = self._scheduler.slots
        far = abs(slots - self._logged) > 1 + min(slots, self._logged) / 2
        if far and now >= self._log_at and not self._trial:
            logging.getLogger("sojourn").info("the limit is now %d slots. %s", slots, self.reason)
            self._logged, self._log_at = slots, now + _LOG_GAP

    def _judge(self, seen: Round, now: float) -> None:
        slow, crowds, limit = seen.slow, self._slowdown.crowds, self.limit
        if not seen.whole:
            if seen.least - 2 * seen.error > TWICE:
                self._fall(seen, now)
            return
        done = seen.long or seen.noise < max(PRECISE, 0.15 / seen.running)
        # While little is known of the usual times, short rounds learn them soon.
        done |= seen.error == inf or (not self._full and seen.error > 2 * seen.noise > 0.1)
        # Clients that each wait for an answer make no queue here, however full the service is.
        pressed = seen.running >= 0.96 * max(crowds) > 2
        pressed |= self._full and 2 * self._queued > len(crowds)
        doubt = (1 if done and self._full else 3) * (seen.noise if self._moves > 0 else seen.error)
        too_slow = slow > max(SLOW if pressed or self._queued else TWICE, AIM + doubt)
        too_slow &= self._full or seen.error < 0.2 or slow - doubt > TWICE
        # The doubt in the usual times counts for a rise, or too low a guess would hold for good.
        quick = slow < QUICK + max(0.25 / limit, min(sqrt(seen.error**2 - seen.noise**2), QUICK))
        quick &= done or slow < AIM - 2 * seen.noise
        due, faster = now >= self._check_at and self._moves <= 0, slow < -AIM - 2 * seen.noise
        if too_slow and seen.running >= 1.5:
            self._fall(seen, now)
        elif (due or faster) and pressed and seen.running >= 1.5:
            self._slowdown.learn(seen.timings, slow, below=1)
            if self._last is not None and self._last.noise < seen.noise and not faster:
                seen = self._last
            trial = Trial(seen, limit, self._full, not self._checked, planned=due, mixed=not due)
            self._cut(trial, now, "A short trial checks whether fewer jobs at once are quicker.")
        elif quick and self._full and self._queued and self._rest <= 0 and limit < self.most:
            self._rise(seen, now)
        elif done:
            if self._moves > 0 or slow < AIM + seen.noise:
                self._moves = 0
            self._end_round(seen, now)
            self._full &= now - self._waited_at < 2 * _SELDOM * self._slowdown.typical
            if not pressed and seen.error < inf and abs(slow) < QUICK:
                self._checked = True
            if due and self._checked:
                self._plan_check(_SOON, now)

    def _end_round(self, seen: Round, now: float) -> bool:
        """Return whether the limit may rise."""
        if seen.running < 1.5 or (not self._full and seen.slow < AIM + 2 * seen.error):
            # Known times may fall but not rise, or a load that creeps up would come to be usual.
            self._slowdown.learn(seen.timings, below=inf if seen.slow < 0 else 128)
        else:
            self._slowdown.learn(seen.timings, seen.slow, below=1)
        self._slowdown.restart(now)
        self._last, self._queued = seen, 0
        return self._refusals.end_round(now)

    def _rise(self, seen: Round, now: float) -> None:
        rises, limit = max(self._moves, 0), self.limit
        if seen.slow < -QUICK - seen.noise:  # the usual times may be too long
            self._check_at = min(self._check_at, self._spared_until)
        if self._end_round(seen, now):
            higher = max(round(limit * _STEPS[min(rises, len(_STEPS) - 1)]), limit + 1)
            self._move(higher, now, "Jobs waited while the service had room.")
            self._moves, self._moved_from = rises + 1 if seen.slow < QUICK else 1, limit

    def _fall(self, seen: Round, now: float) -> None:
        """Undo a rise, or follow a small change. The rest need a trial."""
        moves, back = self._moves, self._moved_from if self._moves else self.limit
        why = f"Jobs took {exp(seen.slow):.1f} times as long as usual, {seen.running:.0f} at once."
        if moves > 0 or (self._full and seen.least < TWICE and moves > -2):
            lower = max(_above(seen.running / exp(seen.least - seen.noise)), back * (moves > 0))
            self._move(min(lower, self.limit - 1), now, why, rest=True)
            self._moves, self._moved_from = min(moves, 0) - 1, max(back, self.limit)
        else:
            trial = Trial(seen, back, self._full, not self._checked, planned=False, mixed=True)
            self._cut(trial, now, why)

    def _cut(self, trial: Trial, now: float, why: str) -> None:
        self._move(trial.next_limit(), now, why)
        self._trial = trial

    def _conclude(self, trial: Trial, seen: Round, now: float) -> None:
        """The service was not full during `seen`, so those are its usual times."""
        slowdown, low, changed = self._slowdown, self.limit, trial.changed
        gap = _SOON if changed else _SELDOM
        self._spared_until = now + gap / 10 * (now - slowdown.since)
        if changed:
            slowdown.doubt(seen.slow)
        # Other processes may have filled it meanwhile, so a small rise is not fully believed.
        unsure = changed and 0 < seen.slow < TWICE
        if changed or trial.planned:
            slowdown.learn(seen.timings, seen.slow / 3 * unsure)
            self._plan_check(gap, now)
        if crowded := trial.crowded:
            slow, _, noise = slowdown.compare(crowded.timings)
            least = crowded._replace(slow=slow).least - min(noise, 1) / 2
            knee = max(crowded.running / exp(least), min(seen.running, low))
            limit = _above(knee) if trial.planned else min(_above(knee), trial.back)
            why = f"The service is full at about {knee:.0f} jobs at once."
            self._move(limit, now, why, rest=changed)
        else:
            limit = _above(trial.back) if trial.planned and self._queued else trial.back
            self._move(limit, now, "Fewer jobs at once were no quicker.", full=trial.was_full)
        self._moves, self._moved_from = int(self._full and self.limit > low), low

    def _plan_check(self, gap: int, now: float) -> None:
        """On a grid, so that processes with one clock and one database make trials together."""
        period = 4.0 ** round(log(gap * self._slowdown.typical, 4))
        earliest = max(now + period / 4, self._spared_until)
        self._checked, self._check_at = True, ceil(earliest / period) * period

    def _heed(self, limit: int, now: float, running: int) -> None:
        if limit > self.limit:
            self._move(limit, now, "The service's refusals are not for want of room.", full=False)
        elif limit < self.limit:
            trial = self._trial
            if not self._full:  # the queue that this cut makes is no reason for a trial
                self._check_at = now + _SOON * self._slowdown.typical
            self._move(limit, now, f"The service refused a job with {running} at once.", rest=True)
            self._trial = trial

    def _move(
        self, limit: int, now: float, why: str, *, full: bool = True, rest: bool = False
    ) -> None:
        """With `rest`, the next rise waits for some jobs."""
        self._set(limit, why)
        self._slowdown.restart(now)
        self._full, self._trial, self._last, self._moves, self._queued = full, None, None, 0, 0
        self._rest = min(16 * limit, 64 + 4 * limit) if rest else 0

    def _set(self, limit: int, reason: str = "") -> None:
        limit = min(max(limit, 1), self.most)
        if reason and limit != self.limit:
            self.reason = reason
        self.limit, self._scheduler.slots = limit, min(limit + len(self._stuck), self.most)


def _above(knee: float) -> int:
    return int(knee * exp(AIM) + 0.4)
