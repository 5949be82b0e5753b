"""An app that has a page of its own at the middleware's `metrics_path`."""

import gzip

import httpx
import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from fastapi import FastAPI
from flask import Flask
from prometheus_client import CollectorRegistry, Counter, Gauge, make_asgi_app, make_wsgi_app
from prometheus_client.openmetrics import exposition, parser
from starlette.responses import Response
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from sojourn.adapters import aiohttp, asgi, wsgi
from tests.adapters.harness import parse, total

PROTOBUF = "application/vnd.google.protobuf;proto=io.prometheus.client.MetricFamily"
SETTINGS = {"slots": 3, "metrics_path": "/metrics"}
AS_PROMETHEUS = {
    "accept": f"{PROTOBUF},application/openmetrics-text;version=1.0.0;q=0.8",
    "accept-encoding": "gzip",
}


async def scrape_asgi(app):
    app.add_middleware(asgi.SojournMiddleware, **SETTINGS)
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
        response = await client.get("http://app/metrics", headers=AS_PROMETHEUS)
    return response.status_code, response.text


def scrape_wsgi(app):
    app.wsgi_app = wsgi.SojournMiddleware(app.wsgi_app, **SETTINGS)
    response = app.test_client().get("/metrics", headers=AS_PROMETHEUS)
    return response.status_code, response.text


async def in_fastapi(status, page, headers=None):
    app = FastAPI()
    app.get("/metrics")(lambda: Response(page, status, headers))
    return await scrape_asgi(app)


async def in_flask(status, page, headers=None):
    app = Flask(__name__)
    app.get("/metrics")(lambda: (page, status, headers))
    return scrape_wsgi(app)


async def in_aiohttp(status, page, headers=None):
    async def own(request):
        body = page if isinstance(page, bytes) else page.encode()
        return web.Response(status=status, body=body, headers=headers)

    app = web.Application()
    app.router.add_get("/metrics", own)
    aiohttp.setup(app, **SETTINGS)
    async with TestClient(TestServer(app)) as client:
        response = await client.get("/metrics", headers=AS_PROMETHEUS)
        return response.status, await response.text()


def figures(page):
    samples = parse(page)
    return total(samples, "orders"), total(samples, "sojourn_slots")


@pytest.mark.parametrize("scrape", [in_fastapi, in_flask, in_aiohttp])
async def test_both_pages_are_served_unless_the_app_objects(scrape, caplog):
    assert figures((await scrape(200, "orders 7"))[1]) == (7, 3)
    assert figures((await scrape(200, "orders 7\nsojourn_slots 3\n"))[1]) == (7, 3)
    assert await scrape(401, "who are you?") == (401, "who are you?")
    assert "choose another path" not in caplog.text
    assert figures((await scrape(200, '{"orders": 7}'))[1]) == (0, 3)
    assert "choose another path" in caplog.text


def with_an_exemplar():
    registry = CollectorRegistry()
    Gauge("orders", "Open orders.", registry=registry).set(7)
    Counter("sales", "Sales.", registry=registry).inc(exemplar={"trace_id": "abc"})
    return registry


def check_openmetrics(page):
    """The parser is strict, as Prometheus is."""
    samples = {s.name: s for f in parser.text_string_to_metric_families(page) for s in f.samples}
    assert (samples["orders"].value, samples["sojourn_slots"].value) == (7, 3)
    assert samples["sales_total"].exemplar.labels == {"trace_id": "abc"}


@pytest.mark.parametrize("scrape", [in_fastapi, in_flask, in_aiohttp])
async def test_a_page_keeps_its_format_whatever_was_asked_for(scrape, caplog):
    page = exposition.generate_latest(with_an_exemplar())
    kind = {"content-type": exposition.CONTENT_TYPE_LATEST}
    check_openmetrics((await scrape(200, page, kind))[1])
    zipped = {**kind, "content-encoding": "gzip"}
    check_openmetrics((await scrape(200, gzip.compress(page), zipped))[1])
    assert await scrape(200, "\n\x06orders", {"content-type": PROTOBUF}) == (200, "\n\x06orders")
    assert "choose another path" in caplog.text


async def test_the_prometheus_clients_own_apps_mounted_keep_their_exemplars():
    registry, fastapi, flask = with_an_exemplar(), FastAPI(), Flask(__name__)
    fastapi.mount("/metrics", make_asgi_app(registry))
    flask.wsgi_app = DispatcherMiddleware(flask.wsgi_app, {"/metrics": make_wsgi_app(registry)})
    check_openmetrics((await scrape_asgi(fastapi))[1])
    check_openmetrics(scrape_wsgi(flask)[1])
