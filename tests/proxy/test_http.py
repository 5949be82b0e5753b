"""What crosses the proxy, by RFC 9110 and RFC 9112."""

import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sojourn.proxy.framing import Chunked, ChunkedResponse, Malformed
from tests.proxy.wire import OK, Origin, request
from tests.waiting import until

CHUNKED = "Transfer-Encoding: chunked"
UPGRADE = ("Connection: keep-alive, Upgrade", "Upgrade: websocket")
SWITCHED = b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n"


def test_both_connections_are_kept_alive(rig):
    client, upstream = rig.start()
    upstream.send(OK)
    assert client.read().body == b"ok"
    client.send(request("/next?a=%20b"))
    assert upstream.read().line == "GET /next?a=%20b HTTP/1.1"
    upstream.send(OK)
    assert client.read().body == b"ok"


def test_hop_by_hop_headers_stop_and_the_rest_keep_their_order(rig):
    hops = ["Keep-Alive: 5", "TE: trailers", "Proxy-Connection: keep-alive", "X-Private: 1"]
    client, upstream = rig.start(
        request("/", "Accept: b", "Connection: X-Private, Host", *hops, "accept: a", "Empty:")
    )
    assert upstream.asked.headers.items() == [
        ("Host", "shop.test"),
        ("Accept", "b"),
        ("accept", "a"),
        ("Empty", ""),
        ("X-Forwarded-Proto", "http"),
        ("X-Forwarded-Host", "shop.test"),
        ("X-Forwarded-For", "127.0.0.1"),
        ("Via", "1.1 sojourn"),
    ]
    upstream.send(
        b"HTTP/1.1 299 Odd\r\nSet-Cookie: a=1\r\nConnection: x-hop, content-length\r\nX-Hop: 1\r\n"
        b"Keep-Alive: timeout=5\r\nSet-Cookie: b=\xe9\r\nContent-Length: 1\r\n\r\nx"
    )
    answer = client.read()
    assert answer.line == "HTTP/1.1 299 Odd"
    assert answer.headers.items() == [
        ("Set-Cookie", "a=1"),
        ("Set-Cookie", "b=é"),
        ("Content-Length", "1"),
    ]


@pytest.mark.parametrize("trusted", [False, True])
def test_forwarded_headers(make, trusted):
    claims = ("X-Forwarded-For: a", "X-Forwarded-For: b", "X-Forwarded-Proto: https")
    rig = make(proxy={"trust_forwarded": trusted})
    headers = rig.start(request("/", *claims, "Forwarded: for=a"))[1].asked.headers
    assert headers.get_all("x-forwarded-for") == ["a, b, 127.0.0.1"]
    assert headers.get_all("x-forwarded-proto") == ["https" if trusted else "http"]
    assert ("forwarded" in headers) == trusted


