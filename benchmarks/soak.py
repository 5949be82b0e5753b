"""Jobs under random cancels, timeouts, failures, pauses, plan changes and new limits.

The jobs keep their own books, apart from the dispatcher's, and any difference fails the run. It
uses a real event loop, with `auto` solving in its child process beside the forced changes of plan.
"""

import argparse
import asyncio
import random
from collections import Counter
from dataclasses import replace

import uvloop

from sojourn import Dispatcher, Overloaded
from sojourn.runtime.job import REFUSALS, SERVED
from sojourn.runtime.queues import DISCIPLINES

CLIENTS = 200
CLASSES = {"interactive": {"slope": 4}, "batch": {"slope": 0.5}}


class Soak:
    def __init__(self, jobs, seed):
        self.rng = random.Random(seed)
        self.dispatcher = Dispatcher(8, max_queue=CLIENTS - 20, classes=CLASSES)
        self.numbers = iter(range(jobs))
        self.starts = bytearray(jobs)
        self.inside = self.over_limit = self.plans = 0
        self.ceiling = 8
        self.endings = Counter()

    def enter(self):
        self.inside += 1
        self.over_limit += self.inside > self.ceiling

    async def job(self, number):
        rng = self.rng
        options = {
            "key": f"GET /{rng.choice('abcdef')}/{number}",
            "timeout": rng.choice([0.0, 0.002, 0.02]) if rng.random() < 0.1 else None,
            "cls": rng.choice([None, *CLASSES]),
            "flow": rng.choice([None, str(number % 50)]),
        }
        async with self.dispatcher.slot(**options) as slot:
            self.starts[number] += 1
            for turn in range(rng.randint(1, 3)):
                if turn:
                    await slot.checkpoint()
                self.enter()
                try:
                    await asyncio.sleep(0.001 if rng.random() < 0.01 else 0)
                finally:
                    self.inside -= 1
            if rng.random() < 0.05:
                raise ValueError

    async def client(self):
        for number in self.numbers:
            task = asyncio.create_task(self.job(number))
            if self.rng.random() < 0.15:
                for _ in range(self.rng.choice([1, 2, 3, 5, 20, 60])):
                    await asyncio.sleep(0)
                task.cancel()
            try:
                await task
                self.endings["ok"] += 1
            except Overloaded as error:
                self.endings[error.reason] += 1
                await asyncio.sleep(0.002)
            except ValueError:
                self.endings["failed"] += 1
            except asyncio.CancelledError:
                self.endings["cancelled" if self.starts[number] else "abandoned"] += 1
            if number % 250 == 0:
                await self.change()

    async def change(self):
        engine, rng = self.dispatcher.engine, self.rng
        plan = replace(
            engine.scheduler.plan,
            policy=rng.choice(list(DISCIPLINES)),
            thresholds=(rng.choice([1e-4, 1e-3]),),
            slopes=(rng.uniform(1, 50), 1.0),
            levels=(1e-3,),
            weights=(5.0, 1.0),
            rank=max,
        )
        engine.adopt(plan, self.dispatcher.now())
        self.plans += 1
        self.dispatcher.slots = slots = rng.randint(4, 16)
        self.ceiling = max(self.ceiling, slots)
        while self.dispatcher.slots == slots and len(engine.scheduler.running) > slots:
            await asyncio.sleep(0.001)  # a lower limit takes hold as jobs end
        if self.dispatcher.slots == slots:
            self.ceiling = slots

    async def run(self):
        """Return a count of each kind of fault."""
        async with self.dispatcher:
            await asyncio.gather(*(self.client() for _ in range(CLIENTS)))
            stats = self.dispatcher.stats()
        books = Counter()
        for totals in stats.totals.values():
            books.update(totals.outcomes)
        # A job that is cancelled in the moment after a grant or a refusal never hears of it.
        miscounted = sum(abs(books[each] - self.endings[each]) for each in ("ok", "failed"))
        miscounted += sum(max(self.endings[each] - books[each], 0) for each in REFUSALS)
        ran = sum(self.endings[outcome] for outcome in SERVED)
        return {
            "slots leaked": stats.running + stats.waiting,
            "jobs lost": abs(len(self.starts) - books.total()) + abs(sum(self.starts) - ran),
            "jobs run twice": sum(count > 1 for count in self.starts),
            "endings miscounted": miscounted,
            "starts above the limit": self.over_limit,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    soak = Soak(5000 if parser.parse_args().quick else 1_000_000, seed=0)
    faults = uvloop.run(soak.run())
    print("| | count |\n|---|---|")
    rows = {"jobs": len(soak.starts), "changes of plan": soak.plans, **soak.endings, **faults}
    for name, count in rows.items():
        print(f"| {name} | {count:,} |")
    raise SystemExit(any(faults.values()))
