"""The metrics of a pool's members add up to the pool."""

import pytest

from sojourn.adapters.prometheus import Page
from tests.adapters.harness import parse, total
from tests.redis.members import Gauge, alone, settled
from tests.waiting import eventually


async def test_workers_on_one_page_count_the_pool_once(join, server, tmp_path):
    members = busy, _, _ = [join(4) for _ in range(3)]
    pages = [Page(dispatcher, tmp_path) for dispatcher in members]
    await settled(*members)
    for _ in range(10):
        await Gauge().job(busy, 0.01)

    def scrape():
        for page in pages:
            page.join()
            page.flush()
        samples = parse(pages[0].render()[1].decode())
        return lambda name: total(samples, f"sojourn_{name}")

    def work():
        """In slots. It falls as time passes, so a scrape's lies between two readings."""
        stats = busy.stats()
        return stats.load * stats.part

    before, metric, after = work(), scrape(), work()
    assert (metric("slots"), metric("redis_up")) == pytest.approx((4, 1))
    assert 0 < after <= 4 * metric("load_ratio") <= before

    server.kill()
    await eventually(lambda: all(map(alone, members)))
    metric = scrape()
    assert (metric("slots"), metric("redis_up")) == (4, 0)
