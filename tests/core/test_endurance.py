import pytest

from benchmarks import auto_slots
from benchmarks.soak import Soak
from sojourn.controllers.solver import InlineSolver
from sojourn.runtime.job import OUTCOMES
from tests.core.virtual import run


@pytest.mark.parametrize("seed", range(2))
def test_under_chaos_every_job_ends_once_within_the_limit(seed):
    soak = Soak(10_000, seed)
    soak.dispatcher._engine.controller._solver = InlineSolver()
    faults = run(soak.run())
    assert faults == dict.fromkeys(faults, 0)
    assert set(soak.endings) == set(OUTCOMES) - {"closed"}


def test_auto_slots_follow_a_changing_capacity():
    found = auto_slots.phases(auto_slots.CAPACITIES, 20_000, seed=0)
    for capacity, (limit, used) in zip(auto_slots.CAPACITIES, found, strict=True):
        assert limit < 1.6 * capacity and used > 0.85
