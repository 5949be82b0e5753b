"""Upstreams that stop, break or say nothing, and clients that leave, in virtual time."""

import asyncio
from collections import Counter
from math import inf

import h11
import pytest

from tests.proxy.network import Server, network, working
from tests.virtual import now, run


@pytest.fixture
def play(monkeypatch):
    """Runs a scenario, which is given the network, and returns what it does."""

    def play(scenario, *servers, **settings):
        async def main():
            async with network(monkeypatch, *servers, **settings) as net:
                return await scenario(net)

        return run(main())

    return play


async def calls(net, count, method="POST", every=0.0):
    return await asyncio.gather(*(net.call("/", method, n * every) for n in range(count)))


def statuses(results):
    return Counter(status for status, _ in results)


@pytest.mark.parametrize("health_path", [None, "/health"])
@pytest.mark.parametrize("forwarded", [False, True])
@pytest.mark.parametrize("method", ["POST", "GET"])
def test_the_queue_outlasts_a_restart(play, method, forwarded, health_path):
    server = Server(working(0.1))

    async def scenario(net):
        results = net.spawn(calls(net, 40, method))
        await asyncio.sleep(0.55)
        server.stop()
        server.listening = server.hangs_up = forwarded
        await asyncio.sleep(3)
        server.listening, server.hangs_up = True, False
        return await results, net.sidecar.engine.predictor.profile(f"{method} /").predicted

    results, learned = play(scenario, server, slots=2, proxy={"health_path": health_path})
    assert statuses(results)[200] >= 38  # all but the two that were running
    assert max(took for _, took in results) < 2 + 3 + 0.5
    assert learned < 0.15


@pytest.mark.parametrize("limit", [0, 2, 30])
def test_a_longer_outage_fails_fast_and_the_next_is_waited_for_again(play, limit):
    server = Server(working(0.1), listening=False)

    async def scenario(net):
        first, later = await calls(net, 20), await net.call()
        server.listening = True
        back = await net.call()
        server.stop()
        return first, later, back, await net.call(after=1)

    first, later, back, again = play(scenario, server, proxy={"outage_timeout": limit})
    assert all(status == 502 and limit <= took < limit + 0.3 for status, took in [*first, again])
    assert (later[0], back[0]) == (502, 200)
    assert later[1] < 0.01


def test_a_request_keeps_its_own_timeout_in_an_outage(play):
    status, took = play(lambda net: net.call(), Server(None, listening=False), timeout=1)
    assert status == 503 and 1 <= took < 1.2


def with_health(is_well, seconds):
    async def handle(peer, request):
        checked = request.target == b"/health"
        await working(0 if checked else seconds, 503 if checked and not is_well() else 200)(
            peer, request
        )

    return Server(handle)


def test_an_upstream_that_only_fails_its_check_is_used_when_there_is_no_other(play):
    server = with_health(lambda: False, 0.1)
    status, took = play(lambda net: net.call(after=10), server, proxy={"health_path": "/health"})
    assert status == 200 and took < 0.2


@pytest.mark.parametrize("slots", [{"slots": 4}, {"slots": 4, "max_slots": 16}])
def test_jobs_at_an_upstream_that_is_down_take_no_slots_from_another(play, slots):
    stuck, healthy = with_health(lambda: now() < 0.5, 100), with_health(lambda: True, 1)

    async def scenario(net):
        first = net.spawn(calls(net, 4))
        await asyncio.sleep(10)
        results = await calls(net, 6)
        await first
        return results, net.sidecar.engine.scheduler.slots

    results, limit = play(scenario, stuck, healthy, proxy={"health_path": "/health"}, **slots)
    times = sorted(round(took) for _, took in results)
    if "max_slots" in slots:  # the search goes on from there, up to the healthy one's part
        assert times[:2] == [1, 1]
        assert 2 <= limit <= 8
    else:
        assert (times, limit) == ([1, 1, 2, 2, 3, 3], 2)


