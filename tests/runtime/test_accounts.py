"""The accounts, the demand that is read from them, and fair shares of it."""

import random
from math import exp, inf

import pytest

from sojourn.runtime import accounts
from sojourn.runtime.accounts import Account, Accounts, Kind
from sojourn.runtime.claims import fair_share
from sojourn.runtime.demand import Demand


@pytest.mark.parametrize("seed", range(8))
def test_the_fair_share_is_the_level_at_which_the_slots_are_just_used_up(seed):
    rng = random.Random(seed)
    asked = {
        Account(Kind.TENANT, weight=rng.choice([0.5, 1, 3])): (
            rng.uniform(0, 9),
            rng.choice([1, 4]),
        )
        for _ in range(rng.randrange(1, 7))
    }
    slots = rng.uniform(0.2, 0.95) * sum(own * many for own, many in asked.values())
    level = fair_share(asked, slots)
    given = sum(many * min(own, level * each.weight) for each, (own, many) in asked.items())
    assert given == pytest.approx(slots)


def test_if_all_seem_to_fit_only_the_largest_of_several_is_over_its_share():
    asked = {Account(Kind.TENANT): (own, 1) for own in (3.0, 1.0)}
    assert 2.9 < fair_share(asked, 10) < 3
    asked.popitem()
    assert fair_share(asked, 10) == inf


def test_use_fades_in_one_tick_and_demand_in_five_and_neither_grows_back():
    account = Account(Kind.ROUTE, tick=2.0)
    account.asked, account.arrivals, account.use = 6.0, 3.0, 1.0
    for tick in (3.0, 7.0, 4.0):
        account.fade(tick)
    assert (account.asked, account.size, account.use) == pytest.approx((6 / exp(1), 2, exp(-5)))


def test_a_crowd_of_strangers_pushes_out_neither_a_regular_nor_one_with_a_job(monkeypatch):
    monkeypatch.setattr(accounts, "_ON_TRIAL", 10)
    table = Accounts(Kind.TENANT)
    regular, thrice, running, waiting = (table.open(name, name, 0.0, 1.0) for name in "abcd")
    for tick in (1.0, 2.0):
        table.seen(thrice, tick)
    for tick in (1.0, 2.0, 3.0):
        table.seen(regular, tick)
    running.running, waiting.jobs["job"] = 1, None
    for number in range(500):
        last = table.open(number, "x" * 9999, 4.0, 1.0)
    assert {"a", "b", "c", "d"} & table.by_key.keys() == {"a", "c", "d"}
    assert len(table.by_key) == len(table.by_number) <= 13 and len(last.name) <= 256
    assert table.latest(1) == [regular, last]


def test_among_too_many_regulars_the_longest_unseen_is_forgotten(monkeypatch):
    monkeypatch.setattr(accounts, "_REGULARS", 4)
    table = Accounts(Kind.ROUTE)
    busy = table.open("busy", "", 0.0, 1.0)
    for number in range(20):
        other = table.open(number, "", 0.0, 1.0)
        for account in (busy, other) * 3:
            table.seen(account, 1.0)
    assert {"busy", 19} <= table.by_key.keys() <= {"busy", 17, 18, 19}


def test_the_typical_job_is_the_geometric_mean_and_follows_a_change():
    demand = Demand()
    for seconds in (0.1, 10.0, 8.0):
        demand.learn(seconds)
    assert demand.typical == pytest.approx(2.0)
    for seconds in [0.0] + [1.0] * 3000 + [30.0] * 1500:
        demand.learn(seconds)
    assert demand.typical == pytest.approx(30, rel=0.02)


class Offered:
    """Work at a steady load on 4 slots, where a tick is 10 s."""

    def __init__(self):
        self.demand, self.now = Demand(), 0.0
        self.demand.advance(0.0, 0.0, 4, 0, 0)

    def run(self, seconds, load, waiting=0, overdue=0):
        """Return whether there is trouble at the end."""
        for _ in range(seconds * 4):
            self.demand.everyone.asked += load
            self.now += 0.25
            self.demand.advance(self.now, 0.0, 4, waiting, overdue)
        return self.demand.trouble_since is not None


@pytest.mark.parametrize("seconds", [20, 300])
def test_demand_is_the_slots_asked_for_however_long_it_has_been_watched(seconds):
    offered = Offered()
    offered.run(seconds, 0.75)
    demand = offered.demand
    assert demand.tick == pytest.approx(seconds / 10)
    assert demand.of(demand.everyone) == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize(
    ("slots", "limit", "tick"), [(1, 0, 10), (20, 0, 4), (999, 0, 1.6), (1, 30, 30)]
)
def test_a_tick_is_so_many_typical_jobs_or_the_latency_target(slots, limit, tick):
    demand = Demand()
    demand.advance(0.0, limit, slots, 0, 0)
    assert demand.horizon == pytest.approx(tick)


def test_trouble_takes_a_queue_and_too_much_work_and_lasts_until_there_is_clearly_less():
    offered = Offered()
    assert not offered.run(200, 1.07, waiting=50)
    assert not offered.run(200, 1.15, waiting=7)
    assert offered.run(1, 1.15, waiting=8)
    assert offered.run(300, 0.98, waiting=1)
    assert not offered.run(200, 0.9, waiting=50)


@pytest.mark.parametrize(
    ("load", "overdue", "believed"), [(3.0, 0, True), (1.7, 0, False), (1.7, 8, True)]
)
def test_a_sudden_flood_is_believed_within_a_tick(load, overdue, believed):
    offered = Offered()
    offered.run(200, 0.5)
    assert offered.run(10, load, waiting=50, overdue=overdue) == believed
    assert not offered.run(15, 0.0)


def test_a_queue_stands_once_it_has_been_long_for_five_ticks():
    offered = Offered()
    offered.run(100, 1.0, waiting=7)
    offered.run(49, 1.0, waiting=8)
    assert not offered.demand.standing
    offered.run(2, 1.0, waiting=8)
    assert offered.demand.standing


def test_a_sample_of_many_small_accounts_stands_for_them_all():
    demand, table = Demand(), Accounts(Kind.TENANT)
    for number in range(1000):
        last = table.open(number, "", 0.0, 1.0)
        last.asked = 1.0
    last.asked, demand.everyone.asked = 501.0, 1500.0
    sample = dict(demand.sample(table))
    assert len(sample) < 200 and sample[last] == 1
    assert sum(each.asked * many for each, many in sample.items()) == pytest.approx(1500)
