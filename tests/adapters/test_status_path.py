"""The status page in the three middlewares, and of several workers."""

import asyncio
import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace
from urllib.parse import urljoin

import httpx
import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from flask import Flask
from starlette.applications import Starlette

from sojourn import BlockingDispatcher, ConfigError
from sojourn.adapters import aiohttp, asgi, wsgi
from sojourn.adapters.prometheus import Page
from sojourn.engine.stats import GroupStats, Recent, Trial


async def in_asgi(path, **options):
    app = asgi.SojournMiddleware(Starlette(), slots=3, **options)
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
        response = await client.get(f"http://app{path}")
    return response.status_code, response.text


async def in_wsgi(path, **options):
    app = Flask(__name__)
    app.wsgi_app = wsgi.SojournMiddleware(app.wsgi_app, slots=3, **options)
    response = app.test_client().get(path)
    return response.status_code, response.text


async def in_aiohttp(path, **options):
    aiohttp.setup(app := web.Application(), slots=3, **options)
    async with TestClient(TestServer(app)) as client:
        response = await client.get(path)
        return response.status, await response.text()


@pytest.mark.parametrize("get", [in_asgi, in_wsgi, in_aiohttp])
async def test_it_is_served_only_if_asked_for_and_links_to_its_json(get):
    assert (await get("/ops/queue", metrics_path="/metrics"))[0] == 404
    assert (await get("/ops/queue/other", status_path="/ops/queue"))[0] == 404
    for option, path in (("/ops/queue", "/ops/queue"), ("/ops/queue", "/ops/queue/"), ("/", "/")):
        _, page = await get(path, status_path=option)
        assert "0 of 3" in page
        (link,) = re.findall(r'<a href="(.*?)"', page)
        assert json.loads((await get(urljoin(path, link), status_path=option))[1])["slots"] == 3


async def test_it_answers_while_the_loops_threads_are_all_stuck():
    loop, free = asyncio.get_running_loop(), threading.Event()
    loop.set_default_executor(ThreadPoolExecutor(1))
    stuck = loop.run_in_executor(None, free.wait)
    try:
        assert (await asyncio.wait_for(in_asgi("/s", status_path="/s"), 30))[0] == 200
    finally:
        free.set()
        await stuck


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"status_path": "status"}, "status_path: should start with '/'"),
        ({"status_path": True}, "status_path: should start with '/'"),
        ({"status_path": "/m/", "metrics_path": "/m"}, "choose another"),
        ({"status_path": "/s", "metrics_names": True}, "needs a metrics_path"),
        ({"metrics_path": "/m", "metrics_names": "false"}, "True or False"),
    ],
)
def test_wrong_options(options, words):
    with pytest.raises(ConfigError, match=words):
        asgi.SojournMiddleware(Starlette(), slots=3, **options)


def worker(folder, slots, **fields):
    (dispatcher := BlockingDispatcher(slots, "fcfs")).submit(abs, 1)
    stats = replace(dispatcher.stats(), **fields)
    page = Page(SimpleNamespace(stats=lambda: stats), folder)
    page.join()
    page.flush()
    return page


def test_any_worker_tells_of_all(tmp_path):
    quick, lost = Recent(8, 30, mean_wait=1), Recent(8, 1, gave_up=9, mean_wait=5)
    both = [GroupStats("a", 1, 2, None, 3, share=1, recent=quick)]
    second = [GroupStats("a", 4, 0, "share", 1, share=0.5), GroupStats("b", share=0.5, recent=lost)]
    pages = [
        worker(tmp_path, 2, load=1.0, recent=quick, routes=both, trial=Trial(1, 2, 3, 0.5)),
        worker(tmp_path, 6, load=3.0, recent=lost, routes=second, trial=Trial(2, 3, 4, 0.5)),
    ]
    for facts in (page.facts() for page in pages):
        assert [facts[key] for key in ("workers", "slots", "load")] == [2, 8, 2.5]
        assert (facts["outcomes"]["ok"], facts["trial"]["suggested_slots"]) == (2, 7)
        assert (facts["recent"]["requests"], facts["recent"]["mean_wait"]) == (40, 2)
        keys = ("name", "running", "waiting", "held_back", "longest_run", "starving")
        assert [[route[key] for key in keys] for route in facts["routes"]] == [
            ["a", 5, 2, "share", 3, False],
            ["b", 0, 0, None, 0, True],
        ]
        assert [route["share"] for route in facts["routes"]] == pytest.approx([5 / 8, 3 / 8])


@pytest.mark.parametrize("status", [{}, {"status": {"version": 2}}], ids=["earlier", "later"])
def test_another_releases_worker_counts_in_the_totals(tmp_path, status, caplog):
    fcntl = pytest.importorskip("fcntl")
    page = worker(tmp_path, 2)
    jobs = [["sojourn_jobs_total", {"class": "size-0", "outcome": "ok"}, 40.0]]
    families = {"sojourn_slots": [["sojourn_slots", {}, 5.0]], "sojourn_jobs": jobs}
    other = tmp_path / "sojourn-v1/worker-other.json"
    other.write_text(json.dumps({"counted": [], "families": families, **status}))
    with other.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        alive = page.facts()
    figures = [(f["workers"], f["slots"], f["outcomes"]["ok"]) for f in (alive, page.facts())]
    assert figures == [(2, 7, 41), (1, 2, 41)]
    assert "damaged" not in caplog.text


def test_a_fault_in_reporting_is_logged_and_the_worker_goes_on(tmp_path, caplog):
    source = SimpleNamespace(stats=lambda: 1 / 0)
    page = Page(source, tmp_path)
    page.join()
    page.flush()
    assert "division by zero" in caplog.text
    source.stats = BlockingDispatcher(3).stats
    assert page.facts()["slots"] == 3
