"""Back-pressure, slow clients and clients that leave."""

import asyncio
import select
import socket
import sys
import threading
import time
from contextlib import suppress

import pytest

from sojourn.proxy.server import listen, run
from tests.proxy.wire import OK, request
from tests.waiting import PATIENCE, until

GB = 1 << 30
LARGE = 96 << 20
"""More than the kernel's buffers can hide."""


def sized(length):
    return b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % length


def carry(source, sink, length):
    """The source must stall until the sink reads, and then all must arrive."""
    sent = source.flood(length)
    assert sent < length
    sender = threading.Thread(target=source.send, args=[bytes(length - sent)])
    sender.start()
    assert len(sink.file.read(length)) == length
    sender.join()


def test_a_download_goes_at_the_clients_pace(rig):
    client, upstream = rig.start()
    upstream.send(sized(LARGE))
    client.head()
    carry(upstream, client, LARGE)
    client.send(request("/next"))
    assert upstream.read().target == "/next"


def test_an_upload_goes_at_the_upstreams_pace(rig):
    client = rig.connect(request("/", f"Content-Length: {LARGE}", method="PUT") + bytes(300_000))
    upstream = rig.origin.accept()
    upstream.head()
    upstream.file.read(300_000)
    carry(client, upstream, LARGE - 300_000)
    upstream.send(OK)
    assert client.read().body == b"ok"


def test_a_waiting_upload_and_a_pipeline_are_not_read_without_end(rig):
    running, _ = rig.start()
    assert running.flood(GB) < LARGE
    assert rig.connect(request("/", f"Content-Length: {GB}", method="PUT")).flood(GB) < LARGE
    assert rig.waiting == 1


def test_a_small_body_takes_no_slot_until_it_is_whole(rig):
    slow = rig.connect(request("/slow", method="POST", body=b"data")[:-1])
    until(lambda: rig.sidecar.context.queued_bytes)
    _, upstream = rig.start(request("/quick"))
    assert upstream.asked.target == "/quick"
    slow.send(b"a")
    until(lambda: rig.waiting)
    assert upstream.send(OK).read().body == b"data"


def test_a_client_that_stops_reading_loses_its_slot(make):
    rig = make(proxy={"client_timeout": 0.3})
    _, upstream = rig.start()
    with suppress(ConnectionError):
        upstream.send(sized(GB)).flood(GB)
    until(lambda: not rig.running)
    assert rig.sidecar.context.errors["client_timeout"] == 1


def test_a_client_that_trickles_loses_its_slot(make):
    rig = make(proxy={"client_timeout": 0.3})
    client, _ = rig.start(request("/", "Transfer-Encoding: chunked", method="POST"))
    until(lambda: client.send(b"1\r\na\r\n") and not rig.running)
    assert client.read().status == 408


@pytest.mark.parametrize("direction", ["up", "down"])
def test_time_spent_on_a_slow_client_is_not_learned(rig, direction):
    asking = request("/", "Transfer-Encoding: chunked", method="POST")
    began = time.monotonic()
    client, upstream = rig.start(asking if direction == "up" else request())
    if direction == "down":
        sent = upstream.send(sized(LARGE)).flood(LARGE)
    stall = 0.5
    time.sleep(stall)
    if direction == "up":
        client.send(b"0\r\n\r\n")
        assert upstream.chunk() == b""
        upstream.send(OK)
    else:
        threading.Thread(target=upstream.send, args=[bytes(LARGE - sent)]).start()
    client.read()
    until(lambda: not rig.running)
    elapsed = time.monotonic() - began
    key = "POST /" if direction == "up" else "GET /"
    learned = rig.call(rig.engine.predictor.profile, key).predicted
    assert rig.engine.predictor.base is not None
    assert learned / 1.05 < elapsed - stall  # predictions have two digits


def test_a_client_that_leaves_is_dropped_from_the_queue(rig):
    _, upstream = rig.start()
    rig.queue(request("/left", method="POST", body=b"data")).close()
    until(lambda: not rig.waiting)
    rig.queue(request("/stayed"))
    assert upstream.send(OK).read().target == "/stayed"


@pytest.mark.parametrize("reset", [False, True])
def test_the_slot_stays_taken_while_the_upstream_works_for_a_client_that_left(rig, reset):
    client, upstream = rig.start()
    (proxied,) = rig.sidecar.clients.served
    rig.call(proxied.reset) if reset else client.close()
    until(lambda: proxied.state != "open")
    rig.queue(request("/next"))
    rig.call(proxied.check, time.monotonic(), 0.1)
    rig.call(proxied.check, time.monotonic() + 60, 0.1)
    assert (rig.running, rig.waiting) == (1, 1)
    assert upstream.send(OK).read().target == "/next"


