"""A real Prometheus scrapes two proxies and an app, and runs every query Grafana would send."""

import json
import math
import re
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import pytest
from prometheus_client import CollectorRegistry, generate_latest, start_http_server
from prometheus_client.parser import text_string_to_metric_families

from benchmarks import peers
from sojourn.adapters.prometheus import register
from sojourn.config import load_config
from sojourn.controllers.decision import Decision
from sojourn.controllers.objective import Summary
from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine
from sojourn.engine.stats import GroupStats, Recent, Trial
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from tests.dashboards.loaded import SLOTS, get, proxy
from tests.redis.servers import RedisServer
from tests.waiting import until

ROOT = Path(__file__).parents[2]
RULES = ROOT / "dashboards/prometheus/rules.yml"
BOARDS = {
    path.stem.removeprefix("sojourn-"): json.loads(path.read_text("utf-8"))
    for path in ROOT.glob("dashboards/grafana/*.json")
}
QUERIES = {
    (view, panel["title"], target["legendFormat"]): target
    for view, board in BOARDS.items()
    for panel in board["panels"]
    for target in panel.get("targets", ())
}


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    with proxy(tmp_path_factory.mktemp("capped"), target={"max_sd": 30}) as loaded:
        loaded.learn()
        yield loaded


@pytest.fixture(scope="module")
def targeted(tmp_path_factory):
    """A config has one kind of target, so the other needs a second proxy. It has Redis too."""
    classes = {'a "quick" <b>\\': {"match": "/quick"}, "slow": {"match": "/slow"}}
    settings = {"classes": classes, "target": {"waits": {"slow": 30}}, "max_queue": 24}
    folder = tmp_path_factory.mktemp("targeted")
    with (
        RedisServer(folder / "redis") as redis,
        proxy(folder, redis={"url": redis.url}, **settings) as loaded,
    ):
        until(lambda: loaded.status()["redis_up"])
        yield loaded


class Timed:
    """For each scrape it serves a job of 1 s, and one of 3 s whose client leaves: one is late."""

    def __init__(self, slots, replayed_late):
        config = load_config(slots=slots, policy="fcfs", target={"within": 2})
        self._engine, self._now = Engine(config, InlineSolver()), 0.0
        self._summary = Summary(1, 2, 1, 9, replayed_late, 0.5)

    def stats(self):
        for seconds in (1, 3):
            self._engine.admit(job := Job(), self._now)
            self._now += seconds
            if seconds == 3:
                self._engine.client_left(job, self._now - 0.5)
            self._engine.finish(job, self._now)
        plan = Plan("boost", (1.0,), offsets=(2.0, 0.0))
        decision = Decision(0, "kept", "", plan, self._summary, self._summary)
        known = {"plan": plan, "decisions": (decision,), "patience": {"": 2.5}}
        recent = Recent(8, answered=2, gave_up=6, mean_wait=1)
        groups = [GroupStats('GET /"a"', 2, 9, "share", 4, 3, 0.75, recent, 1), GroupStats("b")]
        known |= {"routes": groups, "flows": groups, "trial": Trial(1.5, 4, 5, 0.1), "load": 0.5}
        known["recent"] = recent
        return replace(self._engine.stats(self._now), **known)


def two_dispatchers():
    registry = CollectorRegistry()
    register(Timed(3, 0.1), registry, name="db", names=True)
    register(Timed(5, 0.3), registry, name="api")
    return registry


@pytest.fixture(scope="module")
def app_port():
    server, _ = start_http_server(0, "127.0.0.1", two_dispatchers())
    with server:
        yield server.server_port
        server.shutdown()


