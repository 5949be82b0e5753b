"""Against a real HAProxy."""

import asyncio
import re
import socket
import struct
import subprocess
from collections import Counter
from itertools import count
from math import nan

import numpy as np
import pytest

from benchmarks import haproxy_peers
from sojourn.config import load_config
from sojourn.config.proxy import host_and_port
from sojourn.estimators.segments import Segments
from sojourn.haproxy import mapfile, steering
from sojourn.haproxy.api import ApiError, RuntimeApi
from sojourn.haproxy.patterns import Shape
from sojourn.haproxy.request import Request
from sojourn.haproxy.rules import MAX_OFFSET, MAX_RULES, MapPlan, Rule, offsets_of
from sojourn.haproxy.settings import without_effect
from tests.waiting import eventually

pytestmark = pytest.mark.service("haproxy")

SLOW_LAST = (Rule("^[^?]*/slow[?]", MAX_OFFSET), Rule("^", 0))
EAGER = {"controller": {"interval": 0.01}}


def outcomes(daemon):
    return sum((Counter(each.outcomes) for each in daemon.stats().totals.values()), Counter())


def offset(rules, key):
    return offsets_of(rules, [Request.of(key, nan).subject])[0]


async def teach(rig, daemon):
    """Keep a queue of two routes until there is a map."""
    ids = count(1000)

    async def client():
        while not daemon.tuner.plan.rules:
            number = next(ids)
            name, work = ("report", 30) if number % 8 == 0 else ("name", 0)
            assert await rig.get(f"/users/{number}/{name}", work) == 200

    await asyncio.gather(*(client() for _ in range(8)))
    return daemon.tuner.plan.rules


async def test_it_learns_a_map_that_outlasts_it(rig):
    rig.listen()
    daemon = await rig.steer(EAGER)
    await teach(rig, daemon)
    await eventually(lambda: daemon.updates and not daemon.stats().running)
    await eventually(lambda: str(daemon.tuner.plan.rules[0]) in rig.site.map_file.read_text())
    await rig.stop()

    rules = (await rig.steer(log="127.0.0.1:0")).tuner.plan.rules
    assert offset(rules, "GET /users/7/report") > offset(rules, "GET /users/7/name")
    assert await rig.loaded() == list(map(str, rules))


async def test_a_dry_run_shows_the_gain_and_changes_nothing(rig):
    rig.listen(level="user")
    before = rig.site.map_file.stat()
    daemon = await rig.steer(EAGER, dry_run=True)
    await teach(rig, daemon)
    polls = daemon.tuner.backend
    await eventually(lambda: daemon.tuner.backend is not polls)

    stats = daemon.stats()
    adopted = next(each for each in stats.decisions if each.action == "adopted")
    assert stats.dry_run and adopted.planned.mean < adopted.fcfs.mean
    assert daemon.updates == 0 and not daemon.problems  # this socket would refuse any change
    assert rig.site.map_file.stat().st_mtime_ns == before.st_mtime_ns


@pytest.mark.service("openssl", "curl")
@pytest.mark.parametrize("version", ["1.1", "2"])
async def test_clients_over_tls_are_ordered_and_learned_from(rig, tmp_path, version):
    openssl = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=a"
    files = ["-out", tmp_path / "a.pem", "-keyout", tmp_path / "a.pem.key"]
    subprocess.run([*openssl.split(), *files], check=True, capture_output=True)
    front, back = rig.site.lines.split("# In the backend")
    rig.start(f"""
        frontend web
            bind 127.0.0.1:@PORT ssl crt {tmp_path}/a.pem alpn h2,http/1.1
            option httplog
            {front}
            default_backend app
        backend app
            #{back}
            server a {rig.server} maxconn 1
    """)
    daemon = await rig.steer()
    daemon.tuner.plan = MapPlan(rules=SLOW_LAST)
    await eventually(lambda: daemon.updates)

    async def curl(*paths):
        urls = [f"https://127.0.0.1:{rig.haproxy.port}{path}" for path in paths]
        options = ["-skZ", f"--http{version}", "--noproxy", "*", "-w", " %{http_version} "]
        options += ["--parallel-immediate"] * (version == "1.1")
        return await asyncio.create_subprocess_exec("curl", *options, *urls, stdout=subprocess.PIPE)

    clients = [await curl("/hold")]
    await eventually(lambda: rig.app.paths)
    for queued, paths in ((2, ("/1/slow", "/2/slow?a=b")), (4, ("/1/fast", "/2/fast"))):
        clients.append(await curl(*paths))
        await rig.queued(queued)
    rig.app.release.set()
    said = b"".join([(await client.communicate())[0] for client in clients])

    assert re.findall(r" ([\d.]+) ", said.decode()) == [version] * 5
    assert [path[3:7] for path in rig.app.paths[1:]] == ["fast", "fast", "slow", "slow"]
    await eventually(lambda: outcomes(daemon) == {"ok": 5})
    assert Request("GET", "", "/2/slow", "a=b") in daemon.tuner.snapshot(0.0).requests


