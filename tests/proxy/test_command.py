"""The command itself, with real clients and servers."""

import hashlib
import re
import signal
import socket
import ssl
import struct
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import httpx
import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families
from websockets.sync.client import connect

from benchmarks import peers
from sojourn.cli import main
from sojourn.config import load_config
from sojourn.demo import processes
from tests.proxy.wire import OK, Origin, Peer, request
from tests.waiting import until

HERE = str(Path(__file__).parent)
ROOT = Path(__file__).parents[2]
BODY = bytes(range(256)) * 8192
DIGEST = hashlib.sha256(BODY).hexdigest()
UVICORN = [sys.executable, "-m", "uvicorn", "app:asgi", "--app-dir", HERE, "--no-access-log"]


@pytest.fixture
def http(stack):
    return stack.enter_context(httpx.Client(timeout=20, trust_env=False))


def said(proxy, text):
    return until(lambda: text in proxy.output.read_text())


def metrics(http, proxy):
    page = http.get(f"http://127.0.0.1:{proxy.admin_port}/metrics").text
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(page)
        for sample in family.samples
    }


def check_uploads(http, url):
    assert http.post(url, content=BODY).text == DIGEST
    assert http.post(url, content=iter([BODY[:10], BODY[10:]])).text == DIGEST
    assert http.head(url).status_code == 200
    for options in ([], ["-0"], ["--http2"], ["-H", "Transfer-Encoding: chunked"]):
        curl = ["curl", "-sS", "--noproxy", "*", "--data-binary", "@-", *options, url]
        assert subprocess.run(curl, input=BODY, capture_output=True).stdout.decode() == DIGEST


@pytest.mark.service("curl", "nginx", "wrk")
def test_uvicorn_behind_and_nginx_in_front(stack, http):
    app = stack.enter_context(peers.server([*UVICORN, "--port", "@PORT"]))
    proxy = stack.enter_context(processes.proxy("--upstream", app.url, "--slots", "1"))
    front = stack.enter_context(
        peers.nginx(f"client_max_body_size 0; location / {{ proxy_pass {proxy.url}; }}")
    )
    with connect(f"ws://127.0.0.1:{proxy.port}/", proxy=None) as websocket:
        check_uploads(http, proxy.url)
        check_uploads(http, front.url)
        websocket.send("hello")
        assert websocket.recv(20) == "HELLO"
    wrk = ["wrk", "-t1", "-c16", "-d1s", "--timeout=20s", proxy.url]
    report = subprocess.run(wrk, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in report and "errors" not in report

    values = metrics(http, proxy)
    done = sum(value for key, value in values.items() if key[::2] == ("sojourn_jobs_total", "ok"))
    assert done >= int(re.search(r"(\d+) requests in", report)[1]) + 14
    assert values["sojourn_proxy_upstream_up", app.url] == 1
    admin = f"http://127.0.0.1:{proxy.admin_port}"
    assert http.get(f"{admin}/healthz").text == http.get(f"{admin}/readyz").text == "ok\n"
    assert "text/html" in http.get(admin).headers["content-type"]
    assert (http.get(f"{admin}/x").status_code, http.post(admin).status_code) == (404, 405)
    documented = (ROOT / "docs/monitoring.md").read_text()
    assert all(key[0] in documented for key in values if key[0].startswith("sojourn_proxy"))


@pytest.mark.service("curl")
def test_gunicorn_on_a_unix_socket(stack, http, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "app.sock"
    gunicorn = [sys.executable, "-m", "gunicorn", "app:wsgi", "--chdir", HERE]
    stack.enter_context(peers.server([*gunicorn, "-b", f"unix:{path}", "-b", "127.0.0.1:@PORT"]))
    proxy = stack.enter_context(processes.proxy("--upstream", f"unix:{path}", "--slots", "1"))
    check_uploads(http, proxy.url)


@pytest.fixture
def certificate(tmp_path):
    key, cert = tmp_path / "key.pem", tmp_path / "cert.pem"
    openssl = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert]
    subprocess.run([*openssl.split(), *names], check=True, capture_output=True)
    return cert, key


@pytest.mark.service("openssl")
def test_an_early_answer_over_tls_outlasts_the_reset(stack, make, certificate):
    origin, context = Origin(stack), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificate)
    rig = make(proxy={"upstream": f"https://127.0.0.1:{origin.port}", "ca_file": certificate[0]})
    client = rig.connect(request("/", "Transfer-Encoding: chunked", method="POST"))
    upstream = Peer(context.wrap_socket(origin.sock.accept()[0], server_side=True))
    upstream.head()
    (exchange,) = rig.engine.scheduler.running

    def refuse_as_it_writes():  # on the proxy's thread, so that it cannot read first
        upstream.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        upstream.send(b"HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno").close()
        exchange.upload(bytes(1 << 20), False)

    rig.call(refuse_as_it_writes)
    assert client.read().body == b"no"


@pytest.mark.service("nginx", "openssl")
def test_nginx_over_tls(stack, http, make, tmp_path, certificate):
    cert, key = certificate
    (tmp_path / "file").write_bytes(BODY * 8)
    site = f"ssl_certificate {cert}; ssl_certificate_key {key}; root {tmp_path};"
    url = f"https://127.0.0.1:{stack.enter_context(peers.nginx(site, 'ssl')).port}"
    trusting = make(proxy={"upstream": url, "ca_file": cert})
    for _ in range(2):
        assert http.get(f"http://127.0.0.1:{trusting.port}/file").content == BODY * 8
    assert (
        make(proxy={"upstream": url, "outage_timeout": 0}).connect(request()).read().status == 502
    )


def dial(stack, proxy, data):
    peer = Peer(socket.create_connection(("127.0.0.1", proxy.port)))
    stack.callback(peer.close)
    return peer.send(data)


