"""On random bad days, no group that asks for less than its share does clearly worse than in FCFS.

`python -m benchmarks.random_days` tries many more.
"""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import bad_traffic, peer_queues
from benchmarks.bad_days import SERVICES
from benchmarks.random_days import draw, in_time, losers, modest

_FARM = replace(SERVICES[-1], spans=(6, 8, 0))


# Of the first 24 seeds, those whose days have under 4,000 requests.
@pytest.mark.parametrize("seed", [0, 2, 6, 11, 12, 15, 18, 20, 22, 23])
def test_no_modest_group_loses(seed):
    _, day, clients = draw(seed, calm_requests=500)
    assert modest(day) and losers(day, clients) == []


def test_the_search_finds_a_loser_where_there_is_one():
    """Under shortest job first, a flood of cheap requests passes everyone."""
    day = bad_traffic.route_flood(np.random.default_rng(0), _FARM, 1.0, "thumbnail")
    assert "preview" in modest(day) and "thumbnail" not in modest(day)
    assert losers(day, "leave at random", policy="sjf")


def test_the_peers_agree_with_the_engine_where_they_are_fcfs():
    day = bad_traffic.rush(np.random.default_rng(0), _FARM, 1.2)
    given = day.trace.arrival, day.trace.service, _FARM.slots, _FARM.limit
    expected = in_time(day, "leave", policy="fcfs")
    assert 0.2 < expected.mean() < 0.9
    for times in (
        peer_queues.fcfs(*given),
        peer_queues.fair_queuing(*given, [""] * len(day.trace)),
        peer_queues.adaptive_lifo(*given, np.inf, np.inf),
    ):
        assert np.array_equal(times <= _FARM.limit, expected)
