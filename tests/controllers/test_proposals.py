"""What the controller proposes and how it scores, against closed forms and searches."""

from dataclasses import replace
from itertools import combinations, pairwise
from math import log, sqrt

import numpy as np
import pytest
from scipy.optimize import brentq

from sojourn.controllers.families import can_preempt, propose_families, propose_levels
from sojourn.controllers.objective import Summary, Target
from sojourn.controllers.offsets import offset_ladder
from sojourn.controllers.slopes import _closed_form, propose_slopes, slopes_at
from sojourn.controllers.thresholds import Partition, propose_partitions
from sojourn.estimators.records import blank
from sojourn.runtime.plan import Plan
from sojourn.simulation.window import Window


def window_of(predicted, service=None, slots=1, load=0.8):
    predicted = np.array(predicted, float)
    service = predicted if service is None else np.array(service, float)
    arrival = np.linspace(0, service.sum() / (load * slots), len(service))
    return Window(arrival, service, predicted, np.zeros(len(service), np.intp), np.zeros(slots))


def test_a_summary_is_of_wait_plus_work():
    summary = Summary.of(np.arange(101.0)[::-1], np.full(101, 2.0))
    assert summary == Summary(50, 52, pytest.approx(sqrt((101**2 - 1) / 12)), 101)


def test_the_objective_is_the_manuals():
    assert Target().objective(3, 4) == 7
    assert Target(5, mean_power=2, sd_power=0.5).objective(3, 4) == 9 + 5 * 2
    capped = Target(max_sd=2)
    assert capped.objective(3, 4) == 3
    assert [capped.excess(Summary(0, 3, sd, 9)) for sd in (1, 2, 3)] == [0, 0, 0.5]
    assert Target().excess(Summary(0, 3, 99, 9)) == 0


def test_of_plans_alike_on_the_objective_a_lower_mean_wins_unless_its_tail_is_much_longer():
    fcfs = Summary(1, mean=4, sd=4, p99=20)

    def score(weight=1, **changed):
        return Target(weight).score(replace(fcfs, **changed), fcfs)

    assert score() == score(p99=5) == score(p99=21.9) == 1 < score(p99=22.1)
    assert 0.97 < score(mean=3, sd=5) < 1 < score(mean=3, sd=5, p99=25) < 1.1
    assert score(mean=2, sd=2) == pytest.approx(0.5, abs=0.05)
    assert score(weight=0, p99=99) == 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("most", [2, 3])
def test_the_cuts_are_the_best_of_all_by_cobhams_formula_and_in_heavy_traffic(seed, most):
    sizes = np.array([0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0])
    counts = np.random.default_rng(seed).integers(5, 60, 7) * np.arange(7, 0, -1) ** 2 // 4 + 2
    work = sizes * counts

    def cobham(cuts):
        def idle(upto):
            return 1 - 0.8 * work[:upto].sum() / work.sum()

        return sum(counts[a:b].sum() / idle(a) / idle(b) for a, b in pairwise((0, *cuts, 7)))

    def heavy(cuts):
        return -sum(work[a:b].sum() ** 2 / counts[a:b].sum() for a, b in pairwise((0, *cuts, 7)))

    best = {min(combinations(range(1, 7), most - 1), key=cost) for cost in (cobham, heavy)}
    proposed = propose_partitions(window_of(np.repeat(sizes, counts)), 0.8, most)
    assert {tuple(np.searchsorted(sizes, each.thresholds, "right")) for each in proposed} == best


def test_a_cut_falls_in_the_middle_of_the_gap_between_two_routes():
    (partition,) = propose_partitions(window_of([0.01, 1.0] * 20), 0.8, 8)
    assert partition.thresholds in ((0.08,), (0.1,))


@pytest.mark.parametrize(("errors", "classes"), [(2.9, 1), (3.1, 2), (-9, 1)])
def test_classes_stay_apart_only_if_the_later_is_longer_by_three_standard_errors(errors, classes):
    """Student's t, for two samples of 10 that have one spread."""
    first = np.tile([999.0, 1001.0], 5)
    gap = errors * first.std(ddof=1) * sqrt(2 / 10)
    window = window_of([1.0] * 10 + [2.0] * 10, [*first, *(first + gap)])
    assert len(Partition.finest(window).distinct()) == classes


