from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chisquare

from sojourn.errors import InputError
from sojourn.runtime.plan import Plan
from sojourn.simulation.simulator import POLICIES, simulate
from tests.simulation.brute import brute_force


def random_case(policy, seed):
    """Odd seeds put everything on a coarse grid, so that ties are common."""
    rng = np.random.default_rng(seed)
    count, slots = rng.integers(1, 16), int(rng.choice([1, 1, 2, 3, 5]))
    gaps, service = rng.exponential(0.7 / slots, count), rng.exponential(1, count)
    predicted = service * rng.lognormal(0, 0.5, count) if seed % 4 < 2 else service
    slopes = rng.choice(rng.lognormal(0, 1.5, rng.integers(1, 12)), count)
    if seed % 2:
        gaps, service, predicted = np.floor(gaps * 2), np.ceil(service * 2), np.ceil(predicted * 2)
        slopes = rng.choice([1.0, 2.0, 3.0], count)
    plan = Plan(
        policy,
        **({"thresholds": (0.5, 1.0), "offsets": (3.0, 1.0, 0.0)} if policy == "boost" else {}),
        levels=(0.5, 2.0),
        weights=tuple(rng.choice([1.0, 2.0, 8.0], 3)),
        parameter=0.4,
        exponents=(2.0, 1.0) if seed % 3 else (1.0, 2.0),
        rank=lambda remaining, size: 1024 * (size > 1) + remaining,
        seed=seed,
    )
    return plan, np.cumsum(gaps) - 1, service, slots, predicted, slopes


def agree(policy, seed):
    plan, arrival, service, slots, predicted, slopes = case = random_case(policy, seed)
    seen = {"predicted": predicted, "slopes": slopes, "spread": np.full(len(service), 0.25)}
    times = simulate(plan, arrival, service, slots=slots, **seen)
    return np.allclose(times, brute_force(*case), rtol=0, atol=1e-9)


@pytest.mark.parametrize("policy", POLICIES)
def test_every_job_starts_and_ends_as_in_the_brute_force_model(policy):
    assert [seed for seed in range(48) if not agree(policy, seed)] == []


@pytest.mark.parametrize("policy", POLICIES)
def test_one_slot_never_idles_while_work_waits(policy):
    rng = np.random.default_rng(1)
    arrival, service = np.cumsum(rng.exponential(1, 2000)), rng.exponential(0.9, 2000)
    service[::7] = 0
    predicted = rng.choice([0, 0.5, 2], 2000)
    plan = replace(random_case(policy, 0)[0], thresholds=(0.0, 1.0), slopes=(1e9, 3.0, 1.0))
    finish, start = simulate(plan, arrival, service, predicted=predicted)
    assert (start >= arrival).all()
    assert (finish >= start + service - 1e-9).all()
    fcfs = simulate(Plan(), arrival, service).finish
    last_of_busy_period = np.append(fcfs[:-1] < arrival[1:], True)
    latest = np.maximum.accumulate(finish)
    assert latest[last_of_busy_period] == pytest.approx(fcfs[last_of_busy_period], abs=1e-7)


def test_thresholds_cut_predictions_and_include_their_end():
    plan = Plan("priority", thresholds=(2.0,), slopes=(2.0, 1.0))
    times = simulate(plan, [0, 0, 0], [1, 1, 1], predicted=[1, 2.5, 2])
    assert times.finish.tolist() == [1, 3, 2]


def test_random_insertion_makes_every_place_equally_likely():
    # In each round two of three jobs still wait when a fourth arrives.
    rounds = 3000
    arrival = np.add.outer(10.0 * np.arange(rounds), [0, 0.1, 0.2, 0.3, 1.5]).ravel()
    start = simulate(Plan("random-insertion"), arrival, np.ones(len(arrival))).start
    orders = Counter(map(tuple, start.reshape(rounds, 5).argsort().tolist()))
    assert len(orders) == 6 * 3
    assert chisquare(list(orders.values())).pvalue > 0.001


def test_no_jobs_and_more_slots_than_jobs():
    assert simulate(Plan("ps"), [], []).finish.size == 0
    assert simulate(Plan("srpt"), [0, 0], [2, 1], slots=10**12).finish.tolist() == [2, 1]


@pytest.mark.parametrize(
    ("plan", "changes", "cause"),
    [
        (Plan("fifo"), {}, "unknown policy 'fifo'"),
        (Plan(), {"slots": 0}, "slots is 0"),
        (Plan(), {"arrival": [1, 0]}, "ascending"),
        (Plan(), {"service": [1]}, "each of the 2 jobs"),
        (Plan(), {"service": [1, -1]}, "service must be finite and 0 or more"),
        (Plan(), {"predicted": [1, np.nan]}, "predicted must be finite"),
        (Plan("dps"), {"slopes": [1, 0]}, "above 0"),
        (Plan("ltfs", thresholds=(1.0,)), {}, "1 thresholds need 2 slopes"),
        (Plan("ml-dps", levels=(1.0,)), {}, "1 levels need 2 weights"),
        (Plan("ml-prio", levels=(2.0, 1.0)), {}, "ascending"),
        (Plan("delta", parameter=2), {}, "from 0 to 1"),
        (Plan("smart"), {}, "needs a rank"),
    ],
)
def test_bad_input_names_its_cause(plan, changes, cause):
    with pytest.raises(InputError, match=cause):
        simulate(plan, **{"arrival": [0, 1], "service": [1, 1]} | changes)
