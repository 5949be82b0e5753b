"""Who a request's tenant is, how old the request is, and what it is told."""

import asyncio
import hashlib
import re
import time

import httpx
import pytest
from aiohttp import web

from sojourn import ConfigError, Overloaded
from sojourn.adapters import aiohttp, asgi, callers
from sojourn.adapters.http import answer_to
from sojourn.adapters.httpx import SojournTransport
from tests.adapters.harness import outcomes
from tests.adapters.inline import HEADER, every_server, serving
from tests.waiting import eventually


def reader():
    found = callers.Callers(str)
    found.trusting = True
    return found


@every_server
async def test_the_tenant_is_the_credential_or_else_the_address(kind):
    async with serving(kind) as app:
        sent = [
            {"Authorization": "Bearer hunter2"},
            {"X-Api-Key": "hunter2"},
            {"Api-Key": "other"},
            {"Authorization": "", "X-Forwarded-For": "192.0.2.1"},
        ]
        first, same, other, nameless = [(await app.slot(each)).flow for each in sent]
        assert first == same != other
        assert re.fullmatch("key:[0-9a-f]{12}", first) and nameless == "127.0.0.1"
        assert "hunter2" not in repr(app.dispatcher.stats())


@every_server
@pytest.mark.parametrize("settings", [{"policy": "las"}, {"flows": {"identify": False}}])
async def test_otherwise_there_is_no_flow(kind, settings):
    async with serving(kind, **settings) as app:
        assert (await app.slot({"Authorization": "Bearer a"})).flow is None


@every_server
@pytest.mark.parametrize("trust", [{"trust_forwarded": True}, {"proxy": {"trust_forwarded": True}}])
async def test_a_trusted_front_server_gives_the_address_and_the_start(kind, trust):
    headers = [("X-Forwarded-For", "192.0.2.1"), ("X-Forwarded-For", "192.0.2.2, 192.0.2.3")]
    began = time.time()
    headers.append(("X-Request-Start", f"t={began - 7:.3f}"))
    async with serving(kind, **trust) as app, serving(kind) as wary:
        slot, doubted = await app.slot(headers), await wary.slot(headers)
    assert slot.flow == "192.0.2.3" and 6.99 < slot.head_start < time.time() - began + 7.01
    assert (doubted.flow, doubted.head_start) == ("127.0.0.1", 0)


def test_trust_is_not_taken_from_a_word():
    with pytest.raises(ConfigError, match="trust_forwarded"):
        asgi.SojournMiddleware(None, slots=1, trust_forwarded="false")


@every_server
async def test_a_flow_of_the_operators_own(kind):
    flows = {"weights": {"sk-telecom": 2, "hunter2": 3}}
    async with serving(kind, flow=HEADER[kind]("x-tenant"), flows=flows) as app:
        for name in ("acme", "sk-telecom"):
            assert (await app.slot({"X-Tenant": name, "X-Api-Key": "acme-1"})).flow == name
        assert (await app.slot({"X-Api-Key": "hunter2"})).flow is None
        assert (await app.slot({"X-Tenant": "Bearer a"})).flow.startswith("sha256:")
    async with serving(kind, flow=HEADER[kind]("x-api-key"), flows=flows) as app:
        flow = (await app.slot({"X-Api-Key": "hunter2"})).flow
        assert flow == "sha256:" + hashlib.sha256(b"hunter2").hexdigest()[:16]
        assert app.dispatcher.config.flows.weights[flow] == 3


def test_a_transport_hides_a_credential_too():
    def answer(request):
        flows.extend(job.flow for job in transport.dispatcher.engine.scheduler.running)
        return httpx.Response(200)

    flows, token = [], lambda request: request.headers["authorization"].split()[1]
    transport = SojournTransport(httpx.MockTransport(answer), slots=1, flow=token)
    httpx.Client(transport=transport).get("http://a", headers={"Authorization": "Bearer hunter2"})
    assert flows[0].startswith("sha256:")


@pytest.mark.parametrize(
    "signed",
    [
        "AWS4-HMAC-SHA256 Credential={}/20260101/eu/s3/aws4_request, Signature={}",
        'Digest username="{}", nonce="{}"',
        'OAuth oauth_consumer_key="{}", oauth_signature="{}"',
    ],
)
def test_a_signed_request_counts_under_its_signer(signed):
    calls = ["ann", 1], ["ann", 2], ["bob", 2]
    one, two, three = (reader().tenant({"authorization": signed.format(*c)}, None) for c in calls)
    assert one == two != three