class Prometheus:
    def __init__(self, port):
        self.port = port

    def api(self, path, **parameters):
        answer = get(self.port, f"/api/v1/{path}", **parameters)
        assert answer.status_code == 200, answer.text
        return answer.json()["data"]

    def values(self, query):
        return [float(each["value"][1]) for each in self.api("query", query=query)["result"]]

    def panel(self, target, instance=".+", job="shop", dispatcher=".*"):
        """The series of one of a panel's queries, each as its labels and its last value."""
        variables = {"job": job, "instance": instance, "dispatcher": dispatcher}
        variables |= {"__rate_interval": "5m", "__range": "1h"}
        query = re.sub(r"\$(\w+)", lambda match: variables[match[1]], target["expr"])
        if target.get("instant"):
            series = self.api("query", query=query)["result"]
            return [(each["metric"], float(each["value"][1])) for each in series]
        now = time.time()
        series = self.api("query_range", query=query, start=now - 2, end=now, step=1)["result"]
        return [(each["metric"], float(each["values"][-1][1])) for each in series]


@pytest.fixture(scope="module")
def prometheus(capped, targeted, app_port):
    ports = {"shop": [capped.admin, targeted.admin], "app": [app_port]}
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(RULES)],
        "scrape_configs": [
            {"job_name": job, "static_configs": [{"targets": [f"127.0.0.1:{p}" for p in some]}]}
            for job, some in ports.items()
        ],
    }
    command = [
        "prometheus",
        "--config.file=@DIR/conf",
        "--storage.tsdb.path=@DIR/data",
        "--web.listen-address=127.0.0.1:@PORT",
    ]
    with peers.server(command, json.dumps(config)) as running:
        server = Prometheus(running.port)
        until(lambda: get(server.port, "/-/ready").status_code == 200)

        def has_rates():
            capped.burst()
            targeted.burst()
            return len(server.values("instance:sojourn_served:rate5m > 0")) == 4

        until(has_rates)
        served = capped.statuses[200] + targeted.statuses[200]
        ok = 'sum(sojourn_jobs_total{job="shop", outcome="ok"})'
        until(lambda: server.values(ok) == [served])
        until(lambda: len(server.values("job:sojourn_late_per_timed:ratio_rate6h")) == 2)
        yield server


@pytest.mark.service("prometheus")
def test_every_query_of_every_panel_returns_data(prometheus, capped, targeted, app_port):
    empty = []
    for (view, title, legend), target in QUERIES.items():
        chosen = targeted if "target_wait" in target["expr"] else capped
        instance = ".+" if view == "overview" else f"127.0.0.1:{chosen.admin}"
        series = prometheus.panel(target, instance)
        series = series or prometheus.panel(target, f"127.0.0.1:{app_port}", "app", "db")
        if not series or not all(math.isfinite(value) for _, value in series):
            empty.append((view, title, legend))
        for labels, _ in series:
            assert set(re.findall(r"{{(\w+)}}", legend)) <= {*labels, "dispatcher"}, title
    assert len(QUERIES) > 40 and empty == []


@pytest.mark.service("prometheus")
def test_panels_agree_with_the_clients_and_the_status_page(prometheus, capped, targeted):
    def shown(title, legend, loaded=None):
        instance = f"127.0.0.1:{loaded.admin}" if loaded else ".+"
        ((_, value),) = prometheus.panel(QUERIES["overview", title, legend], instance)
        return value

    assert shown("Slots", "limit") == 2 * SLOTS
    assert prometheus.values("sum(sojourn_refusals_total)") == [targeted.statuses[503]]
    assert shown("Refused", "Refused", capped) == 0
    assert 0 < shown("Refused", "Refused") < shown("Refused", "Refused", targeted) < 1
    replay = capped.status()["replay"]
    saved = 1 - replay["current"]["mean_wait"] / replay["fcfs"]["mean_wait"]
    assert shown(*["Wait saved, replayed"] * 2, capped) == pytest.approx(saved)
    assert saved > 0


@pytest.mark.service("prometheus")
def test_the_overview_shows_one_dispatcher_or_all(prometheus):
    def shown(title, legend, dispatcher):
        ((_, value),) = prometheus.panel(
            QUERIES["overview", title, legend], ".+", "app", dispatcher
        )
        return value

    assert [shown("Slots", "limit", each) for each in ("db", "api", ".*")] == [3, 5, 8]
    replayed = [shown("Late share", "FCFS", each) for each in ("db", "api", ".*")]
    assert replayed == pytest.approx([0.1, 0.3, 0.2], abs=0.02)
    assert shown("Late", "Late", "db") == pytest.approx(0.5)
    assert shown("Wasted", "Wasted", "db") == pytest.approx(0.75)
    assert shown("Patience", "{{class}}", ".*") == 2.5


