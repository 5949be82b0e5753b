"""How many slots long jobs may hold, and when a route is taken to have slowed."""

import pytest

from sojourn.runtime.accounts import Accounts, Kind
from sojourn.runtime.demand import Demand
from sojourn.runtime.job import Job
from sojourn.runtime.reserve import Elsewhere, Reserve, learn


def reserve_of(slots=36, short=0.0, size=0.1):
    """The typical job takes 0.1 s, and a route with jobs of `size` asks for `short` slots."""
    demand, routes = Demand(), Accounts(Kind.ROUTE)
    route = routes.open("route", "route", 0.0, 1.0)
    route.asked = demand.everyone.asked = short * demand.span
    route.arrivals = route.asked / size
    reserve = Reserve(demand, routes)
    reserve.renew(slots, on=True)
    return reserve, route


def room_for(reserve, seconds, asked=0.0):
    """How many jobs of `seconds` may start, up to 99."""
    account = reserve.length_of(seconds)
    account.asked = asked * Demand().span
    while account.running < 99 and not reserve.is_reached(account):
        account.running += 1
    return account.running


@pytest.mark.parametrize(("slots", "seconds"), [(1, 1.6), (4, 1.6), (100, 8.0)])
def test_a_job_is_long_from_eight_typical_jobs_times_the_root_of_the_slots(slots, seconds):
    assert reserve_of(slots)[0].long_from == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("short", "size", "seconds", "most"),
    [
        (9, 0.1, 10, 36 - 9 - 3),
        (16, 0.9, 10, 36 - 16 - 4),
        (16, 1.1, 10, 99),  # not much shorter
        (49, 0.1, 10, 36 / 4),
        (0.01, 0.1, 100, 99),  # too rare to keep a slot for
        (0.01, 0.1, 200, 35),
        (0, 0.1, 200, 99),
    ],
)
def test_long_jobs_leave_the_slots_that_short_ones_ask_for_and_their_root(
    short, size, seconds, most
):
    assert room_for(reserve_of(36, short, size)[0], seconds) == most


@pytest.mark.parametrize(("asked", "most"), [(7.5, 11), (10, 11), (12, 9)])
def test_where_all_the_work_fits_long_jobs_get_some_slack_too(asked, most):
    assert room_for(reserve_of(36, 25)[0], 10, asked) == most


@pytest.mark.parametrize(("other", "most"), [(1000, 14), (16, 14), (8, 24)])
def test_jobs_about_as_long_or_longer_count_here_or_in_another_process(other, most):
    here, there = reserve_of(36, 9)[0], reserve_of(36, 9)[0]
    here.length_of(other).running = 10
    there.elsewhere = Elsewhere(running={other.bit_length() - 1: 10})
    assert room_for(here, 128) == room_for(there, 128) == most


def running(route, *ages):
    """Jobs predicted to take 1 s, at time 0."""
    jobs = [Job() for _ in ages]
    for job, age in zip(jobs, ages, strict=True):
        job.route, job.predicted, job.resumed, job.done_before = route, 1.0, -age, route.done
    return jobs


@pytest.mark.parametrize(
    ("ages", "ended_since", "need"),
    [
        ((9, 10, 1), 0, 19),
        ((9, 10), 1, 19),
        ((10,) * 9, 0, 4 * 10),
        ((9, 10), 2, 0),  # the tail of a healthy route
        ((7.9, 50), 0, 0),
        ((3.1, 4, 5), 0, 1.5 * 4.8),  # a little over what is long
        ((2.9, 4, 5), 0, 0),
        ((3.1, 4, 5), 1, 0),
    ],
)
def test_stuck_jobs_show_that_their_route_has_slowed(ages, ended_since, need):
    reserve, route = reserve_of(36, 9)
    route.done = 100
    jobs = running(route, *ages)
    for _ in range(ended_since):
        learn(route, 1.0, 1.0, complete=True)
    assert reserve.find_stuck(jobs, 0.0) == ([route] if need else [])
    assert route.need == pytest.approx(need)
    assert not reserve.find_stuck(jobs, 0.0)  # no news
    assert not reserve.find_stuck([], 0.0) and not route.need and not reserve.slowed


def test_three_overruns_in_a_row_are_believed_until_the_route_recovers():
    reserve, route = reserve_of(36, 9)

    def need_after(*times, complete=True):
        for seconds in times:
            learn(route, 1.0, seconds, complete=complete)
        reserve.find_stuck(running(route, 0.1), 0.0)
        return route.need

    assert need_after(9, 9, 2.9, 4, 20) == 0
    assert need_after(0.01, 6, complete=False) == 6  # one that is cut short shows nothing
    assert need_after(0.9) > 3 and route.done == 1
    assert need_after(0.9, 0.9) == 0 and route.done == 2


def test_a_route_that_has_slowed_keeps_only_enough_slots_to_show_its_recovery():
    reserve, route = reserve_of(32, 49)
    slow = reserve._routes.open("slow", "slow", 0.0, 1.0)
    reserve.find_stuck(running(slow, 9, 10), 0.0)
    assert room_for(reserve, 19) == 32 / 8 and not route.need
