"""Who a request's tenant is in the proxy, how old the request is, and what it is told."""

import time

import pytest

from tests.proxy.wire import OK, request
from tests.waiting import until


def job_for(rig, *headers, answer=OK):
    client, upstream = rig.start(request("/", *headers))
    assert all(upstream.asked.headers[line.partition(":")[0]] for line in headers)
    (job,) = rig.call(list, rig.engine.scheduler.running)
    upstream.send(answer.replace(b"\r\n\r\n", b"\r\nConnection: close\r\n\r\n"))
    client.read()
    until(lambda: not rig.running)
    return job


def test_the_tenant_is_the_credential_or_else_the_address(make, tmp_path):
    settings = {"policy": "auto", "proxy": {"access_log": (path := tmp_path / "log")}}
    rig = make(**settings)
    first = job_for(rig, "Authorization: Bearer hunter2").flow
    rig.call(rig.sidecar.reload, rig.config(**settings))
    assert first == job_for(rig, "X-API-Key: hunter2").flow != job_for(rig, "X-API-Key: b").flow
    assert job_for(rig, "X-Forwarded-For: 192.0.2.1").flow == "127.0.0.1"
    until(lambda: path.read_text().count("\n") == 4)
    assert first in path.read_text() and "hunter2" not in path.read_text()


@pytest.mark.parametrize(
    "off", [{"policy": "las"}, {"policy": "auto", "flows": {"identify": False}}]
)
def test_otherwise_there_is_no_flow(make, off):
    assert job_for(make(**off), "Authorization: Bearer a").flow is None


@pytest.mark.parametrize("trusted", [True, False])
def test_a_trusted_front_server_gives_the_address_and_the_start(make, trusted):
    rig = make(policy="auto", proxy={"trust_forwarded": trusted})
    start = f"X-Queue-Start: {(time.time() - 100) * 1000:.0f}"
    job = job_for(rig, "X-Forwarded-For: 192.0.2.1, 192.0.2.2", start)
    expected = ("192.0.2.2", True) if trusted else ("127.0.0.1", False)
    assert (job.flow, job.started - job.arrival > 99) == expected


@pytest.mark.parametrize(("header", "shown"), [("X-Tenant", True), ("X-Api-Key", False)])
def test_a_named_flow_has_its_weight_and_a_credential_is_never_kept(make, header, shown):
    proxy = {"flow": header, "mask_secrets": False}
    rig = make(policy="auto", flows={"weights": {"acme": 3}}, proxy=proxy)
    flow = job_for(rig, f"{header}: acme").flow
    assert (flow == "acme", rig.engine.config.flows.weights[flow]) == (shown, 3)


def test_only_429_and_503_say_too_much(rig):
    jobs = [job_for(rig, answer=OK.replace(b"200", b"%d" % n)) for n in (200, 404, 429, 500, 503)]
    assert [job.status for job in jobs if job.too_much] == [429, 503]
    assert [job.status for job in jobs if job.bad_request] == [404]


def test_server_timing(make):
    rig, began = make(server_timing=True, max_queue=1), time.monotonic()
    first, upstream = rig.start()
    waiter = rig.queue(request())
    assert rig.connect(request()).read().headers["server-timing"].startswith("sojourn;dur=")
    time.sleep(0.03)
    upstream.send(OK.replace(b"\r\n\r\n", b"\r\nServer-Timing: db;dur=1\r\n\r\n"))
    assert first.read().headers.get_all("server-timing") == ["db;dur=1", "sojourn;dur=0.0"]
    upstream.read()
    upstream.send(OK)
    waited = float(waiter.read().headers["server-timing"].removeprefix("sojourn;dur="))
    assert 29 <= waited <= (time.monotonic() - began) * 1000 + 1
