"""The search for a limit, before a modelled service whose capacity is known. Times are in jobs."""

import asyncio
import logging

import numpy as np
import pytest

from benchmarks.limit_model import SHOP, Phase, Service, beyond_workers
from sojourn.adapters.asgi import SojournMiddleware
from sojourn.config import load_config
from tests import virtual

PLENTY = 10_000


def waits(service, but=None):
    calls = [call for call in service.calls if call.key != but]
    return np.array([call.started - call.arrival for call in calls]) / service.unit


def limits(service, since=0):
    times, slots = np.array(service.limits).T
    moments = np.linspace(since * service.unit, service.now, 200)[1:]
    return slots[np.searchsorted(times, moments) - 1]


@pytest.mark.parametrize(
    ("phases", "settings"),
    [
        ([Phase(100, 4)], {"unit": 0.002}),
        ([Phase(70, 40)], {"unit": 120, "shares": True}),
        ([Phase(70, 30), Phase(120, 6)], {}),
        ([Phase(100, 6), Phase(90, 30)], {"shares": True}),
        ([Phase(70, 12), Phase(120, 12, slowness=4)], {}),
        ([Phase(70, 12), Phase(120, 12, slowness=0.25)], {}),
        ([Phase(40, 12, load=0.5), Phase(120, 12, load=2)], {"shares": True, "max_queue": 50}),
    ],
)
def test_it_settles_just_above_the_workers(phases, settings):
    used, stretch, _ = Service(**settings).play(phases).figures(settle=40)
    assert used > 0.8
    assert stretch < 1.5


def test_it_holds_through_noise_and_a_shifting_mix():
    cheap, dear = {"GET /a": (9, 0.2), "GET /b": (1, 2)}, {"GET /a": (1, 0.2), "GET /b": (9, 2)}
    phases = [Phase(150, 8, routes=routes) for routes in (cheap, dear) * 3]
    low, median, high = np.percentile(limits(Service(spread=0.8).play(phases), 150), (20, 50, 95))
    assert 7 <= low <= median <= 12
    assert high <= 16


def test_refusals_find_a_cap_and_its_lifting():
    phases = [Phase(30, 20, refuses=beyond_workers), Phase(120, 5, refuses=beyond_workers)]
    service = Service().play(phases)
    used, _, refused = service.figures(settle=10)
    assert used > 0.8
    assert refused < 0.03
    phases.append(Phase(80, 20, refuses=beyond_workers))
    assert Service().play(phases).figures(settle=40)[0] > 0.8


@pytest.mark.parametrize(
    "refuses",
    [
        lambda call, service: call.key == "GET /a",
        lambda call, service: call.flow == "tenant0",
        lambda call, service: service.rng.random() < 0.2,
        lambda call, service: service.now / service.unit % 40 > 20,  # a quota that runs out
    ],
)
def test_refusals_that_are_not_for_want_of_room_do_not_throttle(refuses):
    service = Service().play(
        [Phase(20, 200, load=0.08), Phase(80, 200, load=0.08, refuses=refuses)]
    )
    assert limits(service).min() > 2
    assert np.mean(waits(service) < 5) > 0.95


def test_a_healthy_service_is_not_held_up_by_a_cold_start_or_a_burst():
    phases = [Phase(10, PLENTY, load=0.008), Phase(20, PLENTY, load=0.0005)]
    service = Service().play([*phases, Phase(6, PLENTY, load=0.03)])
    assert waits(service).max() < 1


@pytest.mark.parametrize("rush", [0.6, 1.5])
def test_one_route_that_slows_is_given_room(rush):
    """Whether or not a rush has shown where the service is full."""
    routes = {**SHOP, "GET /reviews": (10, 0.5)}
    phases = [Phase(60, 8, load=rush, routes=routes), Phase(40, 8, load=0.6, routes=routes)]
    slow = Phase(150, 8, load=0.6, routes=routes, outside={"GET /reviews": 400})
    service = Service(max_queue=50, isolate=False).play([*phases, slow])
    engine = service.engines[0]
    others = [call.done - call.arrival for call in service.calls if call.arrival > service.began]
    assert np.mean(np.array(others) < 10 * service.unit) > 0.95
    assert len(engine.scheduler.running) > 80
    assert rush < 1 or "stuck" in engine.stats(service.now).limit_reason


def test_processes_that_share_a_service_keep_it_just_full():
    service = Service(processes=3).play([Phase(500, 18)], clients=150)
    used, stretch, _ = service.figures(settle=100)
    assert used > 0.9
    assert stretch < 2.2  # with no limit, over 8


def test_it_says_why_it_moved_and_does_not_flood_the_log(caplog):
    with caplog.at_level(logging.INFO, "sojourn"):
        service = Service(unit=0.2).play([Phase(150, 4)])
    moves = [each.message for each in caplog.records if "the limit is now" in each.message]
    assert 1 <= len(moves) <= 3
    assert "slots. " in moves[-1]
    assert service.engines[0].stats(service.now).limit_reason.endswith(".")
    assert Service(4).engines[0].stats(0).limit_reason is None


def test_a_given_start_and_most_are_kept_and_a_reload_keeps_what_was_found():
    service = Service(2, max_slots=5)
    assert service.engines[0].scheduler.slots == 2
    assert limits(service.play([Phase(40, 20)])).max() == 5
    service = Service().play([Phase(80, 4)])
    engine = service.engines[0]
    found = engine.scheduler.slots
    engine.reconfigure(load_config(policy="fcfs", max_queue=99), service.now)
    assert engine.scheduler.slots == found < 10
    engine.reconfigure(load_config(policy="fcfs", slots=30), service.now)
    assert (engine.scheduler.slots, engine.finder) == (30, None)


def test_a_dry_run_moves_nothing():
    service = Service(dry_run=True).play([Phase(60, 4)])
    assert (waits(service).max(), set(limits(service))) == (0, {128})


def test_handlers_that_block_the_loop_come_to_wait_where_they_can_be_ordered():
    """They never await, and together ask for twice the loop's time."""

    async def app(scope, receive, send):
        asyncio.get_running_loop()._virtual.now += 0.002 if scope["path"] == "/cheap" else 0.1
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": b""})

    async def ignore(message):
        pass

    async def call(at, path):
        await asyncio.sleep(at - virtual.now())
        scope = {"type": "http", "method": "GET", "path": path, "headers": []}
        await limited(scope, asyncio.Event().wait, ignore)

    async def main():
        rng = np.random.default_rng(0)
        paths = rng.choice(["/cheap", "/heavy"], 600, p=(0.7, 0.3)).tolist()
        calls = asyncio.gather(*map(call, np.sort(rng.uniform(0, 10, 600)), paths))
        await asyncio.sleep(10)
        stats = limited.dispatcher.stats()
        await calls
        return stats

    limited = SojournMiddleware(app, policy="fcfs")
    stats = virtual.run(main())
    assert stats.slots <= 3
    assert stats.waiting > 100


def test_streams_that_never_end_are_let_in_from_a_cold_start():
    service = Service().play([Phase(100, PLENTY, load=3, routes={"GET /events": (1, 6000)})])
    scheduler = service.engines[0].scheduler
    assert len(scheduler.running) > 400
    assert scheduler.waiting <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_healthy_service_with_a_heavy_tail_is_never_limited(seed):
    service = Service(seed=seed, spread=1.5).play([Phase(200, PLENTY, load=0.0008, routes=SHOP)])
    assert waits(service).max() == 0
