"""What the limit makes of a service's refusals, one at a time."""

import pytest

from sojourn.controllers.refusals import Refusals
from sojourn.runtime.job import Job


def job(started=0.0, route="route"):
    made = Job()
    made.started, made.route = started, route
    return made


def test_refusals_lower_the_limit_to_the_other_jobs_in_flight_but_by_half_at_most():
    refusals, limits = Refusals(), [40]
    for running in (20, 19, 12, 3):
        limits.append(refusals.refused(job(), 1.0, running, limits[-1], typical=1.0))
    assert limits == [40, 19, 18, 11, 10]
    assert [refusals.end_round(now) for now in (2.0, 3.0)] == [False, True]


@pytest.mark.parametrize(("served", "limit"), [(90, 19), (110, 20)])
def test_one_refusal_in_a_hundred_changes_nothing(served, limit):
    refusals = Refusals()
    for _ in range(served):
        refusals.accepted(job(), 20)
    assert refusals.refused(job(), 1.0, 20, 20, typical=1.0) == limit


def test_a_cut_is_taken_back_if_nothing_is_served_after_it_and_refusals_are_then_excused():
    refusals = Refusals()
    assert refusals.refused(job(), 0.0, 20, 20, typical=1.0) == 19
    assert refusals.refused(job(), 7.9, 19, 19, typical=1.0) == 18
    assert refusals.refused(job(), 8.1, 18, 18, typical=1.0) == 20
    for now in range(9, 17):
        assert refusals.refused(job(), now, 20, 20, typical=1.0) == 20
        refusals.end_round(now)
    assert refusals.refused(job(), 17.0, 20, 20, typical=1.0) == 19


@pytest.mark.parametrize(("served", "limit"), [("quota", 12), ("other", 20)])
def test_a_cut_is_taken_back_if_one_route_is_refused_while_another_is_served(served, limit):
    refusals = Refusals()
    for running in range(20, 12, -1):
        refusals.refused(job(route="quota"), 1.0, running, running, typical=1.0)
    assert refusals.accepted(job(2.0, served), 12) == limit


def test_a_cut_is_taken_back_at_the_third_refusal_under_a_limit_that_has_just_worked():
    refusals, limits = Refusals(), [20]
    for now in range(4):
        limits.append(refusals.refused(job(), now, limits[-1], limits[-1], typical=1.0))
        for _ in range(5):
            refusals.accepted(job(now + 0.5), limits[-1])
    assert limits == [20, 19, 18, 17, 20]
