"""The engine's features, as clients of the proxy see them."""

import json
import select
import time

import pytest

from sojourn.replay.logs import read_trace
from tests.proxy.wire import OK, request
from tests.waiting import until

CLASSES = {
    "health": {"match": "/health*", "bypass": True},
    "interactive": {"match": "/page", "slope": 1e6},
    "batch": {"match": "/export", "slope": 1},
}


def served(upstream, count):
    return [upstream.send(OK).read().target for _ in range(count)]


def test_chosen_routes_bypass_a_full_queue(make):
    rig = make(classes=CLASSES, max_queue=0)
    rig.start()
    client, upstream = rig.start(request("/health"))
    upstream.send(OK)
    assert client.read().status == 200
    for target in ("/page", "/health/../page", "/health/%2e%2E/page"):
        assert b"queue_full" in client.send(request(target)).read().body


def test_interactive_goes_first(make):
    rig = make(policy="ltfs", classes=CLASSES)
    _, upstream = rig.start()
    rig.queue(request("/export"))
    rig.queue(request("/page"))
    assert served(upstream, 2) == ["/page", "/export"]


def test_batch_is_not_starved(make):
    rig = make(policy="ltfs", classes={**CLASSES, "interactive": {"match": "/page", "slope": 10}})
    _, upstream = rig.start()
    rig.queue(request("/export"))
    # An interactive request is always waiting when the slot comes free.
    client, other = rig.connect(), rig.connect()

    def next_served():
        nonlocal client, other
        client, other = other, client
        client.send(request("/page"))
        until(lambda: rig.waiting == 2)
        return served(upstream, 1)

    until(lambda: next_served() == ["/export"])


def test_a_full_queue_sheds_the_least_important(make):
    rig = make(policy="ltfs", classes=CLASSES, max_queue=1)
    _, upstream = rig.start()
    batch = rig.queue(request("/export"))
    rig.connect(request("/page"))
    assert b"(shed)" in batch.read().body
    assert b"(queue_full)" in batch.send(request("/export")).read().body
    assert served(upstream, 1) == ["/page"]


def test_work_past_its_deadline_is_never_started(make):
    rig = make(classes={"hasty": {"match": "/hasty", "timeout": "50ms"}})
    _, upstream = rig.start()
    client = rig.connect(request("/hasty", method="HEAD") + request("/patient"))
    assert client.head().status == 503
    until(lambda: rig.waiting)
    assert served(upstream, 1) == ["/patient"]
    upstream.send(OK)
    assert client.read().body == b"ok"


def test_retry_after_follows_the_queue(make):
    rig = make(max_queue=3, classes={"now": {"match": "/now", "timeout": 0}})
    predictor = rig.engine.predictor
    rig.call(predictor.learn, predictor.profile("GET /slow"), 10.0)
    rig.start()
    advice = []
    for _ in range(3):
        rig.queue(request("/slow"))
        client = rig.connect(request("/now") * 400)
        advice.append({int(client.read().headers["retry-after"]) for _ in range(400)})
    assert advice == [{*range(10, 16)}, {*range(20, 31)}, {*range(30, 46)}]


def test_a_flood_of_refusals_on_one_connection(make):
    rig = make(max_queue=0)
    rig.start()
    client = rig.connect(request() * 2000)
    assert {client.read().status for _ in range(2000)} == {503}


@pytest.mark.parametrize("believed", [False, True])
def test_class_and_size_headers_count_only_if_configured(make, believed):
    proxy = {"class_header": "X-Class", "size_header": "X-Size"} if believed else {}
    rig = make(classes=CLASSES, proxy=proxy)
    rig.start()
    rig.queue(request("/a", "X-Class: batch", "X-Size: 2.5"))
    rig.queue(request("/b", "X-Class: nonsense", "X-Size: -1e999", method="PUT", body=b"abc"))
    jobs = rig.call(lambda: [(job.cls, job.size) for job in rig.engine.scheduler.waiting_jobs()])
    assert sorted(jobs, key=lambda job: job[1] == 3) == [
        (3, 2.5) if believed else (0, None),
        (0, 3),
    ]


@pytest.mark.parametrize(
    ("proxy", "header"),
    [
        ({"flow": "X-Tenant"}, "X-Tenant"),
        ({"flow": "address", "trust_forwarded": True}, "X-Forwarded-For"),
    ],
)
def test_a_light_flow_goes_before_a_heavy_one(make, caplog, proxy, header):
    rig = make(policy="las", proxy=proxy)
    _, upstream = rig.start(request("/", f"{header}: heavy"))
    for number in range(2):
        rig.queue(request(f"/heavy{number}", f"{header}: heavy"))
    rig.queue(request("/light", f"{header}: light"))
    assert served(upstream, 3) == ["/light", "/heavy0", "/heavy1"]
    assert "cannot be paused" not in caplog.text


def test_a_preemptive_policy_says_what_will_happen(make, caplog):
    make(policy="srpt")
    assert "srpt is preemptive, but these jobs cannot be paused, so the order is" in caplog.text


@pytest.mark.parametrize(("policy", "overtakes"), [("srpt", True), ("fcfs", False)])
def test_the_link_paces_and_orders_responses(make, policy, overtakes):
    rate, size = 100_000, 150_000
    rig = make(slots=2, link={"rate": rate, "policy": policy, "chunk": 1000})
    (large, first), (small, second) = rig.start(), rig.start()
    began = time.monotonic()
    first.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (size, bytes(size)))
    until(lambda: rig.running == 1)  # the upstream is done, so its slot is free
    second.send(b"HTTP/1.1 200 OK\r\nContent-Length: 3000\r\n\r\n" + bytes(3000))
    assert len(small.read().body) == 3000
    assert rig.call(lambda: any(each.exchange for each in rig.sidecar.clients.served)) == overtakes
    assert len(large.read().body) == size
    assert time.monotonic() - began > 0.9 * size / rate


def test_the_link_holds_the_upstream_back_and_outlives_a_client(make):
    rig = make(link={"rate": 100_000})
    client, upstream = rig.start()
    assert upstream.send(b"HTTP/1.0 200 OK\r\n\r\n").flood(1 << 30) < 96 << 20
    assert select.select([client.sock], [], [], 5)[0]
    client.close()
    client, upstream = rig.start()
    upstream.send(b"HTTP/1.0 200 OK\r\n\r\n" + b"a" * 20_000).close()
    assert client.read().body == b"a" * 20_000


def test_replay_reads_the_access_log(make, tmp_path):
    path = tmp_path / "access.log"
    rig = make(max_queue=1, proxy={"access_log": path, "flow": "X-Tenant"})
    _, upstream = rig.start(request('/a?q="x"\\', 'X-Tenant: "é'))
    rig.queue(request("/b", method="POST", body=b"abc"))
    assert rig.connect(request()).read().status == 503
    assert rig.connect(b"nonsense\r\n").read().status == 400
    upstream.send(OK).read()
    upstream.send(OK.replace(b"200", b"500"))
    until(lambda: path.read_text().count("\n") == 4)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert [line["outcome"] for line in lines] == ["queue_full", "rejected", "ok", "failed"]
    assert abs(lines[0]["arrival"] - time.time()) < 600
    assert lines[2]["wait"] == 0 < lines[3]["wait"]
    log = read_trace(path)
    assert (list(log.trace.keys), log.skipped) == (['GET /a?q="x"\\', "POST /b"], 2)
    assert (log.trace.sizes[1], list(log.trace.failed)) == (3, [False, True])
    assert log.trace.flows[1] == "127.0.0.1"