async def closes(peer, request):
    peer.close()


async def babbles(peer, request):
    peer.send(b"nonsense\r\n")


@pytest.mark.parametrize("broken", [None, closes, babbles, working(0, 502), working(0, 500)])
def test_a_broken_upstream_is_taken_out_and_tried_again(play, broken):
    bad, good = Server(broken, hangs_up=broken is None), Server(working(0.04))

    async def scenario(net):
        before = await calls(net, 600, every=0.05)
        bad.handle, bad.hangs_up, bad.seen = working(0.04), False, []
        return before, await calls(net, 400, every=0.05)

    before, after = play(scenario, bad, good, slots=8)
    assert 1 <= 600 - statuses(before)[200] <= 20
    assert statuses(after) == {200: 400}
    assert len(bad.seen) > 100


def test_a_safe_request_that_gets_no_answer_goes_to_another_upstream(play):
    servers = Server(closes), Server(working(0.04))
    results = play(lambda net: calls(net, 100, "GET", 0.05), *servers, slots=8)
    assert statuses(results) == {200: 100}


@pytest.mark.parametrize(("status", "others"), [(500, 1), (503, 1), (503, 0)])
def test_errors_from_every_upstream_take_nothing_out(play, caplog, status, others):
    servers = [Server(working(0.01, status)) for _ in range(1 + others)]
    assert statuses(play(lambda net: calls(net, 30), *servers, slots=2)) == {status: 30}
    assert "is down" not in caplog.text


@pytest.mark.parametrize(("upstream_takes", "waited"), [(0.1, 0.1), (2, 0.55), (None, 0.55)])
def test_a_client_is_told_to_continue_once_and_soon(play, upstream_takes, waited):
    async def handle(peer, request):
        if upstream_takes:
            await asyncio.sleep(upstream_takes)
            peer.send(b"HTTP/1.1 100 Continue\r\n\r\n")
        peer.answer(body=await peer.body())

    async def scenario(net):
        headers = [("expect", "100-continue"), ("content-length", "4")]
        peer = net.ask("/", "POST", headers, whole=False)
        assert (await peer.event()).status_code == 100
        assert now() == pytest.approx(waited, abs=0.07)
        peer.send(h11.Data(b"data"), h11.EndOfMessage())
        return (await peer.event()).status_code, await peer.body()

    assert play(scenario, Server(handle)) == (200, b"data")


async def streams(peer, request):
    await peer.body()
    peer.send(h11.Response(status_code=200, headers=[]))
    for _ in range(5):
        await asyncio.sleep(0.25)
        peer.send(h11.Data(b"token"))
    await asyncio.sleep(0.01)
    peer.send(h11.EndOfMessage())


@pytest.mark.parametrize(
    ("handle", "leaves", "aborts", "outcome", "held", "departed"),
    [
        (working(3), 1, False, "ok", 3, True),
        (working(3), 1, True, "cancelled", 1, True),
        (streams, 0.3, False, "ok", 1.26, True),
        (streams, 0.3, True, "cancelled", 0.4, True),
        (streams, 1.258, False, "ok", 1.26, False),  # it has had all the content
        (streams, 1.258, True, "ok", 1.26, False),
    ],
)
def test_a_departure_from_a_running_request(play, handle, leaves, aborts, outcome, held, departed):
    async def scenario(net):
        peer = net.ask()
        await asyncio.sleep(leaves)
        peer.close()
        await asyncio.sleep(5)
        return net.exchanges

    (job,) = play(scenario, Server(handle), proxy={"abort_on_close": aborts})
    assert job.outcome == outcome
    assert job.attained == pytest.approx(held, abs=0.02)
    assert job.left == (pytest.approx(leaves, abs=0.11) if departed else inf)


