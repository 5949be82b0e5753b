"""What ASGI and WSGI allow a server to do, beyond what uvicorn and gunicorn happen to."""

import asyncio
import io
from collections import UserList
from concurrent.futures import ThreadPoolExecutor
from wsgiref.util import FileWrapper, setup_testing_defaults
from wsgiref.validate import validator

import pytest
from flask import Flask, send_file
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect
from starlette.responses import StreamingResponse
from starlette.testclient import TestClient

from sojourn import BlockingDispatcher, ConfigError, Dispatcher
from sojourn.adapters import asgi, wsgi
from tests.adapters.harness import busy, outcomes
from tests.virtual import now, run
from tests.waiting import eventually


def scope(path="/", **more):
    return {"type": "http", "method": "POST", "path": path, "headers": [], **more}


async def answer(scope, receive, send):
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body"})


async def discard(message):
    pass


async def silence():
    await asyncio.Future()


async def test_a_waiting_body_is_read_only_so_far():
    reads = []

    async def endless():
        reads.append(None)
        return {"type": "http.request", "body": bytes(10_000), "more_body": True}

    app = asgi.SojournMiddleware(answer, slots=1)
    async with app.dispatcher.slot():
        request = asyncio.create_task(app(scope(), endless, discard))
        await eventually(lambda: reads)
        for _ in range(100):
            await asyncio.sleep(0)
    await request
    assert len(reads) == 7  # the first to pass 64 KiB


async def test_a_body_that_was_partly_read_ahead_arrives_whole_and_in_order():
    sent, received = asyncio.Queue(), []

    async def reader(scope, receive, send):
        for _ in range(4):
            received.append((await receive())["body"])

    def send_parts(*parts):
        for part in parts:
            sent.put_nowait({"type": "http.request", "body": part, "more_body": part != b"d"})

    app = asgi.SojournMiddleware(reader, slots=1)
    async with app.dispatcher.slot():
        request = asyncio.create_task(app(scope(), sent.get, discard))
        send_parts(b"a", b"b")
        await eventually(sent.empty)
    await eventually(lambda: len(received) == 2)
    send_parts(b"c", b"d")
    await request
    assert received == [b"a", b"b", b"c", b"d"]


async def test_a_server_that_repeats_its_last_message_is_not_polled():
    reads = []

    async def repeating():
        reads.append(None)
        return {"type": "http.request"}

    app = asgi.SojournMiddleware(answer, slots=1)
    async with app.dispatcher.slot():
        request = asyncio.create_task(app(scope(), repeating, discard))
        await eventually(lambda: reads)
        for _ in range(100):
            await asyncio.sleep(0)
    await request
    assert len(reads) == 2


async def test_a_cancelled_request_leaves_no_slot_or_task_behind():
    app = asgi.SojournMiddleware(lambda scope, receive, send: receive(), slots=1)
    before = asyncio.all_tasks()
    requests = [asyncio.create_task(app(scope(), silence, discard)) for _ in range(3)]
    await eventually(lambda: len(asyncio.all_tasks() - before) == 5)  # two watch their clients
    assert busy(app.dispatcher) == (1, 2)
    for request in (requests[2], requests[0], requests[1]):
        request.cancel()
        await asyncio.sleep(0)
    await eventually(lambda: asyncio.all_tasks() == before)
    assert outcomes(app.dispatcher) == {"cancelled": 2, "abandoned": 1}


async def test_a_server_that_raises_on_sending_to_a_client_that_left():
    async def gone():
        return {"type": "http.disconnect"}

    async def broken(message):
        raise ConnectionResetError

    app = asgi.SojournMiddleware(answer, slots=1)
    async with app.dispatcher.slot():
        await app(scope(), gone, broken)
    with pytest.raises(ConnectionResetError):
        await app(scope(), gone, broken)
    assert outcomes(app.dispatcher) == {"ok": 1, "abandoned": 1, "cancelled": 1}


@pytest.mark.parametrize("left", [True, False])
async def test_a_frameworks_own_error_for_a_lost_client_is_no_failure(left):
    async def rows():
        yield b"row"
        raise OSError("the disk has failed")

    async def send(message):
        if left and message["type"] == "http.response.body":
            raise ConnectionResetError

    app = asgi.SojournMiddleware(StreamingResponse(rows()), slots=1)
    with pytest.raises(ClientDisconnect):  # as Starlette calls any OSError
        await app(scope(asgi={"spec_version": "2.4"}), silence, send)
    assert outcomes(app.dispatcher) == {"cancelled" if left else "failed": 1}


async def declines(scope, receive, send):
    if scope["type"] != "http":
        raise ValueError("only HTTP")
    await answer(scope, receive, send)


