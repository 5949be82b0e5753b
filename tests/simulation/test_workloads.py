import numpy as np
import pytest

from sojourn.errors import InputError
from sojourn.simulation.summary import mean_of, summarise
from sojourn.simulation.workloads import Bursts, JobClass, Workload
from sojourn.theory import Sizes

ONE = (JobClass("", 1.0, Sizes.constant(1)),)


@pytest.mark.parametrize("bursts", [None, Bursts(1, 3), Bursts(1, 3, 0.2)])
def test_arrivals_have_the_rate_and_the_spread_of_their_process(bursts):
    rate, window = 10, 20
    arrival = Workload(rate, ONE, bursts).draw(400_000)[0].arrival
    counts = np.bincount((arrival // window).astype(int))[:-1]
    variance = rate * window
    if bursts:  # the variance of a two-state Markov-modulated Poisson count
        swing, switch = rate * bursts.peak * (1 - bursts.calm_share), 1 + 1 / 3
        variance += 2 * swing**2 * (3 / 16) * (window - 1 / switch) / switch
    assert (np.diff(arrival) >= 0).all()
    assert counts.mean() == pytest.approx(rate * window, rel=0.02)
    assert counts.var() == pytest.approx(variance, rel=0.1)


def test_classes_name_their_jobs_and_hints_carry_the_error():
    classes = JobClass("a", 0.25, Sizes.constant(1)), JobClass("b", 0.75, Sizes.constant(3))
    trace, which = Workload(1, classes, prediction_error=0.5).draw(20_000)
    assert set(zip(trace.keys, trace.service, which, strict=True)) == {("a", 1, 0), ("b", 3, 1)}
    assert which.mean() == pytest.approx(0.75, abs=0.01)
    assert np.log(trace.sizes / trace.service).std() == pytest.approx(0.5, abs=0.01)


def test_bursts_too_short_to_draw_are_refused():
    with pytest.raises(InputError, match="so short"):
        Workload(1, ONE, Bursts(1e-9, 1e-9)).draw(1000)


def test_intervals_cover_the_truth_although_neighbours_are_alike():
    rng = np.random.default_rng(0)
    runs = [np.repeat(rng.exponential(1, 1000), 5) for _ in range(200)]
    summaries = [summarise(run, run) for run in runs]
    for name, truth in [("mean", 1), ("sd", 1), ("p50", np.log(2))]:
        estimates = [getattr(summary, name) for summary in summaries]
        assert 0.9 <= np.mean([abs(e.value - truth) < e.margin for e in estimates]) <= 0.99
    assert str(mean_of(np.ones(3))) == "1"
