"""The figures by route and by flow, and what a replay does with tenants, caps and failures."""

import json
import re

import numpy as np
import pytest

from sojourn.config import Config
from sojourn.controllers import solver
from sojourn.replay import replay, session
from sojourn.replay.report import groups
from sojourn.simulation.trace import Trace
from tests.replay.logs.samples import Request, envoy, save, written
from tests.replay.report.traffic import figures, mixed, sojourn, write_trace

FCFS = ("--slots", 1, "--policy", "fcfs")


def table(folder, rows, heading="arrival,service,key,status,flow"):
    return save(folder, "\n".join([heading, *(",".join(map(str, row)) for row in rows)]), "t.csv")


def by_name(entries):
    return {entry.pop("name"): entry for entry in entries}


@pytest.fixture
def replayed(monkeypatch):
    """The trace and the config that each policy's engine was given."""
    given = {}

    def noting(trace, config, *rest, **options):
        given[config.policy] = trace, config
        return replay(trace, config, *rest, **options)

    monkeypatch.setattr(session, "replay", noting)
    return given


def test_each_request_ends_in_one_way(tmp_path):
    rows = [
        (0, 1, "GET /a/1?token=x", 200, "acme"),  # answered at 1
        (0.1, 1, "GET /a/2", 500, "acme"),  # fails at 2
        (0.2, 1, "GET /a/3", 200, "acme"),  # late, at 3
        (0.3, 5, "GET /b", 200, "zeta"),  # runs until 8, long after its client left
        (0.4, 1, "GET /b", 200, "zeta"),  # dropped at 4.4
        (0.5, 1, "GET /c", 200, "zeta"),  # finds the queue full
    ]
    config = save(tmp_path, "max_queue: 4", "c.yaml")
    limits = ("--within", 2.5, "--patience", 4, "--config", config)
    fcfs = figures(table(tmp_path, rows), *FCFS, *limits)["fcfs"]
    routes, flows = by_name(fcfs["routes"]), by_name(fcfs["flows"])
    assert list(routes) == ["GET /b", "GET /a/*", "GET /c"]
    third = dict.fromkeys(("answered", "late", "failed"), 1 / 3) | {"gave_up": 0, "refused": 0}
    times = {"mean_wait": 0.9, "mean": 1.9, "max": 2.8}
    assert routes["GET /a/*"] == pytest.approx({"requests": 3, "share": 3 / 8, **third, **times})
    assert flows["acme"] == routes["GET /a/*"]
    assert (routes["GET /b"]["gave_up"], routes["GET /b"]["max"]) == (1, pytest.approx(7.7))
    assert (routes["GET /c"]["refused"], routes["GET /c"]["mean"]) == (1, None)
    assert (fcfs["refused"], fcfs["dropped"]) == (1, 1)


def test_a_small_starving_flow_is_listed_among_many_large_ones(tmp_path):
    rows = [(i, 0.5, "k", 200, f"big{i % 60}") for i in range(1200)]
    rows += [(i + 0.01, 0.001, "k", 200, "small") for i in range(0, 1200, 200)]
    flows = figures(table(tmp_path, rows), *FCFS)["fcfs"]["flows"]
    assert len(flows) == 20 and flows[-1]["name"] == "small"


def test_a_flood_keeps_its_name_after_the_bound(monkeypatch):
    monkeypatch.setattr(groups, "MOST_NAMES", 100)
    flows = [f"t{i}" for i in range(300)] + ["flood"] * 50
    trace = Trace(np.arange(350.0), np.ones(350), flows=flows)
    names, member = groups.flows(trace, Config(slots=1), "")
    assert names[-2:] == ["(other flows)", "flood"] and len(names) == 102
    assert np.bincount(member)[-2:].tolist() == [200, 50]


@pytest.mark.parametrize(("field", "value"), [("flow", "Bearer hunter"), ("api_key", "hunter")])
def test_a_credential_is_never_shown(tmp_path, field, value):
    path = table(tmp_path, [(0, 1, value), (0.5, 1, f"{value}2")], f"arrival,service,{field}")
    result = sojourn("replay", path, *FCFS, "--field", f"flow={field}")
    assert result.stdout.count("sha256:") == 2 and "hunter" not in result.output