@pytest.mark.parametrize(
    ("sent", "address"),
    [
        ("192.0.2.1:5150", "192.0.2.1"),
        ("[::1]:80", "::1"),
        ("2001:db8::7", "2001:db8::7"),
        ("a,", "p"),
    ],
)
def test_a_forwarded_address_has_no_port(sent, address):
    assert reader().address({"x-forwarded-for": sent}, "p") == address


async def test_workers_agree_only_where_they_share_a_salt(monkeypatch, tmp_path):
    async def worker(number, **settings):
        monkeypatch.setattr(callers, "_SALT", bytes([number]) * 16)
        async with serving("asgi", **settings) as app:
            return (await app.slot({"X-Api-Key": "a"})).flow

    shared = {"metrics_path": "/metrics", "metrics_dir": tmp_path}
    assert await worker(1, **shared) == await worker(2, **shared) != await worker(2)
    (salt,) = (path for path in tmp_path.iterdir() if path.is_file())
    assert salt.stat().st_mode & 0o777 == 0o600
    salt.write_bytes(b"")
    assert await worker(2, **shared) == await worker(2)


@pytest.mark.parametrize("name", ["x-request-start", "x-queue-start"])
@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        ("t=1799999998.750", 1.25),  # nginx
        ("1799999998750", 1.25),  # Heroku
        ("t=1799999998750000", 1.25),  # Apache, New Relic
        ("t=1799999998750000 D=31", 1.25),
        ("1799999998750000000", 1.25),
        ("1799999998750.5", 1.2495),
        ("1799999998", 2),
        ("t=1799999900.000, t=1799999998.750", 1.25),
        *[(bad, 0) for bad in ("t=1800000001", "1799990000", "t=12", "", "nan", "-1799999998")],
    ],
)
def test_the_spellings_of_a_start(monkeypatch, name, value, seconds):
    monkeypatch.setattr(time, "time", lambda: 1_800_000_000.0)
    assert reader().head_start({name: value}) == pytest.approx(seconds, abs=1e-5)


@every_server
async def test_server_timing_has_the_wait_here_alone(kind):
    async with serving(kind, server_timing=True, max_queue=1, trust_forwarded=True) as app:
        began, old = time.monotonic(), {"X-Request-Start": f"{time.time() - 200:.3f}"}
        assert (await app.get(old)).headers["server-timing"] == "db;dur=1, sojourn;dur=0.0"
        async with app.full():
            waiter = asyncio.create_task(app.get(old))
            await eventually(lambda: app.dispatcher.engine.scheduler.waiting)
            refused = await app.get()
            await asyncio.sleep(0.03)
        waited = float((await waiter).headers["server-timing"].rpartition("=")[2])
    assert 29 <= waited <= (time.monotonic() - began) * 1000 + 1
    assert refused.status_code == 503 and "sojourn;dur=" in refused.headers["server-timing"]
    async with serving(kind) as app:
        assert (await app.get()).headers["server-timing"] == "db;dur=1"


@every_server
async def test_a_bad_request_is_told_from_a_failure(kind):
    async with serving(kind) as app:
        slots = [await app.slot(status=status) for status in (404, 429, 500)]
    assert [(slot.outcome, slot.bad_request) for slot in slots] == [
        ("failed", bad) for bad in (True, False, False)
    ]


@pytest.mark.parametrize(("queue", "least", "most"), [(0, 1, 3), (9.5, 10, 15), (1e9, 40, 60)])
def test_retry_after_is_bounded_and_spread(queue, least, most):
    answers = [answer_to(Overloaded("queue_full", queue)) for _ in range(1000)]
    advice = {int(dict(headers)["retry-after"]) for _, headers, _ in answers}
    assert advice == {*range(least, most + 1)}


async def test_aiohttp_takes_a_write_to_a_lost_client_for_no_failure():
    async def stream(request):
        await (response := web.StreamResponse()).prepare(request)
        while True:
            await response.write(b"row")
            await asyncio.sleep(0.005)

    app = web.Application()
    app.router.add_get("/", stream)
    dispatcher, runner = aiohttp.setup(app, slots=1), web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    reader, writer = await asyncio.open_connection(*runner.addresses[0])
    writer.write(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
    await reader.readuntil(b"row")
    writer.close()
    assert await eventually(lambda: outcomes(dispatcher)) == {"cancelled": 1}
    await runner.cleanup()
