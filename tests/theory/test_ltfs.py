import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import minimize

from sojourn.theory import ltfs_slopes_for_waits, ltfs_wait_moments, nearest_reachable_waits


def ltfs_mean_waits(rates, moments, b):
    """Eq. 57 of Lu and Squillante, which the package does not use."""
    work = np.array(rates)[:, None] * np.array(moments)
    ρ, b = work[:, 0], np.array(b, float)
    fcfs = work[:, 1].sum() / 2 / (1 - ρ.sum())
    W = np.zeros(len(b))
    for k in np.argsort(b):
        passed = (ρ * W) @ (1 - np.minimum(b, b[k]) / b[k])
        W[k] = (fcfs - passed) / (1 - ρ @ (1 - b[k] / np.maximum(b, b[k])))
    return W


def exponential(*means):
    return [(m, 2 * m**2, 6 * m**3) for m in means]


def constant(*sizes):
    return [(s, s**2, s**3) for s in sizes]


TWO = ([0.2, 0.2], exponential(1, 2))
REFERENCE = [
    (*TWO, [2, 1], [1.944444, 2.777778], [11.653635, 27.229081]),
    (*TWO, [10, 1], [1.402439, 3.048780], [5.979012, 33.607319]),
    (
        [0.5, 0.1, 0.02],
        constant(0.5, 3, 12),
        [16, 4, 1],
        [3.710614, 7.633225, 17.197908],
        [27.822997, 125.93063, 840.842161],
    ),
    (
        [0.3, 0.2, 0.1, 0.05],
        exponential(0.5, 1, 2, 5),
        [9, 3, 3, 1],
        [4.000514, 7.723765, 7.723765, 16.041667],
        [37.127299, 146.159241, 146.159241, 758.690201],
    ),
]


def random_queue(seed, idle=0.2):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 9)
    means = rng.lognormal(0, 1.5, count)
    rates = rng.random(count) / means
    rates[1:][rng.random(count - 1) < idle] = 0
    rates *= rng.uniform(0.05, 0.98) / (rates @ means)
    slopes = rng.choice(rng.lognormal(0, 2, count), count)
    return rates, exponential(*means), slopes


@pytest.mark.parametrize(("rates", "moments", "slopes", "means", "squares"), REFERENCE)
@pytest.mark.parametrize("step", [1, -1])
def test_reference_values_in_either_order(rates, moments, slopes, means, squares, step):
    first, second = ltfs_wait_moments(rates[::step], moments[::step], slopes[::step])
    assert first == pytest.approx(means[::step], rel=1e-6)
    assert second == pytest.approx(squares[::step], rel=1e-6)
    found = ltfs_slopes_for_waits(rates[::step], moments[::step], means[::step])
    assert found == pytest.approx(slopes[::step], rel=1e-4)


def test_the_two_recursions_agree_on_the_mean():
    for seed in range(200):
        queue = random_queue(seed)
        assert ltfs_wait_moments(*queue)[0] == pytest.approx(ltfs_mean_waits(*queue), rel=1e-9)


@pytest.mark.parametrize("gap", [0, 1e-16, 1e-12, 2e-10, 1e-8])
def test_nearly_equal_slopes_are_fcfs(gap):
    means, squares = ltfs_wait_moments(*TWO, [1 + gap, 1])
    assert means == pytest.approx([2.5, 2.5])
    assert squares == pytest.approx([2 * 2.5**2 + 0.2 * 54 / (3 * 0.4)] * 2)


def test_only_the_ratios_of_slopes_matter():
    assert ltfs_wait_moments(*TWO, [2e-300, 1e-300]) == ltfs_wait_moments(*TWO, [2, 1])
    assert ltfs_wait_moments(*TWO, [1e300, 1e-300])[0] == pytest.approx([1.25, 3.125])


