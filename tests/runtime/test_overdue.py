"""Which jobs are overdue, at the edges of the rule."""

from math import inf

import pytest

from sojourn.runtime.accounts import Account, Kind
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan, tier_of
from sojourn.runtime.room import WaitingRoom


def waiting(room, arrival, within=None, pauses=0, route=None):
    job = Job(within=within)
    job.arrival, job.seq, job.pauses, job.route = arrival, room.depth + 1, pauses, route
    job.predicted, job.spread = 1.0, 0.0
    room.push(job)
    return job


@pytest.mark.parametrize("pauses", [0, 1])
@pytest.mark.parametrize(("within", "patience"), [(4.0, ()), (None, (5.0,))])
def test_a_job_that_has_begun_is_never_put_behind(pauses, within, patience):
    room = WaitingRoom(Plan("preemptive-ltfs", patience=patience), 10.0)
    old, fresh = waiting(room, 0.0, within, pauses), waiting(room, 8.0, within)
    assert room.is_overdue(old, 9.0) == (not pauses)
    assert room.pop(9.0) is (old if pauses else fresh)


def test_a_job_is_overdue_once_it_cannot_end_in_time_and_has_a_claim_again_at_its_bound():
    room = WaitingRoom(Plan("ltfs"), 10.0)
    assert room.review(0.0) == inf and not room.has_claim(0.0)
    job = waiting(room, 2.0, within=4.0)
    assert room.review(2.0) == 5.0
    assert room.has_timely(5.0) and not room.is_overdue(job, 5.0) and not room.overdue
    assert not room.has_timely(5.1) and room.is_overdue(job, 5.1) and room.overdue == 1
    assert not room.has_claim(41.9) and room.has_claim(42.0)


@pytest.mark.parametrize(
    ("usual", "median", "outlasted", "assumed"),
    [
        (10, 8, 0, 10),
        (10, 14, 14, 10),
        (10, 5, 0, 5),
        (10, 20, 20, 20),
        (10, 0, 12, 10),
        (10, 0, 20, inf),
        (0, 5, 0, 5),
        (0, 0, 5, inf),
    ],
)
def test_a_routes_own_patience_counts_only_where_it_clearly_differs(
    usual, median, outlasted, assumed
):
    room, route = WaitingRoom(Plan("ltfs", patience=(usual,)), 10.0), Account(Kind.ROUTE)
    route.patience = (median, outlasted)
    waiting(room, 0.0, route=route)
    assert room.review(0.0) == pytest.approx(0.8 * assumed - 1)


def test_a_target_that_is_tighter_than_the_loosest_steepens_the_slope_in_proportion():
    plan = Plan("ltfs", class_slopes=(3.0,), loosest=8.0)
    slopes = [plan.slope(0, 1.0, tier_of(within)) for within in (0.5, 1.9, 2.7, 3.0, 8.0, 60.0)]
    assert slopes == [48, 12, 12, 6, 3, 3] and plan.slope(0, 1.0) == 3
    assert 0 < tier_of(0.0) < 0.001 and 86_400 < tier_of(inf) < inf
