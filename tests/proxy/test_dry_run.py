"""The proxy has no limit of its own in a dry run; and out of one, it tells whose limit it is."""

import json

from sojourn.adapters.logs import read_trace
from tests.proxy.wire import OK, request
from tests.waiting import until


def test_a_reload_switches_it_either_way(make):
    rig = make(max_queue=1)
    rig.start()
    rig.queue(request("/queued"))
    tight = {"max_queued_bytes": 1, "max_connections": 1}
    rig.call(rig.sidecar.reload, rig.config(dry_run=True, max_queue=0, timeout=0, proxy=tight))
    assert rig.origin.accept().head().target == "/queued"
    for _ in range(3):
        rig.start(request("/more", method="POST", body=b"data"))
    assert (rig.running, rig.waiting) == (5, 0)
    rig.call(rig.sidecar.reload, rig.config(max_queue=1))
    rig.queue(request())
    assert rig.connect(request()).read().status == 503


def test_it_lets_go_of_the_link_and_takes_it_again(make):
    link, body = {"rate": 20_000, "chunk": 1024}, bytes(5_000_000)
    answer = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body)
    rig = make(link=link)
    client, upstream = rig.start()
    upstream.send(answer + body[:100_000])
    client.head()
    rig.call(rig.sidecar.reload, rig.config(link=link, dry_run=True))
    assert client.file.read(100_000) == body[:100_000]
    for _ in range(49):  # minutes, at that rate
        upstream.send(body[:100_000])
        assert client.file.read(100_000) == body[:100_000]
    assert rig.sidecar.context.link is None
    rig.call(rig.sidecar.reload, rig.config(link=link))
    assert rig.sidecar.context.link.rate == 20_000


def test_no_one_waits_for_an_upstream_that_is_down(make):
    outage = {"outage_timeout": 600}
    rig = make(proxy=outage)
    rig.origin.refuse()
    parked = rig.connect(request())
    until(lambda: rig.sidecar.pool.parked)
    rig.call(rig.sidecar.reload, rig.config(proxy=outage, dry_run=True))
    assert (parked.read().status, rig.connect(request()).read().status) == (502, 502)


def test_a_tenants_own_cap_is_a_429_and_its_log_is_read(make, tmp_path):
    flows, path = {"max_slots": 1, "max_queue": 0}, tmp_path / "access.log"
    rig = make(slots=4, policy="auto", flows=flows, proxy={"access_log": path})
    started = [rig.start(request("/", f"X-Api-Key: {key}")) for key in "ab"]
    refused = rig.connect(request("/", "X-Api-Key: a")).read()
    assert refused.status == 429 and int(refused.headers["retry-after"]) >= 1
    for _, upstream in started:
        upstream.send(OK)
    until(lambda: path.read_text().count("\n") == 3)
    assert json.loads(path.read_text().splitlines()[0])["outcome"] == "over_cap"
    assert len(set(read_trace(path).trace.flows)) == 2