@pytest.mark.parametrize(
    ("own", "line"),
    [
        ("option httplog", r'app app/a [\d/]+ 200 \d+ - - ---- [\d/ ]+ "GET /a\?b HTTP/1.1"'),
        ("option httplog\n option logasap", r'app/a [\d/+]+ 200 \+\d+ .* "GET /a\?b HTTP/1.1"'),
        ("log-format 'mine %HU %ST'", r"^mine /a\?b 200"),
        ("", r"^Connect from [\d.:]+ to [\d.:]+ \(app/HTTP\)"),
    ],
    ids=["httplog", "logasap", "a format", "no format"],
)
async def test_the_lines_work_with_any_logging_and_leave_it_alone(rig, own, line):
    with haproxy_peers.udp_socket() as theirs:
        ours = rig.site.lines.partition("# Also")[0] if "logasap" in own else None
        rig.listen(f"log {haproxy_peers.address(theirs)} format raw local0\n{own}", ours)
        daemon = await rig.steer()
        for _ in range(4):
            await rig.get("/a?b", work=20)
        await eventually(lambda: outcomes(daemon)["ok"] >= 4)
        theirs.setblocking(False)
        lines = []
        with pytest.raises(BlockingIOError):
            while True:
                lines.append(theirs.recv(2000).decode())

    assert sum(bool(re.search(f"{line}\n$", each)) for each in lines) == 4
    assert not any("sojourn" in each for each in lines)
    said = rig.haproxy.output.read_text().splitlines()
    assert [each for each in said if not re.search(r"^\[NOTICE|started as (the )?root", each)] == []
    assert (daemon.tuner.snapshot(0.0).finished["service"] >= 0.018).tolist() == [True] * 4
    assert (daemon.tuner.losses.lost, daemon.problems) == (0, {})


async def test_each_way_to_end_is_told_apart(rig):
    redirect = "http-request redirect location / if { path /moved }"
    rig.listen("option httplog\n option abortonclose", f"{rig.site.lines}\n{redirect}")
    daemon = await rig.steer()
    assert [await rig.get(path) for path in ("/moved", "/", "/broken")] == [302, 200, 500]
    _, running = await rig.send("/hold")
    await eventually(lambda: "/hold" in rig.app.paths)
    _, waiting = await rig.send("/")
    await rig.queued(1)
    for client, outcome in ((waiting, "abandoned"), (running, "cancelled")):
        abort = struct.pack("ii", 1, 0)
        client.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, abort)
        client.transport.abort()
        await eventually(lambda outcome=outcome: outcomes(daemon)[outcome])
    assert outcomes(daemon) == {"ok": 1, "failed": 1, "abandoned": 1, "cancelled": 1}


@pytest.mark.parametrize("own", ["option httplog", ""])
async def test_a_tarpit_is_no_wait(rig, own):
    tarpit = "timeout tarpit 60ms\n http-request tarpit if { path /bot }"
    rig.listen(own, f"{rig.site.lines}\n{tarpit}")
    daemon = await rig.steer()
    assert [await rig.get(path) for path in ("/bot", "/")] == [500, 200]
    await eventually(lambda: outcomes(daemon)["ok"])
    assert outcomes(daemon) == {"ok": 1}


