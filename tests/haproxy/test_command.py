"""`sojourn haproxy` as a user runs it, and the map file."""

import json
import os
import signal
from math import nan
from urllib.request import urlopen

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks import haproxy_peers, peers
from benchmarks.haproxy_traffic import two_routes
from sojourn.cli import main
from sojourn.config import load_config
from sojourn.errors import InputError
from sojourn.haproxy import mapfile
from sojourn.haproxy.once import write_map
from sojourn.haproxy.request import Request
from sojourn.haproxy.rules import Rule, parse_rules
from sojourn.simulation.trace import Trace
from tests.haproxy import virtual
from tests.waiting import until


@pytest.fixture
def site():
    with haproxy_peers.site() as site:
        yield site


def sojourn(site, *options):
    return CliRunner().invoke(main, ["haproxy", *site.flags, *map(str, options)])


def rules_in(path):
    return list(parse_rules([line for line in path.read_text().splitlines() if line[0] != "#"]))


@pytest.mark.service("haproxy", "nginx")
def test_from_print_config_to_sigterm(site):
    folder = site.map_file.parent / "a b,c; (d)"
    folder.mkdir()
    site = haproxy_peers.Site(site.socket, folder / "new.map", site.log)
    lines = sojourn(site, "--print-config").stdout
    with (
        peers.nginx("return 200 ok;") as app,
        haproxy_peers.listen(site, app.port, 4, lines) as haproxy,
        haproxy_peers.daemon(site) as daemon,
    ):
        assert urlopen(haproxy.url).read() == b"ok"
        until(lambda: haproxy_peers.metric(daemon, "sojourn_jobs_total") == 1)
        assert haproxy_peers.metric(daemon, "sojourn_haproxy_log_lines_total") == 1
        assert haproxy_peers.metric(daemon, "sojourn_haproxy_up") == 1
        assert json.load(urlopen(f"{daemon.url}/status.json"))["slots"] == 4
        assert b"sojourn status" in urlopen(daemon.url).read()
        assert urlopen(f"{daemon.url}/readyz").status == 200

        second = sojourn(site)
        assert second.exit_code == 1 and "change --log, as each daemon" in second.stderr

        daemon.process.send_signal(signal.SIGTERM)
        assert daemon.process.wait() == 0
        assert "WARNING" not in daemon.output.read_text()
        assert urlopen(haproxy.url).read() == b"ok"


def test_print_config_keeps_a_map_that_is_there(site):
    mapfile.write(site.map_file, (Rule("^GET,", 5),))
    assert sojourn(site, "--print-config").exit_code == 0
    assert rules_in(site.map_file) == [("^GET,", 5)]


@pytest.mark.parametrize(
    ("text", "advice"),
    [("example.com web\n", "not written by sojourn"), ("# sojourn map, version 2\n", "upgrade")],
)
def test_a_map_that_is_not_ours_is_left_alone(site, text, advice):
    site.map_file.write_text(text)
    for options in ([], ["--print-config"]):
        result = sojourn(site, *options)
        assert result.exit_code == 1 and advice in result.stderr
    assert site.map_file.read_text() == text


def test_a_map_keeps_its_mode_and_its_link(tmp_path):
    (real := tmp_path / "real").touch(0o640)
    (link := tmp_path / "link").symlink_to(real)
    mapfile.write(link, (Rule("^", 1),))
    assert (rules_in(real), real.stat().st_mode & 0o777) == ([("^", 1)], 0o640)
    assert real.read_text().startswith("# sojourn map, version 1\n")


def test_a_map_that_cannot_be_swapped_is_overwritten(tmp_path, monkeypatch):
    def busy(*_):
        raise OSError(16, "Device or resource busy")

    mapfile.write(path := tmp_path / "mounted", (Rule("^a", 1),))
    monkeypatch.setattr(os, "replace", busy)
    for rules in ([("^long", 2), ("^longer", 3)], []):
        mapfile.write(path, tuple(Rule(*each) for each in rules))
        assert (rules_in(path), os.listdir(tmp_path)) == (rules, ["mounted"])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("target: {within: 1s}", "target.within"),
        ("{classes: {a: }, target: {waits: {a: 1s}}}", "target.waits"),
        ("{classes: {a: , b: }, target: {wait_ratios: {a: 1, b: 2}}}", "target.wait_ratios"),
        ("classes: {a: {slope: 2}, b: {bypass: true}}", "classes.a.slope, classes.b.bypass"),
        ("policy: srpt", "policy: srpt"),
        ("classes: {a: {reserve: 25%, max_slots: 50%}}", "classes.a.reserve, classes.a.max_slots"),
        ("classes: {a: {max_queue: 0, timeout: 0}}", "classes.a.timeout, classes.a.max_queue"),
        ("flows: {weights: {a: 2}, max_slots: 1}", "flows.weights, flows.max_slots"),
        ("flows: {identify: true, max_queue: 0}", "flows.identify, flows.max_queue"),
        ("isolate: true", "isolate"),
    ],
)
def test_what_offsets_cannot_express_is_refused_by_name(site, tmp_path, text, named):
    (config := tmp_path / "config.yaml").write_text(text)
    replay = ["replay", "unread.log", f"--config={config}", f"--haproxy-map={site.map_file}"]
    for result in (sojourn(site, "--config", config), CliRunner().invoke(main, replay)):
        assert result.exit_code == 1 and f"cannot express {named}." in result.stderr