def test_a_class_with_no_arrivals_is_the_limit_of_a_rare_one():
    moments, slopes = exponential(1, 1, 1, 2, 1), [9, 4, 2, 1, 0.5]
    none = ltfs_wait_moments([0, 0.2, 0, 0.2, 0], moments, slopes)
    rare = ltfs_wait_moments([1e-10, 0.2, 1e-10, 0.2, 1e-10], moments, slopes)
    assert np.array(none) == pytest.approx(np.array(rare))
    assert ltfs_wait_moments([0, 0], constant(0, 1), [2, 1]) == ((0, 0), (0, 0))


@pytest.mark.parametrize(
    ("rates", "moments", "slopes", "cause"),
    [
        ([0.5, 0.25], exponential(1, 2), [2, 1], "unstable: its load is 1,"),
        ([], [], [], "at least one class"),
        ([0.1], exponential(1, 2), [1], "1 rates but 2 rows"),
        (*TWO, [1], "2 rates but 1 slopes"),
        (*TWO, [1, 0], r"slopes\[1\] is 0"),
        (*TWO, [math.nan, 1], r"slopes\[0\] is nan"),
        ([-0.1], exponential(1), [1], r"rates\[0\] is -0.1"),
        ([0.1], [(2, 1, 9)], [1], "not the variance"),
        ([0.1], [(1, 2, 3)], [1], "impossible"),
        ([0.1], [(1, 2)], [1], "has 2 entries"),
        ([0.1], [1], [1], "sequence of numbers"),
    ],
)
def test_bad_input_names_its_cause(rates, moments, slopes, cause):
    with pytest.raises(ValueError, match=cause):
        ltfs_wait_moments(rates, moments, slopes)


def test_slopes_survive_a_round_trip_through_waits():
    for seed in range(300):
        rates, moments, slopes = random_queue(seed)
        waits = ltfs_mean_waits(rates, moments, slopes)
        found = ltfs_slopes_for_waits(rates, moments, waits)
        assert found == pytest.approx(slopes / slopes.min(), rel=1e-5)
        assert nearest_reachable_waits(rates, moments, np.multiply(waits, 7)) == pytest.approx(
            waits
        )


@pytest.mark.parametrize(
    ("waits", "cause"),
    [([1, 1], "conservation law.* 2.5"), ([0.5, 3.5], "strict priority: class 0 .* 1.25")],
)
def test_unreachable_waits_name_their_cause(waits, cause):
    with pytest.raises(ValueError, match=cause):
        ltfs_slopes_for_waits(*TWO, waits)


def test_the_nearest_waits_can_be_reached():
    for seed in range(300):
        rates, moments, wishes = random_queue(seed)
        nearest = nearest_reachable_waits(rates, moments, wishes)
        slopes = ltfs_slopes_for_waits(rates, moments, nearest)
        assert ltfs_mean_waits(rates, moments, slopes) == pytest.approx(nearest, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_no_slopes_come_nearer_than_the_nearest_waits(seed):
    rates, moments, wishes = random_queue(seed, idle=0)
    loads = rates * [row[0] for row in moments]

    def distance(waits):
        return loads @ (np.array(waits) * np.log(waits / wishes))

    def searched(logs):
        return distance(ltfs_mean_waits(rates, moments, np.exp(logs)))

    best = minimize(searched, np.zeros(len(rates)), bounds=[(-40, 40)] * len(rates))
    assert distance(nearest_reachable_waits(rates, moments, wishes)) <= best.fun + 1e-9


def test_a_hundred_strict_priorities_have_finite_slopes():
    rates, moments = [0.008] * 100, exponential(*[1] * 100)
    waits = nearest_reachable_waits(rates, moments, 2.0 ** np.arange(100))
    slopes = ltfs_slopes_for_waits(rates, moments, waits)
    assert ltfs_mean_waits(rates, moments, slopes) == pytest.approx(waits, rel=1e-3)


def test_importing_the_theory_loads_nothing_heavy():
    code = "import sys, sojourn.theory; print({'scipy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
