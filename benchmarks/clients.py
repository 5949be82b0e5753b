"""Clients who leave and perhaps try again, served in virtual time."""

from heapq import heappop, heappush
from itertools import count
from math import inf

import numpy as np

from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine
from sojourn.runtime.job import Job


def with_retries(trace, config, patience, tries):
    """The shares answered and useful, when a client who leaves asks again at once."""
    engine, events, order = Engine(config, InlineSolver()), [], count()
    engine.watch.due = inf  # no warnings among the figures
    answered, work, now = np.zeros(len(trace), bool), 0.0, 0.0

    class Attempt(Job):
        def wake(self):
            heappush(events, (now + trace.service[self.index], next(order), end, self))

    def ask(attempt):
        index, tried = attempt
        job = Attempt(trace.keys[index])
        job.index, job.tried = index, tried
        heappush(events, (now + patience, next(order), leave, job))
        if engine.admit(job, now):
            job.wake()

    def leave(job):
        if job.state == "ended":
            return
        if job.state == "waiting":
            engine.finish(job, now, "cancelled")
        else:
            engine.client_left(job, now)
        if job.tried < tries:
            ask((job.index, job.tried + 1))

    def end(job):
        nonlocal work
        work += trace.service[job.index]
        answered[job.index] |= job.left == inf
        engine.finish(job, now)

    events += [(time, next(order), ask, (index, 1)) for index, time in enumerate(trace.arrival)]
    while events:
        now, _, act, subject = heappop(events)
        act(subject)
    return answered.mean(), trace.service[answered].sum() / work