async def test_the_advice_in_place_of_max_queue_bounds_the_queue(rig):
    (advice,) = without_effect(load_config(slots=1, max_queue=2))
    rig.listen(lines=advice.split("'")[1])
    clients = [asyncio.create_task(rig.get("/hold")) for _ in range(8)]
    await eventually(lambda: sum(client.done() for client in clients) == 5)
    assert (await rig.api.backend("app")).waiting == 2
    rig.app.release.set()
    assert Counter(await asyncio.gather(*clients)) == {200: 3, 503: 5}


THREADS = """\
* Thread 1 : id=0x7f12ada7d140 act=1 glob=0 wq=1 rq=0 tl=0 tlsz=0 rqsz=0
      1/1    loops=2 ctxsw=10 stuck=0 prof=0 harmless=0 isolated=0
  Thread 2 : id=0x7f12ac1ff6c0 act=0 glob=0 wq=0 rq=0 tl=0 tlsz=0 rqsz=0
      {}    loops=0 ctxsw=0 stuck=0 prof=0 harmless=1 isolated=0"""


@pytest.mark.parametrize(
    ("info", "second", "split"),
    [
        ("Version: 3.0.11", "2/1", False),
        ("Version: 3.2.26", "1/2", False),
        ("Version: 3.2.26", "2/1", True),
        ("Version: 3.4.7\nNbThreadGroups: 1", "1/2", False),
        ("Version: 3.4.7\nNbThreadGroups: 2", "2/1", True),
    ],
)
async def test_a_queue_for_each_thread_group_gets_a_notice(rig, monkeypatch, info, second, split):
    answers = {"show info": f"{info}\nPid: 1", "show threads": THREADS.format(second)}
    ask = RuntimeApi.ask

    async def as_that_version(api, command):
        return answers.get(command) or await ask(api, command)

    monkeypatch.setattr(RuntimeApi, "ask", as_that_version)
    rig.listen()
    daemon = await rig.steer()
    assert ["has 2 thread groups" in each for each in daemon.stats().notices] == [True] * split
    assert not daemon.problems


async def test_the_queues_timeout_is_learned(rig):
    rig.listen("option httplog\n timeout queue 50ms")
    daemon = await rig.steer()
    _, held = await rig.send("/hold")
    await eventually(lambda: rig.app.paths)
    assert await rig.get("/") == 503
    await eventually(lambda: outcomes(daemon) == {"timeout": 1})
    assert 25 <= daemon.tuner.snapshot(0.0).max_offset < MAX_OFFSET
    held.close()


async def test_haproxy_matches_as_we_do_whatever_the_path(rig):
    targets = [
        *("/a.b/c+d.png", "/aXb/ccd.png", "/.*", "/(a", "/a|/b", "/[^x]$", "/\\d{2}", "/*", "/x"),
        *("/a;clear%20map", "/<<", "/'\"", "/café", "/a,1,/b", "/", "//", f"/{'y' * 400}"),
        *("/users/123/f", "/users/me/f", "/s?q=1", "/s?qq=1&page=2", "/s?a=(&q", "/s??", "/17.pdf"),
    ]
    asked = [("GET", target, "") for target in targets]
    asked += [("POST", "/up", "x" * size) for size in (5, 25, 39, 40, 700)] + [("M+*", "/x", "")]
    told = "http-after-response set-header told %[prio_offset]"
    rig.listen("option httplog\n option accept-invalid-http-request", f"{rig.site.lines}\n{told}")
    daemon = await rig.steer()
    for method, target, body in asked:
        assert await rig.get(target, method=method, body=body) == 200, target
    await eventually(lambda: outcomes(daemon)["ok"] == len(asked))
    await rig.stop()
    requests = daemon.tuner.snapshot(0.0).requests
    expected = [
        Request.of(f"{method} {target}", len(body) or nan) for method, target, body in asked
    ]
    assert list(requests) == expected

    shapes = [Shape.of(request, Segments().route(request.path)) for request in requests]
    candidates = sorted({each for shape in shapes for each in shape.candidates()}, reverse=True)
    rules = tuple(Rule(each.pattern, index + 1) for index, each in enumerate(candidates))
    for some in (rules, rules[1::2], rules[::-3]):
        await rig.api.replace_map("#0", some)
        assert await rig.loaded() == list(map(str, some))
        for (method, target, body), request in zip(asked, requests, strict=True):
            reader, writer = await rig.send(target, method=method, body=body)
            given = int(re.search(rb"told: (\d+)", await reader.read())[1])
            writer.close()
            assert given == offsets_of(some, [request.subject])[0], target


