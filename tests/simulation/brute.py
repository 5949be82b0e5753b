"""Every discipline straight from its definition, in exact arithmetic and with no data structure."""

import math
from fractions import Fraction
from itertools import combinations, groupby

import numpy as np

ONE_BY_ONE = {"fcfs", "priority", "sjf", "ltfs", "lcfs", "random", "random-insertion"}
ONE_BY_ONE |= {"impolite", "delta", "rap", "two-level", "boost"}
REVIEWED = {"srpt", "psjf", "rs", "smart-2d", "smart"}


def brute_force(plan, arrival, service, slots, predicted, slopes, spread=0.25):
    """Finish and first-start times."""
    columns = ([Fraction(x) for x in c] for c in (arrival, service, predicted, slopes))
    model = (Queue if plan.policy in ONE_BY_ONE else Fluid)(plan, slots, *columns)
    model.spread = Fraction(spread)
    model.run()
    return np.array(model.finish, float), np.array(model.start, float)


class Model:
    def __init__(self, plan, slots, arrival, service, predicted, slope):
        self.plan, self.slots, self.arrival, self.service = plan, slots, arrival, service
        self.predicted, self.slope = predicted, slope
        self.finish, self.start = [None] * len(arrival), [None] * len(arrival)
        self.now = arrival[0]

    def ltfs(self, job):
        return -self.slope[job] * (self.now - self.arrival[job]), -self.slope[job], job


class Queue(Model):
    def run(self):
        self.u = np.random.default_rng(self.plan.seed).random(len(self.arrival))
        self.draws, self.line, self.keys, self.origin = iter(self.u), [], {}, 0.0
        busy = []
        for job, coming in enumerate([*self.arrival, math.inf]):
            while busy and min(busy) <= coming:
                self.now = min(busy)
                busy.remove(self.now)
                if self.line:
                    busy.append(self.begin(self.take()))
            self.now = coming
            if len(busy) == self.slots:
                self.join(job)
            elif job < len(self.arrival):
                busy.append(self.begin(job))

    def begin(self, job):
        self.start[job], self.finish[job] = self.now, self.now + self.service[job]
        return self.finish[job]

    def join(self, job):
        rude = self.plan.policy == "impolite" and self.u[job] < self.plan.parameter
        self.line.insert(0 if rude else len(self.line), job)
        self.keys[job] = self.origin - math.log1p(-self.u[job])

    def take(self):
        policy, line = self.plan.policy, self.line
        if policy == "delta":
            return line.pop(0 if next(self.draws) < self.plan.parameter else -1)
        if policy == "random":
            index = int(next(self.draws) * len(line))
            line[index], line[-1] = line[-1], line[index]
            return line.pop()
        order = {
            "priority": lambda job: -self.slope[job],
            "sjf": self.predicted.__getitem__,
            "ltfs": self.ltfs,
            "boost": lambda job: self.arrival[job] - self.plan.offset(self.predicted[job]),
            "lcfs": lambda job: -job,
            "rap": self.u.__getitem__,
            "two-level": lambda job: self.u[job] >= self.plan.parameter,
            "random-insertion": self.keys.get,
        }
        job = min(line, key=order.get(policy, line.index))
        line.remove(job)
        self.origin = self.keys[job]
        return job


class Fluid(Model):
    """Give every job a speed, and step to the first moment at which anything might change."""

    def run(self):
        self.got, self.review, self.present = {}, {}, []
        arrived = 0
        while arrived < len(self.arrival) or self.present:
            speed = self.speeds()
            for job in self.present:
                if speed[job] and self.start[job] is None:
                    self.start[job] = self.now
            step = min(self.changes(speed), default=math.inf)
            arriving = arrived < len(self.arrival) and self.arrival[arrived] < self.now + step
            step = self.arrival[arrived] - self.now if arriving else step
            self.now += step
            for job in [job for job in self.present if speed[job]]:
                self.got[job] += step * speed[job]
                if self.got[job] == self.service[job]:
                    self.finish[job] = self.now
                    self.present.remove(job)
                elif self.got[job] == self.review[job]:
                    self.review[job] *= Fraction(9, 8)
            if arriving:
                self.got[arrived], self.review[arrived] = Fraction(0), self.predicted[arrived]
                self.present.append(arrived)
                arrived += 1

    def outlived(self, job):
        return self.got[job] >= self.predicted[job]

    def remaining(self, job):
        got, left = self.got[job], self.predicted[job] - self.got[job]
        if left > 0:
            return left
        return got if self.plan.policy == "lrpt" else min(got, self.spread * got - left)

    def level(self, job):
        return sum(self.got[job] >= cut for cut in self.plan.levels)

    def rank(self, job):
        """Jobs of equal rank share."""
        remaining, size = self.remaining(job), max(self.predicted[job], self.got[job])
        i, j = map(int, self.plan.exponents)
        return {
            "preemptive-priority": lambda: (-self.slope[job], job),
            "preemptive-ltfs": lambda: self.ltfs(job),
            "preemptive-lcfs": lambda: -job,
            "srpt": lambda: (remaining, job),
            "psjf": lambda: (size, job),
            "rs": lambda: (remaining**i * size**j, job),
            "smart-2d": lambda: (remaining, self.predicted[job], job),
            "smart": lambda: (self.plan.rank(remaining, size), job),
            "las": lambda: self.got[job],
            "lrpt": lambda: (-remaining, job if self.outlived(job) else math.inf),
            "ml-prio": lambda: self.level(job),
            "ps": lambda: 0,
        }[self.plan.policy]()

    def speeds(self):
        if self.plan.policy == "dps":
            return self.fill({job: self.slope[job] for job in self.present}, self.slots)
        if self.plan.policy == "ml-dps":
            weights = {job: Fraction(self.plan.weights[self.level(job)]) for job in self.present}
            return self.fill(weights, self.slots)
        speed, spare = {}, self.slots
        for _, equals in groupby(sorted(self.present, key=self.rank), self.rank):
            jobs = list(equals)
            speed |= dict.fromkeys(jobs, Fraction(min(spare, len(jobs)), len(jobs)))
            spare = max(spare - len(jobs), 0)
        return speed

    def fill(self, weights, slots):
        speed = {job: slots * weight / sum(weights.values()) for job, weight in weights.items()}
        capped = {job: 1 for job in speed if speed[job] > 1}
        others = {job: weights[job] for job in speed if job not in capped}
        return capped | self.fill(others, slots - len(capped)) if capped else speed

    def changes(self, speed):
        policy = self.plan.policy
        for job in [job for job in self.present if speed[job]]:
            yield (self.service[job] - self.got[job]) / speed[job]
            marks = [self.review[job]] if policy in REVIEWED | {"lrpt"} else self.plan.levels
            if policy in REVIEWED | {"lrpt", "ml-prio", "ml-dps"}:
                ahead = [Fraction(mark) - self.got[job] for mark in marks]
                yield from (gap / speed[job] for gap in ahead if gap > 0)
        line = {
            "las": lambda job: (self.got[job], speed[job]),
            "lrpt": lambda job: (self.remaining(job), speed[job] * (2 * self.outlived(job) - 1)),
            "preemptive-ltfs": lambda job: (-self.ltfs(job)[0], self.slope[job]),
        }.get(policy)
        for (x, dx), (y, dy) in combinations(map(line, self.present) if line else [], 2):
            if dx != dy and (y - x) / (dx - dy) > 0:
                yield (y - x) / (dx - dy)
