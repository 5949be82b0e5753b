import numpy as np
import pytest

from sojourn.config import Config
from sojourn.replay import fcfs
from sojourn.replay.run import replay
from sojourn.simulation.trace import Trace


@pytest.fixture(scope="module")
def trace():
    """Rounded, so that it has ties and requests of no length."""
    rng = np.random.default_rng(5)
    return Trace(rng.exponential(0.4, 600).cumsum().round(1), rng.exponential(1, 600).round(1))


@pytest.mark.parametrize("slots", [1, 3, 10**9])
def test_it_gives_the_waits_that_the_engine_does(trace, slots, monkeypatch):
    monkeypatch.setattr(fcfs, "_CHUNK", 250)
    config = Config(slots=slots, policy="fcfs", classes={"api": {"match": "GET /api*"}})
    assert fcfs.plain_waits(trace, config).tolist() == replay(trace, config).waits.tolist()


@pytest.mark.parametrize(
    "settings",
    [
        {"policy": "auto"},
        {"max_queue": 5},
        {"timeout": 0},
        {"quantum": 1},
        {"target": {"within": 1}},
        {"classes": {"a": {"bypass": True}}},
        {"classes": {"a": {"timeout": 1}}},
        {"classes": {"a": {"within": 1}}},
        {"classes": {"a": {"reserve": 1}}},
        {"classes": {"a": {"max_slots": 1}}},
        {"classes": {"a": {"max_queue": 0}}},
        {"flows": {"max_slots": "50%"}},
        {"flows": {"max_queue": 0}},
    ],
)
def test_anything_more_is_left_to_the_engine(trace, settings):
    assert fcfs.plain_waits(trace, Config(**{"slots": 2, "policy": "fcfs", **settings})) is None