@pytest.mark.parametrize(
    "text",
    ["slots: auto", "{isolate: false, flows: {identify: false}, classes: {a: {bypass: false}}}"],
)
def test_a_config_needs_no_slots_and_may_turn_off_what_is_not_given(site, tmp_path, caplog, text):
    (config := tmp_path / "config.yaml").write_text(text)
    assert sojourn(site, "--config", config, "--print-config").exit_code == 0
    assert caplog.messages == []


def test_a_config_can_ask_for_a_dry_run(site, tmp_path, monkeypatch):
    async def serve(options, config):
        raise InputError(f"dry_run is {options.dry_run}")

    monkeypatch.setattr("sojourn.haproxy.daemon.serve", serve)
    (config := tmp_path / "config.yaml").write_text("dry_run: true")
    assert "dry_run is True" in sojourn(site, "--config", config).stderr


def test_a_setting_with_no_effect_is_named(site, tmp_path, caplog):
    (config := tmp_path / "config.yaml").write_text("{timeout: 5s, target: {max_sd: 1s}}")
    assert sojourn(site, "--config", config, "--print-config").exit_code == 0
    assert caplog.messages == [
        "timeout has no effect beside HAProxy; use HAProxy's 'timeout queue'"
    ]


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("--backend=a;b", "the name after 'backend'"),
        ("--log=/dev/log", "should be HOST:PORT"),
        ("--log=0", "needs a port"),
        ("--map=/no/such/a.map", "no folder /no/such"),
        ("--map=it's.map", "a plainer name"),
    ],
)
def test_a_bad_option_is_explained(site, option, advice):
    result = sojourn(site, option, "--print-config")
    assert result.exit_code and advice in result.stderr


def test_a_map_from_one_log_serves_the_next(tmp_path):
    path, later = tmp_path / "once.map", two_routes(20, seed=1)
    note = write_map(two_routes(20), load_config(slots=8), str(path))
    rules = rules_in(path)
    assert virtual.serve(later, 8, rules).mean() < 0.6 * virtual.serve(later, 8).mean()
    assert virtual.offset(rules, Request.of("GET /users/1/name", nan)) == 0
    assert f'map_reg_int("{path}",0)' in note


def map_of(path, keys, sizes=None, **options):
    """`keys` and `sizes` each hold what a log says of a quick request, and of a slow one."""
    trace = two_routes(8)
    slow = (trace.service > 0.1).astype(int)
    sizes = sizes and np.array(sizes, float)[slow]
    trace = Trace(trace.arrival, trace.service, [keys[each] for each in slow], sizes)
    return write_map(trace, load_config(slots=8), str(path), **options), rules_in(path)


@pytest.mark.parametrize(
    ("keys", "sent"),
    [
        (("/a", "/b"), ("/a", "/b")),
        (("get /a", "get https://example.com/b"), ("/a", "/b")),
        (("GET /u/{id}/a", "GET /u/<int:id>/b"), ("/u/12/a", "/u/34/b")),
        (("GET /u/:id/a/x", "GET /u/*/b/x"), ("/u/12/a/x", "/u/34/b/x")),
        (("/é a", "/é b"), ("/%C3%A9%20a", "/%C3%A9%20b")),
    ],
)
def test_a_map_matches_requests_as_they_are_sent_and_not_as_logged(tmp_path, keys, sent):
    _, rules = map_of(tmp_path / "once.map", keys)
    quick, slow = (virtual.offset(rules, Request.parse(f"GET,,{each}?")) for each in sent)
    assert quick < slow


@pytest.mark.parametrize(
    ("keys", "sizes", "cause"),
    [
        (("send_mail", "Reports#show"), None, "no URL path"),
        (("GET a", "GET b"), None, "no URL path"),
        (("POST /chat",) * 2, (20, 5000), "not known to be Content-Lengths"),
    ],
)
def test_what_haproxy_cannot_see_gives_no_rule_and_no_claim(tmp_path, keys, sizes, cause):
    note, rules = map_of(tmp_path / "once.map", keys, sizes)
    assert rules == [] and cause in note and "the mean is" not in note


def test_a_map_goes_by_content_lengths(tmp_path):
    _, rules = map_of(tmp_path / "once.map", ("POST /a",) * 2, (0, 5000), lengths=True)
    quick, slow = (virtual.offset(rules, Request.parse(f"POST,{n},/a?")) for n in ("", 5000))
    assert quick < slow


@pytest.mark.parametrize("count", [1, 500])
def test_a_log_with_nothing_to_go_on_gives_an_empty_map(tmp_path, count):
    trace = two_routes(10)
    trace = Trace(trace.arrival[:count], trace.service[:count])
    assert "no rules" in write_map(trace, load_config(slots=8), str(path := tmp_path / "once.map"))
    assert rules_in(path) == []
    with pytest.raises(InputError, match="no folder"):
        write_map(trace, load_config(slots=8), str(tmp_path / "no" / "once.map"))