async def test_the_largest_map_loads_whole_or_not_at_all(rig):
    largest = tuple(Rule(f"^{index}{'x' * 600}", index) for index in range(MAX_RULES))
    mapfile.write(rig.site.map_file, largest)
    rig.listen()
    assert await rig.loaded() == list(map(str, largest))
    await rig.api.replace_map("#0", largest[::-1])
    with pytest.raises(ApiError, match="keeps the old"):
        await rig.api.replace_map("#0", (*largest, Rule("^(", 1)))
    assert await rig.loaded() == list(map(str, largest[::-1]))


async def test_the_first_map_holds_for_a_path_that_came_just_before_it(rig, monkeypatch):
    rig.listen(lines=f"{rig.site.lines}\nhttp-after-response set-header told %[prio_offset]")
    ask, told = rig.api.ask, []

    async def ask_then_request(command):
        answer = await ask(command)
        reader, writer = await rig.send("/slow")
        told.append(int(re.search(rb"told: (\d+)", await reader.read())[1]))
        writer.close()
        return answer

    monkeypatch.setattr(rig.api, "ask", ask_then_request)
    await rig.api.replace_map("#0", SLOW_LAST)
    assert set(told[:-1]) == {0} and told[-1] == MAX_OFFSET


@pytest.mark.parametrize("own", ["option httplog", ""])
async def test_the_map_and_the_log_come_back_after_a_restart(rig, own, caplog):
    rig.listen(own)
    daemon = await rig.steer()
    daemon.tuner.plan = MapPlan(rules=SLOW_LAST)
    await rig.get("/")
    await eventually(lambda: daemon.updates and outcomes(daemon)["ok"])
    rig.haproxy.process.kill()
    await eventually(lambda: not daemon.connected)
    assert "is it running?" in daemon.stats().notices[0]

    mapfile.write(rig.site.map_file, ())  # as if we could not write it
    rig.listen(f"{own}\n backend first", server="maxconn 3")
    await eventually(lambda: daemon.updates == 2 and not daemon.problems)
    assert await rig.loaded() == list(map(str, SLOW_LAST))
    assert daemon.stats().slots == 3 and "HAProxy was reloaded" in caplog.text
    await rig.get("/")
    await eventually(lambda: outcomes(daemon)["ok"] == 2)


@pytest.mark.parametrize("own", ["option httplog", ""])
async def test_a_reload_finds_the_map_and_lets_the_old_process_end(rig, own):
    rig.listen(own)
    daemon = await rig.steer()
    daemon.tuner.plan = MapPlan(rules=SLOW_LAST)
    await rig.get("/")
    await eventually(lambda: daemon.updates and outcomes(daemon)["ok"])
    held = asyncio.create_task(rig.get("/hold"))
    await eventually(lambda: "/hold" in rig.app.paths)

    old = rig.haproxy.process
    rig.listen(own, server="maxconn 3", reload=True)
    await eventually(lambda: daemon.stats().slots == 3)
    assert (await rig.loaded(), daemon.updates) == (list(map(str, SLOW_LAST)), 1)
    rig.app.release.set()
    assert await held == 200
    await eventually(lambda: old.poll() == 0)


async def test_the_last_lines_of_an_old_process_raise_no_alarm(rig, caplog):
    rig.listen(server="maxconn 4")
    daemon = await rig.steer()
    held = asyncio.gather(*(rig.get("/hold") for _ in range(4)))
    await eventually(lambda: len(rig.app.paths) == 4)
    rig.listen(server="maxconn 3", reload=True)
    await eventually(lambda: daemon.stats().slots == 3)
    rig.app.release.set()
    await held
    await eventually(lambda: outcomes(daemon)["ok"] == 4)
    for _ in range(6):
        polled = daemon.tuner.backend
        await eventually(lambda polled=polled: daemon.tuner.backend is not polled)
    assert "WARNING" not in caplog.text and daemon.tuner.losses.lost == 0


