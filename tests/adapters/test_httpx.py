"""Both transports, against a real server that has no scheduler of its own."""

import asyncio
import gc
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import httpx2
import openai
import pytest

from sojourn import Overloaded
from sojourn.adapters.httpx import AsyncSojournTransport, SojournTransport
from tests.adapters.harness import busy, outcomes
from tests.waiting import PATIENCE, eventually, until

SETTINGS = {
    "slots": 1,
    "policy": "priority",
    "max_queue": 2,
    "classes": {"high": {"match": "/high", "slope": 10}},
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.seen.append(self.path)
        if self.path == "/silent":
            return
        self.send_response({"/error": 500, "/quota": 429, "/full": 503}.get(self.path, 200))
        self.send_header("content-length", "9" if self.path in ("/torn", "/stalled") else "4")
        self.end_headers()
        self.wfile.write(b"body")
        if self.path == "/stalled":
            self.rfile.read()

    def do_POST(self):
        self.server.seen.append(self.rfile.read(int(self.headers["content-length"])))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b'data: {"id": "a"}\n\ndata: {"id": "b"}\n\ndata: [DONE]\n\n')

    def log_message(self, *args):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.seen, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def blocking(server):
    transport = SojournTransport(**SETTINGS)
    with httpx.Client(base_url=server.url, transport=transport, timeout=PATIENCE) as client:
        yield client, transport.dispatcher


def awaited(server):
    transport = AsyncSojournTransport(**SETTINGS)
    client = httpx.AsyncClient(base_url=server.url, transport=transport, timeout=PATIENCE)
    return client, transport.dispatcher


def test_order_and_refusal_from_threads(blocking, server):
    client, dispatcher = blocking
    with ThreadPoolExecutor() as threads, client.stream("GET", "/first"):
        for waiting, path in enumerate(("/low", "/high"), 1):
            threads.submit(client.get, path)
            until(lambda waiting=waiting: busy(dispatcher) == (1, waiting))
        with pytest.raises(httpx.TransportError, match="queue_full") as refused:
            client.get("/refused")
    assert server.seen == ["/first", "/high", "/low"]
    assert isinstance(refused.value, Overloaded)
    assert refused.value.request.url.path == "/refused"
    assert pickle.loads(pickle.dumps(refused.value)).retry_after == refused.value.retry_after > 0


async def test_order_refusal_and_cancellation_on_asyncio(server):
    client, dispatcher = awaited(server)
    async with client:
        async with client.stream("GET", "/first"):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(client.get("/impatient"), 0.05)
            calls = asyncio.gather(client.get("/low"), client.get("/high"))
            await eventually(lambda: busy(dispatcher) == (1, 2))
            with pytest.raises(Overloaded, match="queue_full"):
                await client.get("/refused")
        assert [response.text for response in await calls] == ["body"] * 2
    assert server.seen == ["/first", "/high", "/low"]
    assert busy(dispatcher) == (0, 0)


def test_every_ending_frees_the_slot_from_threads(blocking):
    client, dispatcher = blocking
    assert [client.get(path).status_code for path in ("/", "/error")] == [200, 500]
    for path in ("/silent", "/torn"):
        with pytest.raises(httpx.RemoteProtocolError):
            client.get(path)
    with pytest.raises(httpx.ReadTimeout):
        client.get("/stalled", timeout=httpx.Timeout(PATIENCE, read=0.05))
    client.send(client.build_request("GET", "/forgotten"), stream=True)
    gc.collect()
    assert outcomes(dispatcher) == {"ok": 1, "failed": 4, "cancelled": 1}


async def test_every_ending_frees_the_slot_on_asyncio(server):
    client, dispatcher = awaited(server)
    async with client:
        assert [(await client.get(path)).status_code for path in ("/", "/error")] == [200, 500]
        for path in ("/silent", "/torn"):
            with pytest.raises(httpx.RemoteProtocolError):
                await client.get(path)
        stalled = await client.send(client.build_request("GET", "/stalled"), stream=True)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(stalled.aread(), 0.05)
        await client.send(client.build_request("GET", "/forgotten"), stream=True)
        await eventually(lambda: gc.collect() is None or busy(dispatcher) == (0, 0))
    assert outcomes(dispatcher) == {"ok": 1, "failed": 3, "cancelled": 2}


def test_a_response_that_is_already_read_frees_the_slot():
    mock = httpx.MockTransport(lambda request: httpx.Response(200, text="cached"))
    transport = SojournTransport(mock, slots=1, max_queue=0)
    responses = [httpx.Client(transport=transport).get("http://mock/") for _ in range(2)]
    assert [response.text for response in responses] == ["cached"] * 2


async def test_no_connection_pool_hides_behind_the_slots():
    connections = []
    silent = await asyncio.start_server(
        lambda reader, writer: connections.append(writer), "127.0.0.1", 0, backlog=256
    )
    url = f"http://127.0.0.1:{silent.sockets[0].getsockname()[1]}"
    transport = AsyncSojournTransport(slots=105, policy="fcfs")
    async with silent, httpx.AsyncClient(transport=transport, timeout=None) as client:
        calls = asyncio.gather(*(client.get(url) for _ in range(106)), return_exceptions=True)
        await eventually(lambda: len(connections) == 105)
        assert busy(transport.dispatcher) == (105, 1)
        calls.cancel()
        await asyncio.wait([calls])
        for writer in connections:
            writer.close()
    assert isinstance(calls.exception(), asyncio.CancelledError)
    assert busy(transport.dispatcher) == (0, 0)