def test_an_endless_response_ends_when_its_client_has_left(rig):
    client, upstream = rig.start()
    upstream.send(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
    client.head()
    client.close()
    assert upstream.rest() == b""
    assert rig.running == 0


def test_half_an_upload_frees_its_slot(rig):
    client, upstream = rig.start(request("/", "Transfer-Encoding: chunked", method="POST"))
    client.close()
    assert upstream.rest() == b""
    assert rig.running == 0


def test_header_and_idle_timeouts(make):
    rig = make(proxy={"header_timeout": 0.5, "idle_timeout": 0.2})
    silent, slow = rig.connect(), rig.connect(b"GET / HTTP/1.1\r\nA: ")
    idle, upstream = rig.start()
    until(lambda: slow.send(b"a") and rig.sidecar.context.errors["header_timeout"])
    assert slow.read().status == 408
    assert silent.rest() == b""
    upstream.send(OK)  # neither limit applies to a request under way
    assert idle.rest() == OK


def test_a_burst_of_connections_is_accepted_in_few_turns_of_the_loop(stack):
    accepted = []

    class Counted(asyncio.Protocol):
        def connection_made(self, transport):
            accepted.append(transport)
            transport.close()

    async def turns_to_accept(count):
        sock, turns = stack.enter_context(socket.create_server(("127.0.0.1", 0))), 0
        listeners = await listen(sock, Counted)
        for _ in range(count):
            stack.enter_context(socket.create_connection(sock.getsockname()))
        while len(accepted) < count:
            turns += 1
            await asyncio.sleep(0)
        for listener in listeners:
            listener.close()
        return turns

    assert run(turns_to_accept(100)) < 50


def test_too_many_connections(make):
    rig = make(proxy={"max_connections": 1})
    client, upstream = rig.start()
    refusal = rig.connect(request()).read()
    assert refusal.status == 503 and 1 <= int(refusal.headers["retry-after"]) <= 3
    assert b"too many connections" in refusal.body
    upstream.send(OK)
    assert client.read().status == 200


def test_too_many_queued_bytes(make):
    rig = make(proxy={"max_queued_bytes": 100_000})
    _, upstream = rig.start()
    large = request(method="POST", body=bytes(60_000))
    rig.queue(large)
    assert b"queued_bytes" in rig.connect(large).read().body
    assert len(upstream.send(OK).read().body) == 60_000
    rig.queue(large)


@pytest.mark.parametrize("size", [400_000, GB])
def test_a_large_upload_is_dropped_from_the_queue_when_its_client_leaves(rig, size):
    _, upstream = rig.start()
    client = rig.connect(request("/left", f"Content-Length: {size}", method="PUT"))
    client.flood(size)
    until(lambda: rig.waiting)
    client.close()
    until(lambda: not rig.waiting)
    rig.queue(request("/stayed"))
    assert upstream.send(OK).read().target == "/stayed"


@pytest.mark.parametrize("version", [b"1.0", b"1.1"])
def test_a_client_that_half_closes_keeps_its_place(rig, version):
    _, upstream = rig.start()
    client = rig.queue(request("/half").replace(b"1.1", version))
    client.sock.shutdown(socket.SHUT_WR)
    assert select.select([client.sock], [], [], PATIENCE)[0]  # it has been tested
    assert upstream.send(OK).read().target == "/half"
    upstream.send(OK)
    answer = client.read()
    assert (answer.line, answer.body) == ("HTTP/1.1 200 OK", b"ok")


@pytest.fixture
def silent_stream(rig):
    """One whose client has closed its sending side, and has been tested since."""
    client, upstream = rig.start()
    upstream.send(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
    client.head()
    client.sock.shutdown(socket.SHUT_WR)
    (proxied,) = rig.sidecar.clients.served
    until(lambda: proxied.state == "half-closed")
    for later in (10, 20):
        rig.call(proxied.check, time.monotonic() + later, 0.1)
    return client, upstream


def test_a_stream_that_breaks_off_does_not_look_whole_after_a_half_close(silent_stream):
    client, upstream = silent_stream
    upstream.close()
    with pytest.raises(ConnectionResetError):
        client.rest()


def test_a_client_that_half_closes_gets_the_whole_of_a_silent_stream(silent_stream):
    client, upstream = silent_stream
    upstream.send(b"2\r\nhi\r\n0\r\n\r\n")
    assert [client.chunk(), client.chunk(), client.rest()] == [b"hi", b"", b""]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what is acknowledged")
def test_a_slow_readers_progress_is_seen_through_the_kernels_buffer(make):
    rig = make(proxy={"client_timeout": 10_000, "min_client_rate": 1})
    client = rig.connect(request(), window=4096)
    upstream = rig.origin.accept()
    upstream.head()
    upstream.send(sized(GB)).flood(GB)
    (proxied,) = rig.sidecar.clients.served
    for _ in range(5):  # far less than would let the kernel take more
        client.file.read(16_384)
        rig.call(proxied.check, time.monotonic(), 6000)
    assert rig.running == 1
    for _ in range(5):
        rig.call(proxied.check, time.monotonic(), 6000)
    assert rig.running == 0
