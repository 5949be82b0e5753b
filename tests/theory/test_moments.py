import math

import numpy as np
import pytest
from scipy import stats

from sojourn.runtime.plan import Plan
from sojourn.simulation.expected import expected
from sojourn.simulation.summary import mean_of
from sojourn.simulation.workloads import JobClass, Workload
from sojourn.theory import (
    Sizes,
    delta_for_least_cost,
    delta_for_least_third_moment,
    level_stretches,
    ltfs_wait_moments,
    parameter_for_variance,
    preemptive_priority_sojourn_moments,
    priority_wait_moments,
    sojourn_moments,
)
from sojourn.theory.moments import BY_SIZE
from sojourn.theory.orders import ORDERS, delta_third_moment, order_wait_moments
from tests.theory.runs import EXPONENTIAL, MM1, TWO_CLASSES, assert_within, run

LUMPY = Workload.poisson(0.4, Sizes.empirical([0.5, 1, 4], [3, 2, 1]))
UNIT = (1, 2, 6)


def check(plan, workload, slots=1, class_slopes=None):
    theory = expected(plan, workload, slots, class_slopes or [1])
    slopes = None if class_slopes is None else np.array(class_slopes, float)
    sojourn, _, which = run(plan, workload, slots=slots, class_slopes=slopes)
    assert theory.exact
    assert_within(mean_of(sojourn), theory.mean)
    if not math.isnan(theory.sd):
        assert_within(mean_of(sojourn**2), theory.sd**2 + theory.mean**2, widest=0.2)
    for index, mean in enumerate(theory.class_means):
        assert_within(mean_of(sojourn[which == index]), mean)


@pytest.mark.parametrize("workload", [MM1, LUMPY], ids=["exponential", "lumpy"])
@pytest.mark.parametrize("policy", [*ORDERS, *BY_SIZE])
def test_closed_forms_agree_with_the_simulator(policy, workload):
    check(Plan(policy, parameter=0.3), workload)


@pytest.mark.parametrize("policy", ["ltfs", "priority", "preemptive-priority"])
def test_size_classes_agree_with_the_simulator(policy):
    check(Plan(policy, thresholds=(0.5, 2.0), slopes=(9.0, 3.0, 1.0)), MM1)
    check(Plan(policy, thresholds=(0.1, 0.5, 1.0), slopes=(1.0, 2.0, 5.0, 2.0)), LUMPY)


@pytest.mark.parametrize(
    "policy", ["ltfs", "priority", "preemptive-priority", "preemptive-ltfs", "dps", "srpt", "lcfs"]
)
def test_named_classes_agree_with_the_simulator(policy):
    check(Plan(policy), TWO_CLASSES, class_slopes=[4, 1])


@pytest.mark.parametrize("policy", ["fcfs", "random", "ltfs"])
def test_many_slots_agree_with_the_simulator(policy):
    alike = Workload(3.2, (JobClass("a", 0.3, EXPONENTIAL), JobClass("b", 0.7, EXPONENTIAL)))
    check(Plan(policy), alike, slots=4, class_slopes=[4, 1])


@pytest.mark.parametrize("policy", ["fcfs", "lcfs", "sjf", "priority", "ltfs"])
def test_no_order_changes_the_wait_weighted_by_size(policy):
    """The conservation law: Σ ρ_k W_k = ρ W0 / (1 − ρ), and here ρ is 0.6 and W0 is 1."""
    sojourn, service, _ = run(Plan(policy), TWO_CLASSES, class_slopes=np.array([4.0, 1.0]))
    assert_within(mean_of(TWO_CLASSES.rate * service * (sojourn - service)), 0.6 / 0.4)


def test_reference_values():
    assert sojourn_moments("fcfs", 0.7, EXPONENTIAL) == pytest.approx((1 / 0.3, 2 / 0.3**2))
    assert sojourn_moments("srpt", 0.7, EXPONENTIAL) == pytest.approx((1.87457, 18.325), rel=1e-4)
    for policy, p, square in [
        ("impolite", 0.4, 21.605),
        ("rap", 0, 37.938),
        ("two-level", 0.5, 23.0395),
    ]:
        assert order_wait_moments(policy, 0.7, UNIT, p)[1] == pytest.approx(square, rel=2e-5)
    for policy, mean, variance in [("ps", 10 / 3, 23.077), ("lrpt", 11.111, 296.296)]:
        first, second = sojourn_moments(policy, 0.7, EXPONENTIAL)
        assert (first, second - first**2) == pytest.approx((mean, variance), rel=2e-5)
    times = preemptive_priority_sojourn_moments([0.2, 0.2], [UNIT, (2, 8, 48)], [2, 1])
    assert np.ravel(times) == pytest.approx([1.25, 5.625, 3.125, 65.234375])


def test_widely_spaced_slopes_are_fixed_priority():
    queue = [0.2, 0.1, 0.1, 0.05], [UNIT, (2, 8, 48), (1, 1, 1), (3, 9, 27)], [1e12, 1, 1e24, 1e12]
    assert np.ravel(ltfs_wait_moments(*queue)) == pytest.approx(
        np.ravel(priority_wait_moments(*queue))
    )