@pytest.mark.service("prometheus")
def test_the_overview_names_the_routes_of_those_that_asked(prometheus):
    def shown(title):
        series = prometheus.panel(QUERIES["overview", title, "{{route}}"], ".+", "app")
        return {labels["route"]: value for labels, value in series}

    assert shown("Not answered in time by route") == {'GET /"a"': 0.75, "not named": 0.75}
    by_slots = {'GET /"a"': 0.75 * 3 / 8, "not named": 0.75 * 5 / 8, "b": 0}
    assert shown("Slot time by route") == pytest.approx(by_slots)


@pytest.mark.service("prometheus")
def test_the_variables_offer_the_job_and_its_instances(prometheus, capped, targeted):
    for board in BOARDS.values():
        offered = {}
        for variable in board["templating"]["list"][1:]:
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            match = {"match[]": series.replace("$job", "shop")}
            offered[variable["name"]] = set(prometheus.api(f"label/{label}/values", **match))
        instances = {f"127.0.0.1:{each.admin}" for each in (capped, targeted)}
        assert offered == {"job": {"shop", "app"}, "instance": instances, "dispatcher": set()}


@pytest.mark.service("prometheus")
def test_the_rules_run_on_real_series(prometheus):
    rules = [rule for group in prometheus.api("rules")["groups"] for rule in group["rules"]]
    assert {rule["health"] for rule in rules} == {"ok"}
    records = [rule["name"] for rule in rules if rule["type"] == "recording"]
    assert records and [name for name in records if not prometheus.values(name)] == []
    used = {name for rule in rules for name in re.findall(r"(?<![:\w])sojourn_\w+", rule["query"])}
    assert used <= set(prometheus.api("label/__name__/values"))


@pytest.mark.service("promtool")
def test_the_metrics_follow_prometheus_conventions(capped):
    page = get(capped.admin, "/metrics").text
    lint = subprocess.run(
        ["promtool", "check", "metrics"], input=page, capture_output=True, text=True
    )
    assert lint.returncode == 0, lint.stdout + lint.stderr


def test_the_manual_lists_exactly_what_is_exported(capped, targeted):
    exported, values = {}, set()
    pages = [get(loaded.admin, "/metrics").text for loaded in (capped, targeted)]
    for page in (*pages, generate_latest(two_dispatchers()).decode()):
        for family in text_string_to_metric_families(page):
            name = family.name + "_total" * (family.type == "counter")
            _, labels = exported.setdefault(name, (family.type, set()))
            for sample in family.samples:
                labels.update(sample.labels.keys() - {"le", "dispatcher"})
                if not name.startswith("sojourn_proxy"):
                    values.update(
                        map(sample.labels.get, ("outcome", "reason", "action", "plan", "result"))
                    )
    manual = (ROOT / "docs/monitoring.md").read_text("utf-8")
    listed = {}
    for names, kind in re.findall(r"^\| (`sojourn_.*?) \| (\w+) \|", manual, re.MULTILINE):
        if "_route_" in names:
            names += names.replace("route", "flow")
        for name, labels in re.findall(r"`(\w+)(.*?)`", names):
            listed[name] = kind, set(re.findall(r"\w+", labels))
    assert listed == exported
    assert [value for value in values - {None} if f"`{value}`" not in manual] == []


def test_the_manual_lists_every_rule():
    manual = (ROOT / "docs/monitoring.md").read_text("utf-8")
    listed = re.findall(r"`(Sojourn\w+|\w+:[\w:]+)`", manual)
    rules = re.findall(r"- (?:alert|record): (.*)", RULES.read_text())
    assert set(listed) == {re.sub(r"rate\d+[mh]$", "rate5m", name) for name in rules}
