import math
from itertools import combinations

import numpy as np
import pytest

from sojourn.runtime.plan import Plan
from sojourn.simulation.expected import expected
from sojourn.simulation.summary import mean_of
from sojourn.simulation.workloads import Workload
from sojourn.theory import Sizes, best_partition, sojourn_moments
from sojourn.theory.partitions import best_slopes, partition
from tests.theory.runs import EXPONENTIAL, MM1, TWO_CLASSES, assert_within, run


def mean_only(mean, sd):
    return mean


def test_class_moments_are_conditional():
    shares, moments = partition(EXPONENTIAL, [1.0])
    assert shares == pytest.approx([1 - 1 / math.e, 1 / math.e], rel=1e-3)
    assert moments[1] == pytest.approx([2, 5, 16], rel=2e-3)


def test_the_best_two_priority_classes_are_the_textbook_ones():
    # With exponential sizes the best cut x solves 1 / load = 1 + exp(-x) / (x - 1).
    (cut,) = best_partition(0.7, EXPONENTIAL, 2, mean_only, "priority").thresholds
    assert 1 + math.exp(-cut) / (cut - 1) == pytest.approx(1 / 0.7, rel=0.005)


def test_more_classes_close_in_on_sjf():
    means = [best_partition(0.7, EXPONENTIAL, k, mean_only, "priority").mean for k in (1, 2, 4, 8)]
    sjf = sojourn_moments("sjf", 0.7, EXPONENTIAL)[0]
    assert means == sorted(means, reverse=True)
    assert means[0] == pytest.approx(1 / 0.3)
    assert sjf < means[-1] < 1.01 * sjf


def test_no_point_of_a_grid_beats_the_design():
    design = best_partition(0.7, EXPONENTIAL, 2)
    for cut in np.linspace(0.4, 3, 14):
        for slope in np.geomspace(1, 30, 14):
            other = expected(Plan("ltfs", (cut,), (slope, 1.0)), MM1, 1, [1])
            assert design.mean + design.sd <= other.mean + other.sd + 1e-5
    sojourn, _, _ = run(Plan("ltfs", design.thresholds, design.slopes), MM1)
    assert_within(mean_of(sojourn), design.mean)


@pytest.mark.parametrize("classes", [2, 3, 9])
def test_a_few_distinct_sizes_are_cut_where_a_full_search_cuts_them(classes):
    values = [0, 1, 2, 5, 20, 100]
    sizes = Sizes.empirical(values, [10, 40, 30, 15, 4, 1])
    workload = Workload.poisson(0.8 / sizes.mean, sizes)
    count = min(classes, len(values))
    plans = [
        Plan("priority", c, tuple(range(count, 0, -1))) for c in combinations(values, count - 1)
    ]
    best = min(expected(plan, workload, 1, [1]).mean for plan in plans)
    design = best_partition(workload.rate, sizes, classes, mean_only, "priority")
    assert design.mean == pytest.approx(best)


def test_slopes_are_no_steeper_than_they_need_be():
    sizes = Sizes.lognormal(1, 1.2)
    design = best_partition(0.9, sizes, 2)
    strict = expected(
        Plan("priority", design.thresholds, (2, 1)), Workload.poisson(0.9, sizes), 1, [1]
    )
    assert design.slopes[0] < 1000
    assert design.mean + design.sd < 1.001 * (strict.mean + strict.sd)


def test_the_best_slopes_match_a_scan():
    design = best_slopes([0.2, 0.2], [c.sizes.moments for c in TWO_CLASSES.classes])
    scan = [expected(Plan("ltfs"), TWO_CLASSES, 1, [b, 1]) for b in np.geomspace(0.5, 50, 200)]
    assert design.mean + design.sd == pytest.approx(min(e.mean + e.sd for e in scan), rel=1e-5)