def test_chunks_stream_both_ways_at_once(rig):
    client, upstream = rig.start(request("/", CHUNKED, method="POST") + b"3;ext=1\r\none\r\n")
    assert upstream.chunk() == b"one"
    upstream.send(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n9\r\ndata: 1\n\n\r\n")
    assert client.head().status == 200
    assert client.chunk() == b"data: 1\n\n"
    client.send(b"3\r\ntwo\r\n0\r\nX-Sum: 1\r\n\r\n")
    assert [upstream.chunk(), upstream.chunk()] == [b"two", b""]
    assert rig.running == 1
    upstream.send(b"0\r\n\r\n")
    assert client.chunk() == b""
    until(lambda: not rig.running)


@settings(deadline=None, derandomize=True)
@given(
    chunks=st.lists(st.text("\r\n0a", min_size=1).map(str.encode), max_size=5),
    trailer=st.sampled_from([b"", b"A: b\r\n"]),
    step=st.integers(1, 40),
    kind=st.sampled_from([Chunked, ChunkedResponse]),
)
def test_a_chunked_body_ends_exactly_however_it_is_cut(chunks, trailer, step, kind):
    following = request()
    wire = b"".join(b"%x\r\n%b\r\n" % (len(each), each) for each in chunks)
    wire += b"0\r\n" + trailer + b"\r\n" + following
    body, content, rest = kind(), b"", b""
    while not body.done:
        more, rest = body.take(wire[:step])
        content, wire = content + more, wire[step:]
    assert (content, rest + wire) == (b"".join(chunks), following)


@pytest.mark.parametrize(
    ("method", "head"),
    [
        ("HEAD", b"200 OK\r\nContent-Length: 5"),
        ("HEAD", b"200 OK\r\nTransfer-Encoding: chunked"),
        ("HEAD", b"200 OK"),
        ("GET", b"204 No Content"),
        ("GET", b"304 Not Modified\r\nContent-Length: 5"),
    ],
)
def test_responses_with_no_body(rig, method, head):
    client, upstream = rig.start(request(method=method) + request("/next"))
    upstream.send(b"HTTP/1.1 " + head + b"\r\n\r\n")
    assert client.head().headers["content-length"] == ("5" if b"Length" in head else None)
    assert upstream.read().target == "/next"
    upstream.send(OK)
    assert client.read().body == b"ok"


def test_the_upstream_decides_whether_to_continue(rig):
    asking = request("/", "Expect: 100-continue", "Content-Length: 4", method="POST")
    client, upstream = rig.start(asking)
    assert upstream.asked.headers["expect"] == "100-continue"
    upstream.send(b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n")
    assert [client.head().status, client.head().status] == [103, 100]
    client.send(b"data")
    assert upstream.file.read(4) == b"data"
    upstream.send(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
    assert client.read().status == 200

    client.send(asking)
    upstream = rig.origin.accept()
    upstream.head()
    upstream.send(b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")
    assert client.read().status == 413
    assert client.rest() == upstream.rest() == b""  # neither can tell where the next would start


def test_http_1_0_client(rig):
    client, upstream = rig.start(b"GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n")
    assert upstream.asked.line == "GET / HTTP/1.1"
    assert upstream.asked.headers["host"] == rig.origin.url.removeprefix("http://")
    upstream.send(b"HTTP/1.1 103 Early Hints\r\n\r\n" + OK)
    assert client.read().headers["connection"] == "keep-alive"
    client.send(b"GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n")
    upstream.read()
    upstream.send(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n")
    assert client.head().headers.items() == [("Connection", "close")]
    assert client.rest() == b"hi"


def test_http_1_0_upstream(rig):
    client, upstream = rig.start()
    upstream.send(b"HTTP/1.0 200 OK\r\n\r\nto the end").close()
    answer = client.read()
    assert (answer.line, answer.body) == ("HTTP/1.1 200 OK", b"to the end")
    client.send(request("/again"))
    assert rig.origin.accept().read().target == "/again"


def test_a_long_pipeline_is_answered_in_order(rig):
    client = rig.connect(b"\r\n".join(request(f"/{n}") for n in range(1000)))
    upstream = rig.origin.accept()
    for n in range(1000):
        echo = upstream.read().target.encode()
        upstream.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(echo), echo))
        assert client.read().body == b"/%d" % n


def test_a_byte_at_a_time(rig):
    client = rig.connect()
    for byte in request("/slow", method="POST", body=b"abc"):
        client.send(bytes([byte]))
        rig.call(int)  # lets the proxy read
    upstream = rig.origin.accept()
    assert upstream.read().body == b"abc"
    for byte in OK:
        upstream.send(bytes([byte]))
        rig.call(int)
    assert client.read().body == b"ok"


def test_a_client_that_half_closes_gets_its_answer(rig):
    client, upstream = rig.start()
    client.sock.shutdown(socket.SHUT_WR)
    until(lambda: all(each.state == "half-closed" for each in rig.sidecar.clients.served))
    upstream.send(OK)
    assert client.rest() == OK


def test_absolute_targets_and_max_forwards(make):
    rig = make(slots=2)
    asked = rig.start(request("http://other.test:81?q"))[1].asked
    assert (asked.target, asked.headers.get_all("host")) == ("/?q", ["other.test:81"])
    assert rig.connect(request("*", "Max-Forwards: 0", method="OPTIONS")).read().status == 200
    asked = rig.start(request("*", "Max-Forwards: 3", method="OPTIONS"))[1].asked
    assert (asked.target, asked.headers.get_all("max-forwards")) == ("*", ["2"])


def test_another_upgrade_is_declined_and_keeps_its_body(rig):
    offer = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA")
    client = rig.connect(request("/", *offer, method="POST", body=b"data"))
    upstream = rig.origin.accept()
    asked = upstream.read()
    assert asked.body == b"data"
    assert not {"upgrade", "http2-settings"} & set(map(str.lower, asked.headers))
    upstream.send(SWITCHED)
    assert client.read().status == 502


def test_a_websocket_holds_no_slot(rig):
    rig.start()
    client, upstream = rig.start(request("/ws", *UPGRADE) + b"early")
    # Handshakes beyond the number of slots queue, so the header is no way round the limit.
    rig.queue(request("/ws", *UPGRADE))
    upstream.send(SWITCHED + b"hello")
    assert client.head().headers["upgrade"] == "websocket"
    assert (client.file.read(5), upstream.file.read(5)) == (b"hello", b"early")
    assert rig.running == 1
    sent = client.flood(200 << 20)
    assert sent < 100 << 20
    client.close()
    assert len(upstream.rest()) == sent


def test_ipv6(make):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("no IPv6 loopback")
    client, upstream = make(host="::1").start()
    assert upstream.asked.headers["x-forwarded-for"] == "::1"
    upstream.send(OK)
    assert client.read().body == b"ok"


def post(*headers):
    return request("/", *headers, method="POST")


BAD_REQUESTS = {
    "length and chunked": (400, post("Content-Length: 5", CHUNKED)),
    "chunked and length": (400, post(CHUNKED, "Content-Length: 5")),
    "two lengths": (400, post("Content-Length: 1", "Content-Length: 2")),
    "list of lengths": (400, post("Content-Length: 1, 1")),
    "signed length": (400, post("Content-Length: +1")),
    "huge length": (400, post("Content-Length: " + "9" * 19)),
    "chunked not last": (400, post("Transfer-Encoding: chunked, gzip")),
    "empty coding": (400, post("Transfer-Encoding:")),
    "unknown coding": (501, post("Transfer-Encoding: gzip, chunked")),
    "chunked in 1.0": (400, post(CHUNKED).replace(b"1.1", b"1.0")),
    "space before colon": (400, post("Content-Length : 1")),
    "folded": (400, post("A: b", " Content-Length: 1")),
    "bare LF": (400, post("A: b\nContent-Length: 1")),
    "bare CR": (400, post("A: b\rContent-Length: 1")),
    "only LF": (400, b"GET / HTTP/1.1\nHost: a\n\n"),
    "LF ends the request line": (400, b"GET / HTTP/1.1\nHost: a\r\n\r\n"),
    "LF ends the head": (400, b"GET / HTTP/1.1\r\nHost: a\r\n\n" + request()),
    "NUL": (400, post("A: \0")),
    "misspelt HEAD": (400, request(method="head")),
    "bad method": (400, request(method="A(B")),
    "unknown method, bad header": (400, request("/", "A b: c", method="BAN")),
    "no host": (400, b"GET / HTTP/1.1\r\n\r\n"),
    "two hosts": (400, post("Host: b")),
    "path in host": (400, b"GET / HTTP/1.1\r\nHost: a/b\r\n\r\n"),
    "relative target": (400, request("index.html")),
    "TLS": (400, b"\x16\x03\x01\x02\x00\x01"),
    "HTTP/0.9": (400, b"GET /\r\n\r\n"),
    "HTTP/2": (505, b"GET / HTTP/2.0\r\nHost: a\r\n\r\n"),
    "HTTP/2 preface": (505, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
    "CONNECT": (501, request("shop.test:443", method="CONNECT")),
    "long target": (414, request("/" + "a" * 70_000)),
    "long header": (431, post("A: " + "a" * 70_000)),
    "endless header": (431, b"GET / HTTP/1.1\r\nA: " + b"a" * 500_000),
}


@pytest.mark.parametrize("name", BAD_REQUESTS)
def test_a_bad_request_goes_no_further(rig, name):
    status, data = BAD_REQUESTS[name]
    client = rig.connect(data)
    assert client.read().status == status
    assert client.rest() == b""
    assert not rig.origin.called


@pytest.mark.parametrize("chunk", [b"zz\r\n", b"1\r\nab\r\n", b"1\na\n", b"-1\r\n"])
def test_a_bad_chunk_never_completes_the_request(rig, chunk):
    client, upstream = rig.start(post(CHUNKED))
    client.send(chunk + b"0\r\n\r\n")
    assert client.read().status == 400
    assert upstream.rest() == b""


@pytest.mark.parametrize(
    "answer",
    [
        b"SSH-2.0\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\n",
        b"HTTP/1.1 200 OK\nContent-Length: 0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nA: " + b"a" * 300_000,
        b"HTTP/1.1 200 OK\r\nA : " + b"a" * 300_000,
        b"HTTP/1.1 200 OK\r\nContent-Length : 1\r\nTransfer-Encoding : chunked\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nA : b\rContent-Length: 1\r\n\r\n",
    ],
    ids=range(9),
)
def test_a_bad_response_is_a_502(rig, answer):
    client, upstream = rig.start()
    upstream.send(answer)
    assert b"upstream_invalid" in client.read().body


@pytest.mark.parametrize(
    "answer",
    [
        b"X-A \t: b c\r\nContent-Length : 2\r\n\r\nok",
        b"X-A: b\r\n \tc\r\nContent-Length: 2\r\n\r\nok",
        b"Content-Length: 2, 2\r\nX-A: b c\r\ncontent-length: 2\r\n\r\nok",
        b"X-A: b c\r\nTransfer-Encoding : chunked\r\n\r\n2 ; a =b\r\nok\r\n0\t;c\r\nX :\r\n\r\n",
    ],
    ids=["before a colon", "folded", "one length twice", "in chunks"],
)
@pytest.mark.parametrize("step", [3, 999])
def test_a_response_that_can_be_mended_is(rig, answer, step):
    client, upstream = rig.start(request() * 2)
    answer = b"HTTP/1.1 200 OK\r\n" + answer
    for start in range(0, len(answer), step):
        upstream.send(answer[start : start + step])
        rig.call(int)  # so that the pieces come apart
    response = client.read()
    assert (response.status, response.headers["x-a"], response.body) == (200, "b c", b"ok")
    upstream.read()
    upstream.send(OK)
    assert client.read().body == b"ok"


@pytest.mark.parametrize(
    "body",
    [b"1\r\nok\r\n", b"2\nok\r\n", b"-2\r\n", b"0x2\r\n", b"2 2\r\n", b"0\r\n\n", b"2;" * 200_000],
    ids=range(7),
)
def test_a_responses_bad_chunk_is_refused(body):
    with pytest.raises(Malformed):
        ChunkedResponse().take(body)


def test_bytes_after_a_response_reach_no_one(rig):
    client, upstream = rig.start(request() + request("/second"))
    upstream.send(OK + OK.replace(b"ok", b"no"))
    upstream = rig.origin.accept()
    assert upstream.read().target == "/second"
    upstream.send(OK)
    assert [client.read().body, client.read().body] == [b"ok", b"ok"]


def test_a_truncated_response_does_not_look_whole(rig):
    half = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n"
    client, upstream = rig.start()
    upstream.send(half).close()
    assert client.rest() == half
    client, upstream = rig.start(b"GET / HTTP/1.0\r\n\r\n")
    upstream.send(half).close()
    with pytest.raises(ConnectionResetError):
        client.rest()


@pytest.mark.parametrize("method", ["BAN", "GETX", "PLAY", "purge", "M-1"])
@pytest.mark.parametrize("step", [1, 1000])
def test_any_method_is_passed_on(rig, method, step):
    client, data = rig.connect(), request(method=method, body=b"abc") + request("/next")
    for start in range(0, len(data), step):
        client.send(data[start : start + step])
        rig.call(int)  # lets the proxy read
    upstream = rig.origin.accept()
    asked = upstream.read()
    assert (asked.line, asked.body) == (f"{method} / HTTP/1.1", b"abc")
    assert upstream.send(OK).read().target == "/next"


def test_proxy_connection_means_nothing_in_either_direction(rig):
    client, upstream = rig.start(request("/", "Proxy-Connection: close"))
    for _ in range(2):
        upstream.send(OK.replace(b"OK\r\n", b"OK\r\nProxy-Connection: close\r\n"))
        assert client.read().body == b"ok"
        client.send(request("/next", "Proxy-Connection: close"))
        assert upstream.read().target == "/next"


@pytest.mark.parametrize("in_url", [False, True])
def test_an_upstreams_own_host_and_prefix(make, stack, in_url):
    origin = Origin(stack)
    where = {"url": f"{origin.url}/v1/"} if in_url else {"url": origin.url, "prefix": "/v1"}
    rig = make(proxy={"upstream": {**where, "host": "api.test"}})
    for target in ("/../admin", "/a/%2E%2e/b", "/..;/admin", "/a/.."):
        assert rig.connect(request(target)).read().status == 400
    rig.connect(request("/a..b?next=/../"))
    asked = origin.accept().read()
    assert (asked.target, asked.headers.get_all("host")) == ("/v1/a..b?next=/../", ["api.test"])
    assert asked.headers["x-forwarded-host"] == "shop.test"


@pytest.mark.parametrize("reads_late", [False, True])
def test_an_answer_that_comes_before_the_upload_ends(rig, reads_late):
    size = 4 << 20
    client, upstream = rig.start(post(f"Content-Length: {size}") + bytes(300_000))
    if reads_late:  # so that the proxy finds the reset by writing
        (proxied,) = rig.sidecar.clients.served
        rig.call(proxied.pause_writing)
    upstream.send(b"HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno").close()
    client.send(bytes(size - 300_000))
    assert client.read().body == b"no"