def test_only_clients_that_leave_count_as_departures(play):
    async def scenario(net):
        chunked = [("transfer-encoding", "chunked")]
        net.ask("/stalls-running", "POST", chunked, whole=False)
        net.ask("/stalls-waiting", "POST", chunked, whole=False)
        net.ask("/half-closes").shutdown()
        leaving = net.ask("/leaves")
        await asyncio.sleep(0.5)
        leaving.close()
        await asyncio.sleep(10)
        net.ask("/running-at-exit")
        net.ask("/waiting-at-exit")
        await asyncio.sleep(0.5)
        return net.exchanges

    jobs = play(scenario, Server(working(3)), proxy={"client_timeout": 2})
    outcomes = {job.key.split("/")[1]: job.outcome for job in jobs}
    assert outcomes.pop("stalls-waiting") in ("timeout", "failed")
    assert outcomes == {
        "stalls-running": "failed",
        "half-closes": "ok",
        "leaves": "abandoned",
        "running-at-exit": "failed",
        "waiting-at-exit": "closed",
    }
    assert {job.left for job in jobs} == {inf}


@pytest.mark.parametrize("health_path", [None, "/health"])
def test_an_idle_proxy_is_ready_only_while_an_upstream_is_up(play, health_path):
    servers = [Server(working(0), listening=False) for _ in range(2)]

    async def scenario(net):
        ready = [await net.sidecar.health.why_unready() is None]
        for listening, hangs_up in ((True, False), (False, False), (True, True), (True, False)):
            servers[1].listening, servers[1].hangs_up = listening, hangs_up
            await asyncio.sleep(2)
            ready.append(await net.sidecar.health.why_unready() is None)
        return ready

    ready = play(scenario, *servers, slots=2, proxy={"health_path": health_path})
    assert ready == [False, True, False, False, True]


@pytest.mark.parametrize(
    ("value", "within"),
    [("2", 2), ("250ms", 0.25), ("1ns", 0.001), ("900d", 86_400)]
    + [(bad, 7) for bad in ("0", "-1", "nan", "inf", "1e999", "soon", "1" * 99, "1, 2", "")],
)
def test_a_header_gives_a_request_its_own_target(play, value, within):
    async def scenario(net):
        assert (await net.ask(headers=[("X-Within", value)]).event()).status_code == 200
        return net.exchanges[0].within

    settings = {"target": {"within": 7}, "proxy": {"within_header": "X-Within"}}
    assert play(scenario, Server(working(0)), **settings) == within


@pytest.mark.parametrize(("within", "order"), [("10s", "ab"), ("0.5s", "ba")])
def test_a_request_that_has_missed_its_own_target_goes_last(play, within, order):
    async def scenario(net):
        for name, headers in (("first", []), ("a", [("X-Within", within)]), ("b", [])):
            net.ask(f"/{name}", headers=headers)
            await asyncio.sleep(0.01)
        await asyncio.sleep(5)
        return sorted(net.exchanges[1:], key=lambda job: job.started)

    jobs = play(scenario, Server(working(1)), policy="auto", proxy={"within_header": "X-Within"})
    assert [(job.key[-1], job.outcome) for job in jobs] == [(name, "ok") for name in order]


def test_a_header_named_for_milliseconds_and_the_host_as_the_flow(play):
    name = "x-envoy-expected-rq-timeout-ms"

    async def scenario(net):
        await net.ask(headers=[(name, "1500")]).event()
        return net.exchanges[0]

    job = play(scenario, Server(working(0)), proxy={"within_header": name, "flow": "Host"})
    assert (job.within, job.flow) == (1.5, "shop")


def test_patience_is_learned_from_clients_that_leave_waiting_or_running(play):
    async def scenario(net):
        for _ in range(15):
            peers = [net.ask(), net.ask()]
            await asyncio.sleep(2)
            for peer in peers:
                peer.close()
            await asyncio.sleep(2)
        return Counter(job.outcome for job in net.exchanges), net.sidecar.stats().patience

    outcomes, patience = play(scenario, Server(working(3)))
    assert outcomes == {"ok": 15, "abandoned": 15}
    assert patience[""] == pytest.approx(2, rel=0.25)