def test_openais_client_streams_through_httpx2_and_its_body_is_learned_from(server):
    transport = SojournTransport(slots=1, max_queue=0)
    http, dispatcher = httpx2.Client(transport=transport), transport.dispatcher
    said = [{"role": "user", "content": "hi"}]
    with openai.OpenAI(api_key="none", base_url=server.url, http_client=http) as client:
        stream = client.chat.completions.create(
            model="large", messages=said, max_tokens=9, stream=True
        )
        (slot,) = dispatcher.engine.scheduler.running
        with pytest.raises(httpx2.TransportError) as refused:
            http.get(server.url)
        assert [chunk.id for chunk in stream] == ["a", "b"]
    assert slot.features == {"model": "large", "max_tokens": 9, "prompt_length": 2}
    assert pickle.loads(pickle.dumps(refused.value)).reason == "queue_full"
    assert outcomes(dispatcher) == {"ok": 1, "queue_full": 1}


async def test_an_async_client_of_httpx2(server):
    transport = AsyncSojournTransport(slots=1)
    async with httpx2.AsyncClient(transport=transport) as client:
        responses = await asyncio.gather(*(client.get(server.url) for _ in range(3)))
        with pytest.raises(httpx2.RemoteProtocolError):
            await client.get(f"{server.url}/torn")
    assert [response.text for response in responses] == ["body"] * 3
    assert outcomes(transport.dispatcher) == {"ok": 3, "failed": 1}


@pytest.mark.parametrize("wrong", [8, httpx.AsyncHTTPTransport()])
def test_a_wrong_inner_transport_is_named(wrong):
    with pytest.raises(TypeError, match=r"httpx\.HTTPTransport\(\)"):
        SojournTransport(wrong, slots=8)


@pytest.mark.parametrize("library", [httpx, httpx2])
async def test_calls_take_the_proxy_that_a_plain_client_would(server, monkeypatch, library):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HTTP_PROXY", server.url)
    monkeypatch.setenv("NO_PROXY", "localhost")
    urls = f"{server.url}/far", f"http://localhost:{server.server_port}/near"
    blocking, awaited = SojournTransport(slots=1), AsyncSojournTransport(slots=1)
    with library.Client(transport=blocking) as client:
        for url in urls:
            client.get(url)
    async with library.AsyncClient(transport=awaited) as client:
        for url in urls:
            await client.get(url)
    assert server.seen == [urls[0], "/near"] * 2  # a proxy is sent the whole URL
    assert outcomes(blocking.dispatcher) == outcomes(awaited.dispatcher) == {"ok": 2}


class Recording(httpx.BaseTransport, httpx.AsyncBaseTransport):
    def __init__(self):
        self.events = []

    def __enter__(self):
        self.events.append("enter")

    def __exit__(self, kind, error, traceback):
        self.events.append(kind)

    def close(self):
        self.events.append("close")

    async def __aenter__(self):
        self.__enter__()

    async def __aexit__(self, *raised):
        self.__exit__(*raised)

    async def aclose(self):
        self.close()


async def test_the_inner_transport_is_entered_and_closed_as_it_is_alone():
    async def life(blocking, awaited):
        inner = Recording()
        with pytest.raises(KeyError), httpx.Client(transport=blocking(inner)):
            raise KeyError
        httpx.Client(transport=blocking(inner)).close()
        async with httpx.AsyncClient(transport=awaited(inner)):
            pass
        await httpx.AsyncClient(transport=awaited(inner)).aclose()
        return inner.events

    alone = await life(lambda inner: inner, lambda inner: inner)
    assert alone == ["enter", KeyError, "close", "enter", None, "close"]
    assert alone == await life(
        lambda inner: SojournTransport(inner, slots=1),
        lambda inner: AsyncSojournTransport(inner, slots=1),
    )


@pytest.mark.parametrize(("ours", "theirs"), [(httpx, httpx2), (httpx2, httpx)])
async def test_the_other_librarys_transport_works_or_is_named(server, ours, theirs):
    transport = AsyncSojournTransport(theirs.AsyncHTTPTransport(), slots=1)
    with pytest.raises(TypeError, match=rf"use {ours.__name__}\.AsyncHTTPTransport"):
        await ours.AsyncClient(transport=transport).get(server.url)
    assert busy(transport.dispatcher) == (0, 0)
    mock = theirs.MockTransport(lambda request: theirs.Response(200, text="made up"))
    assert ours.Client(transport=SojournTransport(mock, slots=1)).get(server.url).text == "made up"


def test_only_429_and_503_say_too_much(blocking):
    client, dispatcher = blocking
    said = {}
    for path in ("/", "/error", "/quota", "/full"):
        with client.stream("GET", path):
            (job,) = dispatcher.engine.scheduler.running
        said[path] = job.too_much, job.outcome
    assert list(said.values()) == [(False, "ok"), (False, "failed"), *[(True, "failed")] * 2]
