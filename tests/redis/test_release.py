"""Real processes of each release and of this code, in one pool."""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from sojourn.config import load_config
from sojourn.redis.kind import kind_of
from tests.redis.members import Gauge, heard, member
from tests.waiting import eventually

FIRST, SECOND = "64f0e58", "023a72d"
HERE = Path(__file__).parent
SETTINGS = {"classes": {"old": {}, "new": {}}, "controller": {"interval": 0.05}}


@pytest.fixture(scope="session", params=[FIRST, SECOND])
def release(request):
    return request.param


@pytest.fixture(scope="session")
def released_code(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    command = ["git", "-C", HERE.parents[1], "archive", release, "sojourn"]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        pytest.fail(
            f"these tests need the release {release} from the history; in a shallow clone, run "
            f"`git fetch --unshallow`. git said: {archive.stderr.decode()}"
        )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


@pytest.fixture
def old(released_code, server):
    """Calls a method of released_member.Member."""
    with subprocess.Popen(
        [sys.executable, HERE / "released_member.py", server.url],
        env={**os.environ, "PYTHONPATH": str(released_code)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def call(method, /, **arguments):
            print(json.dumps([method, arguments]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield call
        process.kill()


@contextlib.asynccontextmanager
async def load(dispatcher, server, counts):
    async def client():
        while True:
            async with dispatcher.slot(cls="new", within=5):
                counts.append(server.client.incr("running"))
                try:
                    await asyncio.sleep(0.003)
                finally:
                    server.client.decr("running")

    tasks = [asyncio.create_task(client()) for _ in range(8)]
    yield
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


def test_settings_of_the_release_are_of_the_kind_they_were(old, release):
    classes = {"a": {"slope": 4}, "b": {"match": "x", "timeout": 2}}
    plain = {"a": {}, "b": {}}
    for settings in [
        *({"policy": policy} for policy in ("auto", "ltfs", "priority", "fcfs")),
        *({"policy": policy, "classes": classes} for policy in ("auto", "ltfs", "priority")),
        {"policy": "ltfs", "thresholds": [0.1], "slopes": [3, 1]},
        {"target": {"weight": 2, "sd_power": 2}, "controller": {"margin": 0.1, "size_classes": 3}},
        {"target": {"max_sd": "2s"}},
        {"target": {"waits": {"a": 1}}, "classes": plain},
        {"target": {"wait_ratios": {"a": 1, "b": 2}}, "classes": plain},
        *([{"policy": "boost"}, {"target": {"within": 2, "late_factor": 3}}] * (release != FIRST)),
    ]:
        assert kind_of(load_config(slots=2, **settings)) == old("kind", slots=2, **settings)


async def test_the_release_leads_and_then_leaves_its_keys_behind(old, join, server, asked, caplog):
    old("join", slots=5, **SETTINGS)
    await eventually(lambda: old("state")["leads"])
    new, counts = join(5, "auto", **SETTINGS), []
    old("load", clients=8, cls="old")
    async with load(new, server, counts):
        await eventually(lambda: old("state")["classes_seen"] == [1, 2])
        await eventually(lambda: len(counts) > 200 and max(counts) >= 5)
        await eventually(lambda: new.stats().plan.thresholds == (0.07,))
    state = old("state")
    assert max(*counts, state["peak"]) == 5
    assert {decision.reason for decision in new.stats().decisions} == {"the release"}

    await new.aclose()
    old("leave")
    successor = join(5, "auto", **SETTINGS)
    await eventually(lambda: successor.stats().plan.slopes == (7.0, 1.0))
    assert not (asked or state["warnings"] or caplog.records)


async def test_this_code_leads_and_then_hands_over(release, old, join, server, asked, caplog):
    asked.choice.update(policy="boost", offsets=(0.01, 0.0), patience=(0.0, 9.0, 9.0), caution=1.0)
    new, counts = join(5, "auto", **SETTINGS), []
    await eventually(lambda: member(new).reply and member(new).reply.leads)
    old("join", slots=5, **SETTINGS)
    old("load", clients=8, cls="old")
    async with load(new, server, counts):
        await eventually(lambda: asked and set(asked[-1][1].finished["cls"]) == {1, 2})
        await eventually(lambda: old("state")["plan"]["thresholds"] == [0.01])
        await eventually(lambda: len(counts) > 200 and max(counts) >= 5)
    plan = old("state")["plan"]
    assert (new.stats().plan.policy, plan["slopes"]) == ("boost", [1, 1])
    assert plan["policy"] == ("ltfs" if release == FIRST else "boost")

    await new.aclose()
    await eventually(lambda: old("state")["plan"]["thresholds"] == [0.07])
    follower = join(5, "auto", **SETTINGS)
    async with load(follower, server, counts):
        old("forget")
        await eventually(lambda: old("state")["classes_seen"] == [1, 2])
    state = old("state")
    assert max(*counts, state["peak"]) == 5
    assert set(state["reasons"]) == {"a test", "the release"}
    assert not (state["warnings"] or caplog.records)


@pytest.mark.parametrize("release", [FIRST], indirect=True)
async def test_the_script_of_the_release_puts_overdue_jobs_last(old, join, server):
    old("join", slots=1)
    old("queue", name="first")
    await eventually(lambda: server.client.llen("order"))
    new = join(1, "auto", target={"late_factor": 1e6})
    overdue = asyncio.create_task(Gauge().job(new, 0, within=0.001))
    overdue.add_done_callback(lambda _: server.client.rpush("order", "overdue"))
    await eventually(lambda: new.stats().overdue)
    await heard(new)
    old("queue", name="timely")
    await eventually(lambda: old("state")["reported"])
    server.client.set("end", "")  # the old process frees the slot, so its script chooses
    await eventually(lambda: server.client.llen("order") == 3)
    assert server.client.lrange("order", 0, -1) == [b"first", b"timely", b"overdue"]


async def test_the_release_holds_the_limit_that_this_code_searches_for(old, join, server, caplog):
    old("join", slots=50, **SETTINGS)
    new, counts = join("auto", "auto", max_slots=4, **SETTINGS), []
    await eventually(lambda: member(new).reply and len(member(new).reply.peers) == 2)
    old("load", clients=8, cls="old")
    async with load(new, server, counts):
        await eventually(lambda: len(counts) > 100 and new.engine.finder.limit < 4)  # a trial
    state = old("state")
    assert max(*counts, state["peak"]) == 4
    assert not (state["warnings"] or caplog.records)
