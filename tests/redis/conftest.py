import asyncio
from concurrent.futures import Future
from dataclasses import replace

import pytest

from sojourn import Dispatcher
from sojourn.controllers.decision import Decision
from tests.redis.servers import RedisServer
from tests.redis.virtual import Pool


@pytest.fixture
def server(tmp_path):
    with RedisServer(tmp_path) as server:
        yield server


@pytest.fixture
async def join(server):
    """Makes members of one pool. They share nothing but Redis and the test's event loop."""
    made = []

    def join(slots, policy="fcfs", redis=(), **options):
        made.append(Dispatcher(slots, policy, redis={"url": server.url, **dict(redis)}, **options))
        return made[-1]

    yield join
    await asyncio.wait_for(asyncio.gather(*(dispatcher.aclose() for dispatcher in made)), 20)


@pytest.fixture
def pool(server, monkeypatch):
    return Pool(server, monkeypatch)


class Rounds(list):
    """Of the solver that was asked, and the snapshot. `choice` overrides fields of its plans."""

    def __init__(self):
        self.choice = {}


@pytest.fixture
def asked(monkeypatch):
    """Puts in a solver that notes who asked it what, and gives each round a plan of its own."""
    asked = Rounds()

    class Solver:
        def submit(self, snapshot, target):
            asked.append((self, snapshot))
            plan = replace(snapshot.plan, thresholds=(0.01,), slopes=(1.0 + len(asked), 1.0))
            answer = Future()
            answer.set_result(
                Decision(snapshot.now, "adopted", "a test", replace(plan, **asked.choice))
            )
            return answer

        def close(self):
            pass

    monkeypatch.setattr("sojourn.dispatch.wiring.ProcessSolver", Solver)
    return asked
