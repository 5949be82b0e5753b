"""What `stats()` and the log say on a bad day, and a dry run."""

import asyncio
import logging
import random

import pytest

from sojourn import Overloaded
from sojourn.config import load_config
from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine
from sojourn.runtime import accounts
from sojourn.runtime.job import Job
from tests.virtual import dispatcher, now, run, together, work


def watched(made, draw, rate, looks):
    """Stats at each of `looks`, while jobs arrive as `draw(rng, time)` has them."""

    async def main():
        rng, tasks, seen = random.Random(1), [], []
        for look in looks:
            while now() < look:
                await asyncio.sleep(rng.expovariate(rate(now())))
                seconds, slot = draw(rng, now())
                tasks.append(asyncio.create_task(work(made, seconds, **slot)))
            seen.append(made.stats())
        for task in tasks:
            task.cancel()
        await together(*tasks)
        return seen

    return run(main())


def named(groups):
    return {group.name: group for group in groups}


def test_a_flood_is_named_once_and_its_end_once(caplog):
    def draw(rng, time):
        flood = 20 < time < 35 and rng.random() < 0.75
        flow = "noisy" if flood else rng.choice(["ann", "bob"])
        return 0.1, {"key": f"GET /users/{rng.randrange(999)}?token=s3", "flow": flow, "timeout": 2}

    calm, flood, after = watched(
        dispatcher(4), draw, lambda time: 80 if 20 < time < 35 else 20, (19, 30, 50)
    )
    assert [each.name for each in flood.routes] == ["GET /users/*"]
    flows = named(flood.flows)
    assert [flows[name].held_back for name in ("noisy", "ann", "bob")] == ["share", None, None]
    assert flows["noisy"].waiting > 50 and flows["noisy"].share == pytest.approx(0.5, abs=0.08)
    assert flows["noisy"].recent.refused > 200 and not flows["ann"].recent.refused
    assert (calm.load, flood.load, after.load) == pytest.approx((0.5, 2, 0.5), rel=0.2)
    assert not after.recent.refused and not any(each.held_back for each in after.flows)
    said = [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
    assert len(said) == 2 and "'noisy' is held back" in said[0] and "no longer" in said[1]


def test_a_stuck_route_is_shown_with_its_slots_and_counts_as_load():
    def draw(rng, time):
        if rng.random() < 0.1:
            return 60 if time > 20 else 0.1, {"key": "GET /rates"}
        return 0.1, {"key": "GET /items"}

    (stats,) = watched(dispatcher(16), draw, lambda _: 60, (30,))
    rates, items = (named(stats.routes)[name] for name in ("GET /rates", "GET /items"))
    assert rates.held_back == "reserve" and rates.stuck == rates.running == stats.stuck >= 2
    assert rates.longest_run > 9 and rates.waiting > 30 and stats.load > 3
    assert items.held_back is None and items.recent.mean_wait < 0.1


def test_each_request_is_in_one_count_and_a_small_starving_route_is_listed():
    async def main():
        made = dispatcher(64, target={"within": 1}, classes={"tiny": {"max_slots": 1}})

        async def ending(how):
            async with made.slot("GET /odd") as slot:
                await asyncio.sleep(0.1)
                getattr(slot, how)()

        await together(
            *(work(made, 0.5, key=f"GET /{a}{b}") for a in "kmnpt" for b in "aeiou" for _ in "xx"),
            *(work(made, 2, key="GET /tiny", cls="tiny", timeout=1) for _ in range(4)),
            ending("fail"),
            ending("client_left"),
        )
        return made.stats()

    stats = run(main())
    recent = stats.recent
    counts = (recent.answered, recent.late, recent.failed, recent.gave_up, recent.refused)
    assert counts == (50, 1, 1, 1, 3) and len(stats.routes) == 20
    assert stats.routes[0].name == "GET /tiny" and stats.routes[0].recent.mean_wait == 0.75


def test_accounts_are_bounded_and_a_regular_outlasts_a_scan(monkeypatch):
    monkeypatch.setattr(accounts, "_ON_TRIAL", 50)
    engine = Engine(load_config(slots=4, policy="fcfs"), InlineSolver())
    for index in range(2000):
        flow = "regular" if index < 20 else f"once {index}"
        engine.admit(job := Job("job", flow=flow), index)
        engine.finish(job, index + 0.1)
    names = {each.name for each in engine.scheduler.shares.fairness.tenants.by_key.values()}
    assert "regular" in names and len(names) <= 51


def test_a_dry_run_limits_nothing_and_says_what_it_sees():
    made = dispatcher(2, dry_run=True, max_queue=0, flows={"max_slots": 1})
    (stats,) = watched(made, lambda *_: (0.5, {"key": "job", "flow": "ann"}), lambda _: 20, (60,))
    assert stats.dry_run and not stats.waiting and not stats.recent.refused
    # The number running is Poisson with a mean of 10, and over 15 one time in twenty.
    assert stats.trial.mean_running == pytest.approx(10, rel=0.1)
    assert 16 <= stats.trial.suggested_slots <= 18 and stats.trial.would_wait > 0.99
    assert stats.flows[0].held_back == "cap"


def test_switching_a_dry_run_on_releases_the_queue_and_off_restores_the_limit():
    async def main():
        made = dispatcher(1, max_queue=2)

        async def switch():
            for on in (True, False):
                await asyncio.sleep(1)
                made.dry_run = on

        later = [work(made, 5, at=3 + n / 10) for n in range(3)]
        return await together(switch(), *(work(made, 5) for _ in range(3)), *later)

    *started, refused = run(main())[1:]
    assert [each[0] for each in started] == [0, 1, 1, 6, 11] and isinstance(refused, Overloaded)


@pytest.mark.parametrize(
    "broken",
    [
        "predictor.profile",
        "predictor.learn",
        "observer.ended",
        "observer.arrived",
        "controller.poll",
        "watch.look",
        "scheduler.review",
    ],
)
def test_an_exception_in_learning_or_reporting_fails_no_job(broken, caplog):
    async def main():
        made = dispatcher(2)
        part, name = broken.split(".")
        setattr(getattr(made.engine, part), name, lambda *_, **__: 1 / 0)
        return await together(*(work(made, 1, key="job") for _ in range(6)))

    assert [started for started, _ in run(main())] == [0, 0, 1, 1, 2, 2]
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError]
