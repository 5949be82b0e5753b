"""How the controller scores a plan for clients who leave."""

from math import inf

import numpy as np
import pytest

from sojourn.controllers.deadlines import _judge
from sojourn.runtime.plan import Plan
from sojourn.simulation.deadline_window import DeadlineWindow
from sojourn.simulation.window import Window


def cost(service, patience, within=inf, cls=0, class_slopes=(1.0,), weighs=True):
    """Of jobs that come far apart, so that none waits."""
    service = np.array(service, float)
    count = len(service)
    classes = np.full(count, cls, np.intp)
    jobs = Window(np.arange(count) * 100.0, service, service, classes, np.zeros(1))
    ages = (np.full(count, each, float) for each in (0.0, within, patience, inf))
    window = DeadlineWindow(jobs, *ages, aborts=False)
    return _judge(window, 10.0, weighs=weighs)(Plan("ltfs", class_slopes=class_slopes))


def test_of_two_ways_to_lose_one_client_the_one_that_wastes_more_work_costs_more():
    """Losing all of the work counts as missing half of the jobs."""
    assert cost([1, 9], patience=[0.5, inf]) == pytest.approx(1 / 2 + 0.1 / 2)
    assert cost([1, 9], patience=[inf, 0.5]) == pytest.approx(1 / 2 + 0.9 / 2)


def test_a_late_answer_is_a_miss_but_wastes_nothing():
    assert cost([1, 9], patience=inf, within=5) == pytest.approx(1 / 2)


@pytest.mark.parametrize(("weighs", "missed"), [(True, 3 / 4), (False, 1 / 2)])
def test_a_miss_counts_by_its_classs_slope(weighs, missed):
    assert cost([1, 9], inf, 5, [0, 1], (1.0, 3.0), weighs) == pytest.approx(missed)
