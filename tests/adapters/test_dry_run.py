"""No adapter has a limit of its own in a dry run; and out of one, each tells whose limit it is."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from sojourn.adapters import asgi
from sojourn.adapters.executor import SojournExecutor
from sojourn.adapters.httpx import SojournTransport
from tests.adapters.inline import every_server, serving
from tests.adapters.test_protocols import discard, scope, silence
from tests.virtual import now, run
from tests.waiting import PATIENCE, eventually, until


@every_server
async def test_a_server_is_switched_either_way(kind):
    async with serving(kind, max_queue=1) as app, app.full():
        waiter = asyncio.create_task(app.get())
        await eventually(lambda: app.dispatcher.engine.scheduler.waiting)
        assert (await app.get()).status_code == 503
        app.dispatcher.dry_run = True
        assert [(await each).status_code for each in (waiter, app.get())] == [200, 200]
        app.dispatcher.dry_run = False
        waiter = asyncio.create_task(app.get())
        await eventually(lambda: app.dispatcher.engine.scheduler.waiting)
        app.dispatcher.dry_run = True
        await waiter


@every_server
async def test_a_tenants_own_cap_is_a_429(kind):
    flows = {"max_slots": 1, "max_queue": 0}
    async with serving(kind, slots=4, flows=flows) as app, app.full(flow="127.0.0.1"):
        refused, other = await app.get(), await app.get({"X-Api-Key": "a"})
    assert (refused.status_code, other.status_code) == (429, 200)
    assert "over_cap" in refused.text and int(refused.headers["retry-after"]) >= 1


def test_a_link_lets_go_of_a_body_that_it_was_pacing():
    async def large(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": bytes(100_000)})

    async def main():
        app = asgi.SojournMiddleware(large, slots=1, link={"rate": 1024, "chunk": 1024})
        asyncio.get_running_loop().call_later(2.5, setattr, app.dispatcher, "dry_run", True)
        began = now()
        for _ in range(2):
            await app(scope(), silence, discard)
        return now() - began

    assert run(main()) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("from_the_start", [True, False])
def test_the_executor_has_a_thread_for_every_call(from_the_start):
    together = threading.Barrier(40, timeout=PATIENCE)
    with SojournExecutor(2, dry_run=from_the_start) as executor:
        futures = [executor.submit(together.wait) for _ in range(40)]
        executor.dispatcher.dry_run = True
        assert sorted(future.result() for future in futures) == [*range(40)]


def test_a_thread_that_was_counted_idle_twice_holds_no_call_up():
    gate, together, later = threading.Event(), threading.Barrier(2, timeout=PATIENCE), []
    with SojournExecutor(1) as executor:
        # The callback submits once the slot is free, but before the thread is.
        executor.submit(gate.wait).add_done_callback(lambda _: later.append(executor.submit(int)))
        gate.set()
        until(lambda: later and later[0].done())
        time.sleep(0.02)
        executor.dispatcher.dry_run = True
        assert sorted(executor.map(lambda _: together.wait(), range(2))) == [0, 1]


def test_the_executors_threads_are_bounded(monkeypatch):
    monkeypatch.setattr("sojourn.adapters.executor._MOST_THREADS", 5)
    gate = threading.Event()
    with SojournExecutor(2, dry_run=True) as executor:
        futures = [
            executor.submit(lambda: gate.wait() and threading.get_ident()) for _ in range(50)
        ]
        gate.set()
    assert len({future.result() for future in futures}) <= 5


def test_a_transport_lets_every_call_out():
    together = threading.Barrier(5, timeout=PATIENCE)
    inner = httpx.MockTransport(lambda request: httpx.Response(200, text=str(together.wait())))
    client = httpx.Client(transport=SojournTransport(inner, slots=1, max_queue=0, dry_run=True))
    with ThreadPoolExecutor(5) as threads:
        assert {each.text for each in threads.map(client.get, ["http://a"] * 5)} == {*"01234"}
