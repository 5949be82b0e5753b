"""The wait on a request's trace, with OpenTelemetry's own SDK and instrumentation."""

import asyncio
import sys

import httpx
import pytest
from fastapi import FastAPI
from opentelemetry import trace
from opentelemetry.instrumentation.fastapi import FastAPIInstrumentor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from sojourn import Dispatcher, Overloaded
from sojourn.adapters.asgi import SojournMiddleware
from sojourn.adapters.httpx import AsyncSojournTransport
from tests.adapters.inline import every_server, serving
from tests.waiting import eventually

TRACE, CALLER = 0xABC, 0xDEF
PARENT = {"traceparent": f"00-{TRACE:032x}-{CALLER:016x}-01"}
EXPORTER, PROVIDER = InMemorySpanExporter(), TracerProvider()
PROVIDER.add_span_processor(SimpleSpanProcessor(EXPORTER))


@pytest.fixture
def spans(monkeypatch):
    monkeypatch.setattr(trace, "_TRACER_PROVIDER", PROVIDER)  # the public way cannot be undone
    EXPORTER.clear()

    def taken():
        found = EXPORTER.get_finished_spans()
        EXPORTER.clear()
        return found

    return taken


def root_of(spans):
    """They must be one tree."""
    ids = {span.context.span_id for span in spans}
    (root,) = (span for span in spans if span.parent is None or span.parent.span_id not in ids)
    return root


def seconds(span):
    return (span.end_time - span.start_time) / 1e9


def shop(dispatcher, wrapped, instrumented, **instrumentation):
    app = FastAPI()
    app.get("/users/{name}")(lambda name: name)
    app.get("/health")(lambda: "well")
    if instrumented:  # or else FastAPI traces itself
        FastAPIInstrumentor.instrument_app(app, **instrumentation)
    if wrapped:
        app = SojournMiddleware(app, dispatcher=dispatcher)
    else:
        app.add_middleware(SojournMiddleware, dispatcher=dispatcher)
    return httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://shop")


@pytest.mark.parametrize("headers", [{}, PARENT])
@pytest.mark.parametrize("instrumented", [True, False])
@pytest.mark.parametrize("wrapped", [True, False])
async def test_the_trace_has_the_wait_and_the_refusal(spans, wrapped, instrumented, headers):
    dispatcher = Dispatcher(1, max_queue=1)
    client = shop(dispatcher, wrapped, instrumented)
    async with dispatcher.slot():
        waiter = asyncio.create_task(client.get("/users/ann", headers=headers))
        await eventually(lambda: dispatcher.engine.scheduler.waiting)
        assert (await client.get("/users/bob", headers=headers)).status_code == 503
        refused = root_of(spans())
        await asyncio.sleep(0.03)
    assert (await waiter).json() == "ann"
    served = root_of(found := spans())
    (wait,) = (span for span in found if span.name == "sojourn wait")
    assert seconds(served) >= served.attributes["sojourn.wait"] >= 0.029 <= seconds(wait)
    assert (served.name, served.kind) == ("GET /users/{name}", trace.SpanKind.SERVER)
    assert served.attributes["sojourn.predicted_work"] > 0
    assert "sojourn.refusal" not in served.attributes and served.status.is_ok
    assert refused.attributes["sojourn.refusal"] == "queue_full" and not refused.status.is_ok
    if headers:
        assert (served.context.trace_id, served.parent.span_id) == (TRACE, CALLER)


async def test_a_bypassed_request_gets_no_span_of_ours(spans):
    dispatcher = Dispatcher(1, classes={"free": {"match": "/health", "bypass": True}})
    await shop(dispatcher, True, True, excluded_urls="health").get("/health")
    assert spans() == ()


async def test_with_no_global_provider_the_apps_spans_stay_as_they_were():
    EXPORTER.clear()
    await shop(Dispatcher(1), True, True, tracer_provider=PROVIDER).get("/health", headers=PARENT)
    root = root_of(EXPORTER.get_finished_spans())
    assert (root.kind, root.parent.span_id) == (trace.SpanKind.SERVER, CALLER)


@every_server
async def test_every_server_traces(spans, kind):
    async with serving(kind, max_queue=0) as app:
        roots = []
        for status in (200, 404, 500):
            await app.get(PARENT, status)
            roots.append(root_of(spans()))
        async with app.full():
            await app.get(PARENT)
        roots.append(root_of(spans()))
    seen = [(root.attributes["http.response.status_code"], root.status.is_ok) for root in roots]
    assert seen == [(200, True), (404, True), (500, False), (503, False)]
    assert {(root.name, root.parent.span_id) for root in roots} == {("GET /status/{code}", CALLER)}
    assert trace.get_current_span() is trace.INVALID_SPAN


async def test_a_transport_adds_its_wait_to_the_callers_span(spans):
    inner = httpx.MockTransport(lambda request: httpx.Response(200))
    transport = AsyncSojournTransport(inner, slots=1, timeout=0.01)
    client = httpx.AsyncClient(transport=transport)
    with PROVIDER.get_tracer("test").start_as_current_span("caller"):
        await client.get("http://a")
        async with transport.dispatcher.slot():
            with pytest.raises(Overloaded):
                await client.get("http://a")
    wait, caller = spans()
    assert (wait.attributes["sojourn.refusal"], wait.parent) == ("timeout", caller.context)


@every_server
async def test_nothing_is_imported_for_those_who_do_not_trace(monkeypatch, kind):
    for module in ("opentelemetry.sdk.trace", "sojourn.adapters.tracing"):
        monkeypatch.delitem(sys.modules, module, raising=False)
    async with serving(kind, server_timing=True) as app:
        assert (await app.get()).status_code == 200
    assert "sojourn.adapters.tracing" not in sys.modules
