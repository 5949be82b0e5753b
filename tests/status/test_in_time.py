"""What is said of a real dispatcher's traffic, and how soon, in virtual time."""

import asyncio
import math
import random
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from sojourn import Overloaded
from sojourn.adapters.metrics import read
from tests import virtual
from tests.status.test_json import facts

MIX = {"GET /items": (77, 0.05), "GET /search": (20, 0.3), "GET /export": (3, 1.5)}
MEAN = sum(share * work for share, work in MIX.values()) / 100
PATIENCE = 3


def watch(seconds, load, look, work_of=lambda key, now: MIX[key][1], policy="sjf"):
    """What `look` sees each second of 8 slots at `load(now)`, and when clients were answered."""
    rng, seen, answers = random.Random(1), [], []

    async def request(dispatcher, key):
        slot = dispatcher.slot(key)
        leaving = asyncio.get_running_loop().call_later(PATIENCE, slot.client_left)
        with suppress(Overloaded):
            async with slot:
                await asyncio.sleep(work_of(key, virtual.now()) * rng.uniform(0.7, 1.3))
        answers.append((virtual.now(), virtual.now() < leaving.when()))
        leaving.cancel()

    async def clients(dispatcher):
        tasks = []
        while True:
            await asyncio.sleep(rng.expovariate(load(virtual.now()) * 8 / MEAN))
            (key,) = rng.choices(list(MIX), [share for share, _ in MIX.values()])
            tasks.append(asyncio.create_task(request(dispatcher, key)))

    async def main():
        dispatcher = virtual.dispatcher(8, policy)
        task = asyncio.create_task(clients(dispatcher))
        for _ in range(seconds):
            seen.append(look(dispatcher))
            await asyncio.sleep(1)
        task.cancel()

    virtual.run(main())
    return seen, answers


def status(dispatcher):
    return facts(dispatcher.stats(), virtual.now())


def seconds_with(words, seen):
    return [at for at, found in enumerate(seen) if words in " ".join(found["warnings"])]


def test_a_rush_is_warned_of_in_time_and_the_figures_are_the_clients_own():
    seen, answers = watch(65, lambda now: 1.6 if 20 <= now < 45 else 0.5, status)
    warned = seconds_with("faster than the slots", seen)
    assert 20 < warned[0] <= 25 and warned == list(range(warned[0], warned[-1] + 1))
    assert warned[-1] >= 45 and seconds_with(" ", seen)[-1] < 45 + PATIENCE + 10
    assert seconds_with(" ", seen)[0] > 20
    assert "GET /export" in [each["name"] for each in seen[44]["routes"] if each["starving"]]
    recent = seen[44]["recent"]
    theirs = [answered for at, answered in answers if 44 - recent["seconds"] < at <= 44]
    share = recent["answered"] / recent["requests"]
    assert share == pytest.approx(sum(theirs) / len(theirs), abs=0.01) and share < 0.99


def test_stuck_slots_are_warned_of_in_time_and_by_route():
    def work_of(key, now):
        return 35 - now if key == "GET /search" and 20 <= now < 34 else MIX[key][1]

    seen, _ = watch(50, lambda now: 0.5, status, work_of)
    warned = seconds_with("stuck. GET /search", seen)
    assert 20 < warned[0] <= 25 and 31 <= warned[-1] < 45


@pytest.mark.parametrize("pods_of_work", [1.0, 3.2, 6.0])
def test_the_autoscaler_finds_enough_pods_in_one_step_even_in_an_overload(pods_of_work):
    path = Path(__file__).parents[2] / "dashboards/autoscaler.yml"
    (metric,) = (each["pods"] for each in yaml.safe_load(path.read_text())["spec"]["metrics"])
    target = int(metric["target"]["averageValue"].removesuffix("m")) / 1000

    def signal(dispatcher):
        (found,) = (each for each in read(dispatcher)[0] if each.name == metric["metric"]["name"])
        return found.samples[0].value

    seen, _ = watch(31, lambda now: pods_of_work / 2, signal)
    pods = math.ceil(2 * (seen[15] + seen[30]) / 2 / target)  # Kubernetes's rule, for two pods
    assert abs(pods - math.ceil(pods_of_work / target)) <= 1 and pods > pods_of_work