async def ignores(scope, receive, send):
    if scope["type"] == "http":
        await answer(scope, receive, send)


@pytest.mark.parametrize("inner", [declines, ignores])
async def test_state_is_saved_for_an_app_with_no_lifespan(tmp_path, inner):
    app = asgi.SojournMiddleware(inner, slots=1, state=tmp_path / "state")
    asked, said = asyncio.Queue(), asyncio.Queue()
    life = asyncio.create_task(app({"type": "lifespan"}, asked.get, said.put))
    for event in ("lifespan.startup", "lifespan.shutdown"):
        assert not (tmp_path / "state").exists()
        await app(scope(), silence, discard)
        asked.put_nowait({"type": event})
        assert await said.get() == {"type": f"{event}.complete"}
    await life
    assert (tmp_path / "state").exists()


async def test_an_app_that_fails_to_start_is_not_covered_up(tmp_path):
    async def fails(scope, receive, send):
        await receive()
        raise ValueError("no database")

    async def startup():
        return {"type": "lifespan.startup"}

    app = asgi.SojournMiddleware(fails, slots=1, state=tmp_path / "state")
    with pytest.raises(ValueError, match="no database"):
        await app({"type": "lifespan"}, startup, discard)


async def test_what_an_asgi_request_is_known_by():
    app = asgi.SojournMiddleware(
        answer, slots=1, classes={"paid": {}}, cls=lambda s: "paid", flow=lambda s: s["client"][0]
    )
    request = scope(
        "/api/what?",
        root_path="/api",
        query_string=b"a=\xff",
        headers=[(b"content-length", b"12")],
        client=("peer", 1),
    )
    await app(request, silence, discard)
    slot = request["sojourn.slot"]
    assert (slot.key, slot.size, slot.flow) == ("POST /what%3F?a=\xff", 12, "peer")
    assert app.dispatcher.stats().totals["paid"].outcomes["ok"] == 1


async def test_a_link_withholds_the_servers_own_ways_to_send_a_file():
    request = scope(extensions={"http.response.pathsend": {}, "tls": {}})
    await asgi.SojournMiddleware(answer, slots=1, link={"rate": 1000})(request, silence, discard)
    assert request["extensions"] == {"tls": {}}


def call(app, **environ):
    environ = {"QUERY_STRING": "", **environ}
    setup_testing_defaults(environ)
    statuses = []
    return app(environ, lambda status, headers: statuses.append(status)), statuses


def returning(body):
    def app(environ, start_response):
        start_response("200 OK", [("content-type", "text/plain")])
        return body

    return app


def test_wsgi_holds_the_slot_until_the_body_is_made_and_conforms():
    middleware = wsgi.SojournMiddleware(validator(returning([b"a"])), slots=1, max_queue=0)
    first, _ = call(validator(middleware))
    refused, statuses = call(validator(middleware), REQUEST_METHOD="HEAD")
    assert (statuses, list(refused)) == (["503 Service Unavailable"], [])
    assert (list(first), busy(middleware.dispatcher)) == ([b"a"], (0, 0))
    for body in (refused, first, first):
        body.close()
    assert outcomes(middleware.dispatcher) == {"ok": 1, "queue_full": 1}


def test_wsgi_keeps_what_servers_use_for_content_length_and_sendfile():
    assert len(call(wsgi.SojournMiddleware(returning(UserList([b"a"])), slots=1))[0]) == 1
    file = io.BytesIO(b"a")
    middleware = wsgi.SojournMiddleware(returning(FileWrapper(file)), slots=1)
    body, _ = call(middleware, **{"wsgi.file_wrapper": FileWrapper})
    assert (type(body), busy(middleware.dispatcher)) == (FileWrapper, (1, 0))
    body.close()
    assert (file.closed, outcomes(middleware.dispatcher)) == (True, {"ok": 1})


def test_wsgi_frees_the_slot_if_the_app_or_its_close_raises():
    class Stubborn(list):
        def close(self):
            raise OSError

    dispatcher = BlockingDispatcher(1, max_queue=0)
    with pytest.raises(ZeroDivisionError):
        call(wsgi.SojournMiddleware(lambda *_: 1 / 0, dispatcher=dispatcher))
    body, _ = call(wsgi.SojournMiddleware(returning(Stubborn()), dispatcher=dispatcher))
    with pytest.raises(OSError):
        body.close()
    assert outcomes(dispatcher) == {"failed": 1, "cancelled": 1}