@pytest.mark.parametrize("impatient", [False, True])
def test_sigterm_drains(stack, http, impatient):
    origin = Origin(stack)
    proxy = stack.enter_context(processes.proxy("--upstream", origin.url, "--slots", "1"))
    idle, *clients = [dial(stack, proxy, data) for data in (b"", request(), request())]
    upstream = origin.accept()
    until(lambda: metrics(http, proxy)["sojourn_queue_depth",] == 1)
    proxy.process.terminate()
    assert idle.rest() == b""
    said(proxy, "draining")
    assert http.get(f"http://127.0.0.1:{proxy.admin_port}/healthz").status_code == 503
    if impatient:
        proxy.process.terminate()
    else:
        upstream.read()
        upstream.send(OK).read()
        upstream.send(OK)
    answers = [client.read() for client in clients]
    assert [each.status for each in answers] == [503 if impatient else 200] * 2
    assert [each.headers["connection"] for each in answers] == ["close"] * 2
    assert proxy.process.wait(20) == 0
    assert "Traceback" not in proxy.output.read_text()


def test_no_client_hangs_through_reloads_and_a_restart_of_the_upstream(stack, http, tmp_path):
    port, config, log = peers.free_port(), tmp_path / "sojourn.yaml", tmp_path / "access.log"

    def configure(slots):
        config.write_text(f"slots: {slots}\nproxy:\n  upstream: 127.0.0.1:{port}\n")
        config.write_text(config.read_text() + f"  access_log: {log}\n  outage_timeout: 0.2\n")

    def start_app():
        app = stack.enter_context(subprocess.Popen([*UVICORN, "--port", str(port)]))
        stack.callback(app.kill)
        until(lambda: peers.accepts(port))
        return app

    configure(2)
    app = start_app()
    proxy = stack.enter_context(processes.proxy("--config", str(config)))
    seen, stop = [], threading.Event()

    def user(method):
        with httpx.Client(timeout=20, trust_env=False) as client:
            while not stop.wait(0.01):
                try:
                    seen.append(client.request(method, f"{proxy.url}/?0.01").status_code)
                except httpx.HTTPError as error:
                    # An answer that the kill cut off after its head is an error, but no hang.
                    cut = isinstance(error, httpx.RemoteProtocolError) and "body" in str(error)
                    seen.append(502 if cut else repr(error))

    def goes_on(status):
        before = seen.count(status)
        until(lambda: seen.count(status) > before + 20)

    users = [threading.Thread(target=user, args=[method]) for method in ("GET", "POST") * 4]
    stack.callback(stop.set)
    for each in users:
        each.start()
    goes_on(200)
    configure("many")
    log.rename(tmp_path / "rotated.log")
    proxy.process.send_signal(signal.SIGHUP)
    said(proxy, "keeping the old config: " + f"{config}, line 1: slots")
    goes_on(200)
    until(log.read_text)  # it was reopened all the same
    configure(3)
    proxy.process.send_signal(signal.SIGHUP)
    said(proxy, "reloaded")
    goes_on(200)
    assert set(seen) == {200}
    app.kill()
    goes_on(502)
    assert http.get(f"http://127.0.0.1:{proxy.admin_port}/readyz").status_code == 503
    start_app()
    goes_on(200)
    stop.set()
    for each in users:
        each.join()
    assert set(Counter(seen)) == {200, 502}
    values = metrics(http, proxy)
    assert (values["sojourn_slots",], values["sojourn_slots_in_use",]) == (3, 0)
    proxy.process.terminate()
    assert proxy.process.wait(20) == 0
    lines = [len(file.read_text().splitlines()) for file in (log, tmp_path / "rotated.log")]
    assert all(lines) and sum(lines) == len(seen)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "give --upstream URL"),
        ("--upstream localhost:1 --slots 0", "slots: should be greater than or equal to 1"),
        ("--upstream ftp://localhost --slots 1", "should be http://HOST:PORT"),
        ("--upstream http://localhost/a/../b --slots 1", "a path prefix should be like"),
        ("--upstream http://localhost/?a --slots 1", "should have no ? or #"),
        ("--upstream localhost:1 --upstream http://localhost:1/ --slots 1", "listed twice"),
        ("--upstream localhost:1 --slots 1 --listen localhost", "should be HOST:PORT"),
        ("--upstream localhost:1 --slots 1 --policy fifo", "there is no policy 'fifo'"),
        ("--upstream localhost:1 --slots 1 --listen 0 --admin BUSY", "in use; change --admin"),
    ],
)
def test_a_mistake_names_its_cause(stack, options, message):
    options = options.replace("BUSY", str(Origin(stack).port))
    result = CliRunner().invoke(main, ["proxy", *options.split()])
    assert result.exit_code and message in result.output


def test_the_example_is_valid():
    assert len(load_config(ROOT / "examples/sidecar.yaml").proxy.upstream) == 2


def test_the_stated_limit_on_connections_is_true(stack):
    origin = Origin(stack)
    limited = ["sh", "-c", 'ulimit -n 200 && exec "$@"', "sh", sys.executable, "-m", "sojourn"]
    options = ["--upstream", origin.url, "--slots", "1", "--listen", "@PORT", "--admin", "0"]
    proxy = stack.enter_context(peers.server([*limited, "proxy", *options]))
    said(proxy, "listening")
    limit = int(re.search(r"allows only (\d+) connections", proxy.output.read_text())[1])
    assert limit >= 50
    for _ in range(limit):
        client = dial(stack, proxy, request("/", "Connection: Upgrade", "Upgrade: websocket"))
        upstream = origin.accept()
        upstream.head()
        upstream.send(b"HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
        assert client.head().status == 101
    assert {dial(stack, proxy, request()).read().status for _ in range(200)} == {503}