def test_only_the_neighbours_that_are_alike_are_joined():
    partition = Partition.finest(window_of([1, 2, 4, 8] * 9, [1, 5, 5, 9] * 9)).distinct()
    assert partition.sizes.mean == pytest.approx([1, 5, 9])
    assert np.searchsorted(partition.thresholds, [1, 2, 4, 8]).tolist() == [0, 1, 1, 2]


def test_slopes_are_a_power_of_the_size_up_to_a_bound():
    partition = Partition.finest(window_of([0.01, 0.25, 1.0]))
    assert slopes_at(partition, 0.5) == (10, 2, 1) and slopes_at(partition, 3) == (1e4, 64, 1)
    ladder, keen = propose_slopes(partition, 0.9, 1, Target(weight=0))
    assert ladder == sorted(set(ladder)) and ladder[keen] >= ladder[-2]
    assert propose_slopes(partition, 0.9, 1, Target(weight=50))[1] < keen


@pytest.mark.parametrize("slots", [1, 4])
def test_with_equal_slopes_the_closed_form_is_pollaczek_and_khinchines(slots):
    sizes = np.array([1.0, 1.0, 1.0, 5.0])
    rate = 0.8 * slots / sizes.mean()
    wait = rate * ((sizes / slots) ** 2).mean() / (2 * 0.2)
    variance = wait**2 + rate * ((sizes / slots) ** 3).mean() / (3 * 0.2) + sizes.var()
    got = _closed_form(Partition.finest(window_of(sizes)), (1.0, 1.0), 0.8, slots, Target())
    assert got == pytest.approx(wait + sizes.mean() + sqrt(variance))


@pytest.mark.parametrize("slots", [1, 4])
def test_the_search_for_offsets_starts_at_yu_and_scullys(slots):
    sizes = np.array([1.0, 1.0, 1.0, 5.0])
    fast, arrivals = sizes / slots, 0.8 * slots / sizes.mean()
    rate = brentq(lambda g: arrivals * np.expm1(g * fast).mean() - g, 1e-6, 9)
    short, long = (-log(1 - np.exp(-rate * s / slots)) / rate + s - s / slots for s in (1, 5))
    window = window_of(sizes, slots=slots)
    ladder, start = offset_ladder(window, Partition.finest(window))
    low = min(short, long)
    assert ladder[start] == pytest.approx((short - low, long - low), rel=0.05)
    leads = [first - second for first, second in ladder]
    assert leads == sorted(set(leads))


def finished(sizes, **columns):
    jobs = blank(len(sizes))
    for name, value in {"service": sizes, **columns}.items():
        jobs[name] = value
    return jobs


def test_jobs_count_as_pausing_if_the_long_ones_do_so_often():
    sizes = [0.1, 0.1, 0.1, 10.0]
    assert can_preempt(finished(sizes, pauses=[0, 0, 0, 4]))
    assert not can_preempt(finished(sizes, pauses=[99, 99, 99, 2]))


def test_age_is_proposed_only_for_a_heavy_tail_and_nothing_that_ignores_a_users_slopes():
    def policies(sizes, class_slopes=(1.0,), **columns):
        best = Plan("ltfs", class_slopes=class_slopes)
        return {plan.policy for plan in propose_families(finished(sizes, **columns), best)}

    chances = np.linspace(0.001, 0.999, 400)
    light, heavy, by_size = -np.log(chances), 1 / chances, {"preemptive-ltfs", "srpt"}
    assert policies(heavy) == by_size | {"las", "ps", "ml-prio", "ml-dps"}
    assert policies(light) == policies(heavy[:50]) == policies(heavy, flow=1) == by_size
    assert policies(heavy, (1.0, 2.0)) == {"preemptive-ltfs"}


def test_levels_cut_the_work_into_the_stated_shares():
    sizes = 1 / np.linspace(0.01, 1, 50)
    plans = list(propose_levels(sizes, Plan("ml-prio")))
    done = [[np.minimum(sizes, age).sum() / sizes.sum() for age in plan.levels] for plan in plans]
    shares = [[0.3], [0.6], [0.85], [0.3, 0.7], [0.2, 0.4, 0.6, 0.8]]
    assert done == [pytest.approx(each, abs=0.015) for each in shares]
    weights = {plan.weights for plan in propose_levels(sizes, Plan("ml-dps"))}
    assert {(1, 1 / 5), (1, 1 / 25), (1, 1 / 5, 1 / 25)} <= weights