@pytest.mark.parametrize("path", ["/", "/stream", "/file", "/missing"])
@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_responses_kept_from_flasks_test_client_do_not_use_up_the_slots(method, path):
    app = Flask(__name__)
    app.add_url_rule("/", "whole", lambda: "hello")
    app.add_url_rule("/stream", "stream", lambda: iter(["hel", "lo"]))
    app.add_url_rule("/file", "file", lambda: send_file(io.BytesIO(bytes(99_999)), "text/plain"))
    app.wsgi_app = wsgi.SojournMiddleware(app.wsgi_app, slots=1, max_queue=0)
    client = app.test_client()
    responses = [client.open(path, method=method) for _ in range(5)]
    assert {each.status_code for each in responses} == {404 if path == "/missing" else 200}
    assert len({each.data for each in responses}) == 1
    assert busy(app.wsgi_app.dispatcher) == (0, 0)


def test_a_stream_that_one_thread_keeps_unread_does_not_block_anothers_test_client():
    app = Flask(__name__)
    app.add_url_rule("/", "stream", lambda: iter(["hel", "lo"]))
    app.wsgi_app = wsgi.SojournMiddleware(app.wsgi_app, slots=1, timeout=20)
    kept = app.test_client().get("/")
    with ThreadPoolExecutor(1) as other:
        assert other.submit(lambda: app.test_client().get("/").text).result() == "hello"
    assert kept.text == "hello"
    assert outcomes(app.wsgi_app.dispatcher) == {"ok": 2}


def test_wsgi_warns_once_of_a_set_up_that_cannot_work(caplog):
    app = wsgi.SojournMiddleware(returning([]), slots=1, link={"rate": 1}, metrics_path="/")
    for _ in range(2):
        call(app, **{"wsgi.multiprocess": True, "wsgi.multithread": False})
    for words in ("link is ignored", "sojourn proxy", "metrics_dir"):
        assert caplog.text.count(words) == 1


@pytest.mark.parametrize("middleware", [asgi.SojournMiddleware, wsgi.SojournMiddleware])
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"slots": 0}, "slots: "),
        ({"slots": 1, "polcy": "fcfs"}, "did you mean 'policy'"),
        ({"slots": 1, "within": "soon"}, "within: should be a time"),
        ({"config": "absent.yaml"}, "absent.yaml"),
        ({"slots": 1, "metrics_path": "metrics"}, "start with '/'"),
        ({"slots": 1, "metrics_dir": "metrics"}, "needs a metrics_path"),
        ({"slots": 1, "metrics_path": "/m", "metrics_dir": __file__}, "Not a directory"),
    ],
)
def test_a_wrong_setting_is_named(middleware, settings, words):
    with pytest.raises(ConfigError, match=words):
        middleware(answer, **settings)


def test_a_wrong_dispatcher_is_named():
    with pytest.raises(TypeError, match="should be a BlockingDispatcher"):
        wsgi.SojournMiddleware(answer, dispatcher=Dispatcher(1))
    with pytest.raises(TypeError, match="not both"):
        asgi.SojournMiddleware(answer, dispatcher=Dispatcher(1), slots=2)


def test_the_other_protocols_middleware_is_named():
    for app in (Flask(__name__), Flask(__name__).wsgi_app):
        with pytest.raises(TypeError, match=r"from sojourn\.adapters\.wsgi"):
            asgi.SojournMiddleware(app, slots=1)
    for app in (answer, Starlette()):
        with pytest.raises(TypeError, match=r"from sojourn\.adapters\.asgi"):
            wsgi.SojournMiddleware(app, slots=1)


@pytest.mark.parametrize("reads", [False, True])
def test_asgi_reports_a_client_that_leaves_while_its_work_runs_on(reads):
    messages = iter([(0, {"type": "http.request"}), (2, {"type": "http.disconnect"})])

    async def receive():
        delay, message = next(messages)
        await asyncio.sleep(max(delay - now(), 0))
        return message

    async def slow(scope, receive, send):
        if reads:
            await asyncio.sleep(1)
            assert [(await receive())["type"] for _ in "ab"] == ["http.request", "http.disconnect"]
        await asyncio.sleep(5)
        await answer(scope, receive, send)

    request = scope()
    run(asgi.SojournMiddleware(slow, slots=1)(request, receive, discard))
    assert (request["sojourn.slot"].left, request["sojourn.slot"].outcome) == (2, "ok")


def test_starlettes_test_client_from_several_threads_keeps_the_limit():
    inside, crowds = set(), set()

    async def page(scope, receive, send):
        inside.add(id(scope))
        await asyncio.sleep(0.002)
        crowds.add(len(inside))
        inside.remove(id(scope))
        await answer(scope, receive, send)

    client = TestClient(asgi.SojournMiddleware(page, slots=2, policy="fcfs"))
    with ThreadPoolExecutor(6) as threads:
        assert set(threads.map(lambda _: client.get("/").status_code, range(30))) == {200}
    assert max(crowds) <= 2