async def test_odd_requests_and_stray_datagrams_do_no_harm(rig):
    rig.listen()
    daemon = await rig.steer()
    with haproxy_peers.udp_socket() as stray:
        for data in (b"", b"\xff" * 3000, b'<134>1 - - - - - [sojourn@0 v1="app 1 2'):
            stray.sendto(data, host_and_port(rig.site.log))
    for method, target in (("OPTIONS", "*"), ("GET", "http://a/b?c"), ("GET", "http://a")):
        assert await rig.get(target, method=method) == 200
    await eventually(lambda: outcomes(daemon) == {"ok": 3} and not daemon.problems)
    assert Request("GET", "", "/b", "c") in daemon.tuner.snapshot(0.0).requests


async def test_slots_follow_the_servers(rig):
    others = f"server b {rig.server} maxconn 4\n server spare {rig.server} maxconn 16 backup"
    rig.listen(lines=f"{rig.site.lines}\n{others}")
    daemon = await rig.steer()
    assert daemon.stats().slots == 5
    for command, slots in (
        ("set maxconn server app/a 2", 6),
        (f"add server app/c {rig.server} maxconn 8;enable server app/c", 14),
        ("set server app/b state drain", 10),
        ("set weight app/c 0", 2),
        ("disable server app/a", 16),
        ("disable server app/spare", 0),
    ):
        await rig.api.ask(command)
        await eventually(lambda slots=slots: daemon.stats().slots == slots)
    assert daemon.stats().notices == ("no server of app is up",)


async def test_lost_lines_are_counted(rig):
    rig.listen(lines=rig.site.lines.replace("format rfc5424", "format rfc5424 sample 1:4"))
    daemon = await rig.steer()
    for _ in range(40):
        await rig.get("/")
    await eventually(lambda: daemon.tuner.losses.lost >= 30)
    assert np.allclose((daemon.tuner.losses.received, daemon.tuner.losses.lost), (10, 30), atol=1)


@pytest.mark.parametrize(
    ("without", "advice"),
    [
        ("log 127", "their log does not arrive at 127.0.0.1"),
        ("log-format-sd", "lacks our fields"),
        ("set-var-fmt(txn", "add the lines for the backend"),
    ],
)
async def test_a_missing_line_is_named(rig, without, advice):
    rig.listen(lines="\n".join(each for each in rig.site.lines.split("\n") if without not in each))
    daemon = await rig.steer()
    for _ in range(3):
        await rig.get("/")
    assert advice in (await eventually(lambda: daemon.stats().notices))[0]


@pytest.mark.parametrize(
    ("haproxy", "options", "advice"),
    [
        ({}, {"socket": "/no/such.sock"}, "no socket /no/such.sock; start HAProxy with 'stats"),
        ({"level": "operator"}, {}, "has level operator; put 'level admin'"),
        ({}, {"backend": "ap"}, "no backend 'ap'; did you mean 'app'"),
        ({"server": ""}, {}, "app/a has no maxconn.*add 'maxconn N'"),
        ({"lines": ""}, {}, "has not loaded the map .* --print-config"),
        ({"own": "mode tcp", "lines": ""}, {}, "give it 'mode http'"),
    ],
)
async def test_a_start_that_cannot_work_says_what_to_do(rig, monkeypatch, haproxy, options, advice):
    monkeypatch.setattr(steering, "_STARTING", 0.02)
    rig.listen(**haproxy)
    with pytest.raises(ApiError, match=advice):
        await rig.steer(**options)


async def test_the_socket_may_be_a_port(rig):
    rig.start(f"""
        backend app
            server a {rig.server} maxconn 7
        global
            stats socket 127.0.0.1:@PORT level admin
    """)
    assert (await RuntimeApi(f"127.0.0.1:{rig.haproxy.port}").backend("app")).slots == 7