@pytest.mark.parametrize(
    ("config", "seen"),
    [("{}", True), ("flows: {identify: false}", False), ("proxy: {flow: X-Tenant}", False)],
)
def test_auto_takes_addresses_for_tenants_as_the_proxy_does(tmp_path, replayed, config, seen):
    log = save(tmp_path, written(envoy, [Request(i, 2, client=f"10.0.0.{i}") for i in (1, 2)]))
    options = ("--policy", "auto", "--policy", "las", "--config", save(tmp_path, config, "c.yaml"))
    result = sojourn("replay", log, "--slots", 1, *options)
    assert (replayed["auto"][0].flows is not None, replayed["las"][0].flows) == (seen, None)
    assert ("address for a tenant" in result.stderr) == seen


def test_a_field_named_tenant_is_the_flow_and_outranks_the_address(tmp_path, replayed):
    line = {"time": "2026-01-05T10:00:00Z", "took_ms": 5, "ip": "10.0.0.1", "tenant_id": "acme"}
    figures(save(tmp_path, json.dumps(line)), "--slots", 1, "--policy", "las")
    assert list(replayed["las"][0].flows) == ["acme"]


def test_the_baseline_has_no_caps_unless_fcfs_is_asked_for(tmp_path, replayed):
    path = table(tmp_path, [(0, 1, "k", 200, "acme")] * 4)
    config = save(tmp_path, "{slots: 4, flows: {max_slots: 1, max_queue: 1}}", "c.yaml")
    usual = figures(path, "--config", config)
    assert (usual["fcfs"]["max"], usual["fcfs"]["refused"]) == (1, 0)
    assert replayed["auto"][1].flows.max_queue == 1 and "fcfs" not in replayed
    figures(path, "--config", config, "--policy", "fcfs")
    assert replayed["fcfs"][1].flows.max_queue == 1


def test_over_a_cap_is_refused_on_any_number_of_slots(tmp_path):
    path = table(tmp_path, [(0, 1, "k", 200, "acme")] * 4 + [(0, 1, "k", 200, "zeta")])
    config = save(tmp_path, "{slots: 4, flows: {max_slots: 1, max_queue: 1}}", "c.yaml")
    auto = figures(path, "--config", config, "--latency-target", "max=9")["auto"]
    assert [(f["name"], f["refused"]) for f in auto["flows"]] == [("acme", 0.5), ("zeta", 0)]
    assert (auto["refused"], auto["slots_needed"]) == (2, None)


def test_the_search_for_slots_survives_too_few_for_the_reserves(tmp_path):
    config = save(tmp_path, "{slots: 8, classes: {a: {match: k, reserve: 4}}}", "c.yaml")
    path = write_trace(tmp_path / "t.csv", [(i, 0.5, "k") for i in range(20)])
    found = figures(path, "--config", config, "--latency-target", "max=1")
    assert found["fcfs"]["slots_needed"] == 1 and found["auto"]["slots_needed"] <= 5


@pytest.mark.parametrize("config", ["dry_run: true", "slots: auto", "max_slots: 64"])
def test_settings_for_a_live_service_change_nothing(tmp_path, config):
    path = write_trace(tmp_path / "t.csv", [(0.1 * i, 1 + 9 * (i == 40), "k") for i in range(50)])
    slots = ("--slots", 2) if "dry" in config else ()
    given = figures(path, *slots, "--config", save(tmp_path, config, "c.yaml"))
    assert given == figures(path, *slots)


def test_a_failed_controller_gives_no_verdict_and_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(solver, "solve", lambda *_: 1 / 0)
    result = sojourn("replay", write_trace(tmp_path / "t.csv", mixed(300)), "--slots", 2)
    assert result.exit_code == 1 and "No gain" not in result.output
    assert "No verdict: auto could not plan" in result.stdout
    assert "ZeroDivisionError" in result.stderr


def test_the_report_shows_who_pays_in_latency_and_no_address(tmp_path):
    # Last come, first served keeps /b waiting for 6 s, not 2 s. It is late either way.
    plan = [(0, 3, "/a"), (1, 1, "/b"), (2, 4, "/c")]
    requests = [Request(t, work, "GET", path, client=f"10.0.0.{t}") for t, work, path in plan]
    log, page = save(tmp_path, written(envoy, requests)), tmp_path / "r.html"
    figures(log, "--slots", 1, "--policy", "lcfs", "--within", 2, "--html", page)
    text = page.read_text("utf-8").replace("\N{NO-BREAK SPACE}", " ")
    worse = re.search("Worse off: 1 route.*?</table>", text)[0]
    assert "GET /b" in worse and '"worst latency">3 s -&gt; 7 s<' in worse
    assert "client 1" in text and "10.0.0." not in text
    assert "--upstream" in text.partition('id="config"')[2]
