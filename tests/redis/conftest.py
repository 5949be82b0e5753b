import asyncio

import pytest

from sojourn import Dispatcher
from tests.redis.servers import RedisServer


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