@pytest.mark.parametrize(
    ("sizes", "peer"),
    [
        (Sizes.exponential(17, shift=4), stats.expon(4, 17)),
        (Sizes.lognormal(math.exp(2), 2), stats.lognorm(2)),
        (Sizes.weibull(24, 0.25), stats.weibull_min(0.25)),
        (Sizes.weibull(math.gamma(1.5), 2), stats.weibull_min(2)),
        (Sizes.bounded_pareto(1.2, 4, 200_000), stats.truncpareto(1.2, 50_000, scale=4)),
    ],
)
def test_sizes_match_scipy(sizes, peer):
    assert sizes.moments == pytest.approx([peer.moment(p) for p in (1, 2, 3)], rel=1e-6)
    assert stats.kstest(sizes.draw(np.random.default_rng(0), 5000), peer.cdf).pvalue > 0.001


def test_a_mixture_draws_what_it_describes():
    sizes = Sizes.hyperexponential([1, 10], [9, 1])
    assert sizes.moments == pytest.approx((1.9, 21.8, 605.4))
    assert_within(mean_of(sizes.draw(np.random.default_rng(0), 50_000)), 1.9)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Sizes.exponential(0), "mean is 0"),
        (lambda: Sizes.bounded_pareto(1, 2, 2), "above low"),
        (lambda: Sizes.empirical([]), "at least one"),
        (lambda: Sizes.empirical([0]), "largest size is 0"),
        (lambda: Sizes.hyperexponential([1, 2], [1]), "2 sizes but 1 shares"),
        (lambda: sojourn_moments("srpt", 2, EXPONENTIAL), "unstable"),
        (lambda: sojourn_moments("ltfs", 0.5, EXPONENTIAL), "not one of"),
        (lambda: parameter_for_variance("delta", 0.7, UNIT, 100), "most is 46.4"),
        (lambda: parameter_for_variance("rap", 0.7, UNIT, 20), "only impolite and delta"),
        (lambda: delta_for_least_third_moment(0.7, 1, at_most=10), "least is 15.55"),
        (lambda: level_stretches(0.5, EXPONENTIAL, [1], [1]), "need 2 weights"),
        (lambda: level_stretches(0.9, EXPONENTIAL, [1, 2], [1e4, 10, 1]), "breaks down"),
    ],
)
def test_impossible_input_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.parametrize(("policy", "workload"), [("delta", MM1), ("impolite", LUMPY)])
def test_the_parameter_for_a_variance_gives_it(policy, workload):
    queue = workload.rate, workload.sizes.moments
    mean, square = order_wait_moments("fcfs", *queue)
    target = 1.8 * (square - mean**2)
    plan = Plan(policy, parameter=parameter_for_variance(policy, *queue, target))
    sojourn, service, _ = run(plan, workload)
    assert_within(mean_of((sojourn - service - mean) ** 2), target, widest=0.15)
    assert parameter_for_variance(policy, *queue, 0) == (policy == "delta")


def test_the_third_moment_under_delta():
    sojourn, service, _ = run(Plan("delta", parameter=0.3), Workload.poisson(0.4, EXPONENTIAL))
    assert_within(mean_of((sojourn - service) ** 3), delta_third_moment(0.4, 1, 0.3), widest=0.25)


@pytest.mark.parametrize(("at_most", "at_least"), [(30, 0), (30, 20), (99, 45)])
def test_the_least_third_moment_matches_a_search(at_most, at_least):
    allowed = [
        δ
        for δ in np.linspace(0, 1, 1001)
        if at_least <= order_wait_moments("delta", 0.7, UNIT, δ)[1] <= at_most
    ]
    best = min(allowed, key=lambda δ: delta_third_moment(0.7, 1, δ))
    assert delta_for_least_third_moment(0.7, 1, at_most, at_least) == pytest.approx(best, abs=1e-3)


def test_the_least_cost_is_fcfs_unless_fcfs_is_called_unfair():
    assert delta_for_least_cost(0.7, 1, 1, lambda δ: 1 - δ) == 1
    # d/dδ of 15.556 / (0.3 + 0.7 δ) + 25 δ is 0 here.
    root = (math.sqrt(15.5556 * 0.7 / 25) - 0.3) / 0.7
    assert delta_for_least_cost(0.7, 1, 1, lambda δ: 25 * δ) == pytest.approx(root, abs=1e-3)


@pytest.mark.parametrize(
    ("sizes", "weights", "speed_up", "error"),
    [
        (Sizes.bounded_pareto(1.2, 4, 200_000), None, 15.05, 0.01),
        (Sizes.bounded_pareto(1.2, 4, 200_000), (5, 1), 3.88, 0.02),
        (Sizes.exponential(17.243, shift=4), None, 2.71, 0.05),
        (Sizes.exponential(17.243, shift=4), (5, 1), 1.185, 0.01),
    ],
)
def test_short_jobs_gain_what_long_simulations_found(sizes, weights, speed_up, error):
    rate = 91.32 / 2000
    first, _ = level_stretches(rate, sizes, [50], weights)
    assert 1 / (1 - rate * sizes.mean) / first == pytest.approx(speed_up, rel=error)


def test_the_first_level_of_ml_prio_is_exact_and_the_rest_are_near():
    workload = Workload.poisson(0.25, Sizes.bounded_pareto(1.2, 0.6, 200))
    plan = Plan("ml-prio", levels=(2.0, 20.0))
    sojourn, service, _ = run(plan, workload)
    stretches = level_stretches(workload.rate, workload.sizes, plan.levels)
    assert_within(mean_of((sojourn / service)[service <= 2]), stretches[0])
    assert sojourn.mean() == pytest.approx(expected(plan, workload, 1, [1]).mean, rel=0.1)
    assert level_stretches(0.7, EXPONENTIAL, [1, 2], [3, 3, 3]) == pytest.approx([1 / 0.3] * 3)
