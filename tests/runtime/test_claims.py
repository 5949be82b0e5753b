"""Who is taken to ask for too much, when steady demand on 10 slots changes."""

import pytest

from sojourn.runtime.claims import Claims
from sojourn.runtime.demand import Demand

SLOTS, WORK = 10, 0.1


def too_much(kind, usual, then, on=True, weights=None):
    """Each of `usual` and `then` has the slots that each account asks for, for a long while."""
    demand = Demand()
    claims, now = Claims(demand), 0.0
    table = getattr(claims, kind)
    accounts = {name: table.open(name, name, 0.0, (weights or {}).get(name, 1.0)) for name in usual}
    for asked, seconds, waiting in ((usual, 200, 0), (then, 80, 50)):
        for _ in range(seconds):
            for name, slots in asked.items():
                table.seen(accounts[name], demand.tick)
                accounts[name].new = False
                for account in (accounts[name], demand.everyone):
                    account.asked += slots
                    account.arrivals += slots / WORK
            demand.advance(now := now + 1, 0.0, SLOTS, waiting, 0)
            claims.renew(SLOTS, 0.0, on=on)
    return "".join(name for name, each in accounts.items() if claims.is_too_much(each, 50, 50))


CALM = {"a": 1, "b": 1, "c": 5}


@pytest.mark.parametrize(
    ("then", "tenants", "routes"),
    [
        (CALM, "", ""),
        ({"a": 3, "b": 1, "c": 5}, "", ""),  # it all fits
        ({"a": 20, "b": 1, "c": 5}, "ac", "a"),  # a route that is as large as usual is spared
        ({"a": 20, "b": 1, "c": 4}, "a", "a"),
        ({"a": 2, "b": 2, "c": 10}, "c", "c"),
        ({"a": 8, "b": 1, "c": 20}, "ac", "ac"),
    ],
)
def test_those_above_the_max_min_fair_share_ask_for_too_much(then, tenants, routes):
    assert too_much("tenants", CALM, then) == tenants
    assert too_much("routes", CALM, then) == routes
    assert not too_much("routes", CALM, then, on=False)


@pytest.mark.parametrize(("weights", "over"), [({}, "ab"), ({"b": 3.0}, "a")])
def test_a_routes_share_is_in_proportion_to_its_weight(weights, over):
    calm, then = {"a": 1, "b": 1, "c": 1}, {"a": 20, "b": 6, "c": 1}
    assert too_much("routes", calm, then, weights=weights) == over
