import pytest

from benchmarks.soak import Soak
from sojourn.controllers.solver import InlineSolver
from sojourn.runtime.job import OUTCOMES
from tests.virtual import run


@pytest.mark.parametrize("seed", range(2))
def test_under_chaos_every_job_ends_once_within_the_limit(seed):
    soak = Soak(10_000, seed)
    soak.dispatcher.engine.controller._solver = InlineSolver()
    faults = run(soak.run())
    assert faults == dict.fromkeys(faults, 0)
    # A full queue nearly always has a job to shed here, so "queue_full" may not be seen.
    assert set(soak.endings) - {"queue_full"} == set(OUTCOMES) - {
        "closed",
        "over_cap",
        "queue_full",
    }
