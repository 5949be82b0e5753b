"""A member that runs the released code. It takes a call on each line, and answers in JSON.

Its solver is a stand-in, so that the plans it makes are known by their threshold.
"""

import asyncio
import json
import logging
import sys
from concurrent.futures import Future
from dataclasses import asdict, replace

import redis

from sojourn import Dispatcher
from sojourn.config import load_config
from sojourn.controllers.decision import Decision

try:
    from sojourn.dispatch import wiring
    from sojourn.redis.shared_engine import SharedEngine
except ImportError:  # the first release
    from sojourn.shared.engine import SharedEngine

    from sojourn import wiring


class Solver:
    def __init__(self):
        self.classes_seen = set()

    def submit(self, snapshot, target):
        self.classes_seen.update(snapshot.finished["cls"].tolist())
        plan = replace(snapshot.plan, thresholds=(0.07,), slopes=(7.0, 1.0))
        answer = Future()
        answer.set_result(Decision(snapshot.now, "adopted", "the release", plan))
        return answer

    def close(self):
        pass


class Member(logging.Handler):
    def __init__(self, url):
        super().__init__(logging.WARNING)
        self.url, self.client, self.solver = url, redis.from_url(url, protocol=2), Solver()
        self.warnings, self.tasks, self.peak = [], [], 0
        wiring.ProcessSolver = lambda: self.solver

    def emit(self, record):
        self.warnings.append(record.getMessage())

    async def kind(self, **settings):
        engine = SharedEngine(load_config(redis=self.url, **settings), self.solver, print)
        engine.shutdown()
        return engine.kind

    async def join(self, **settings):
        self.dispatcher = Dispatcher(redis=self.url, **settings)

    async def load(self, clients, cls):
        """Keep jobs coming, and count those that run in the key "running"."""

        async def client():
            while True:
                async with self.dispatcher.slot(cls=cls):
                    self.peak = max(self.peak, self.client.incr("running"))
                    try:
                        await asyncio.sleep(0.003)
                    finally:
                        self.client.decr("running")

        self.tasks += [asyncio.create_task(client()) for _ in range(clients)]

    async def queue(self, name):
        """Add a job that puts its name in the list "order", and lasts until "end" exists."""

        async def job():
            async with self.dispatcher.slot():
                self.client.rpush("order", name)
                while not self.client.exists("end"):
                    await asyncio.sleep(0.005)

        self.tasks.append(asyncio.create_task(job()))
        await asyncio.sleep(0)

    async def state(self):
        engine, stats = self.dispatcher._engine, self.dispatcher.stats()
        reply = engine._member.reply
        return {
            "leads": bool(reply and reply.leads),
            "reported": engine.scheduler.answered == engine.scheduler.admitted,
            "plan": asdict(stats.plan),
            "reasons": [decision.reason for decision in stats.decisions],
            "classes_seen": sorted(self.solver.classes_seen),
            "peak": self.peak,
            "warnings": self.warnings,
        }

    async def forget(self):
        self.solver.classes_seen.clear()

    async def leave(self):
        for task in self.tasks:
            task.cancel()
        await self.dispatcher.aclose()


async def main():
    member = Member(sys.argv[1])
    logging.getLogger("sojourn").addHandler(member)
    while line := await asyncio.to_thread(sys.stdin.readline):
        name, arguments = json.loads(line)
        print(json.dumps(await getattr(member, name)(**arguments)), flush=True)


asyncio.run(main())
