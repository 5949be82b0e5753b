"""The committed files: against their source, their schemas and each other."""

import json
import os
import subprocess
from pathlib import Path

import pytest
import yaml

from dashboards import validate
from sojourn.cli.proxy import command as proxy_command
from sojourn.config import load_config
from sojourn.config.proxy import host_and_port

FOLDER = Path(validate.__file__).parent
BOARDS = sorted(FOLDER.glob("grafana/*.json"))


def read(name):
    return yaml.safe_load((FOLDER / name).read_text("utf-8"))


def spoiled(path, folder, right, wrong):
    copy = folder / path.name
    copy.write_text(path.read_text("utf-8").replace(right, wrong), "utf-8")
    return copy


# The SDK prefers its v2 schema, which older versions of Grafana cannot import.
@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_json_is_what_the_generator_writes():
    from dashboards import generate

    committed = {path: path.read_text("utf-8") for path in BOARDS}
    assert committed == generate.files(), "run python -m dashboards.generate"


@pytest.mark.parametrize("path", BOARDS, ids=lambda path: path.stem)
def test_every_panel_is_described_follows_the_variables_and_has_its_own_place(path):
    board = json.loads(path.read_text("utf-8"))
    assert [each["name"] for each in board["templating"]["list"]] == [
        "datasource",
        "job",
        "instance",
        "dispatcher",
    ]
    cells = []
    for panel in board["panels"]:
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        assert x + width <= 24
        cells += [(x + i, y + j) for i in range(width) for j in range(height)]
        if panel["type"] != "row":
            assert panel["description"] and panel["fieldConfig"]["defaults"]["unit"]
            for target in panel["targets"]:
                assert target["datasource"]["uid"] == "${datasource}"
                selectors = target["expr"].count("{")
                assert target["expr"].count('"$job"') == selectors > 0
                assert target["expr"].count('"$instance"') == selectors
                assert target["expr"].count('"$dispatcher"') == selectors
    assert len(set(cells)) == len(cells)


@pytest.mark.service("promtool")
@pytest.mark.parametrize("command", ["check config prometheus.yml", "test rules rules.test.yml"])
def test_promtool(command):
    result = subprocess.run(
        ["promtool", *command.split()], cwd=FOLDER / "prometheus", capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_fires_in_a_rule_test():
    rules = [rule for group in read("prometheus/rules.yml")["groups"] for rule in group["rules"]]
    cases = read("prometheus/rules.test.yml")["tests"]
    checks = [check for case in cases for check in case.get("alert_rule_test", ())]
    fired = {check["alertname"] for check in checks if check.get("exp_alerts")}
    assert fired == {rule["alert"] for rule in rules if "alert" in rule}


@pytest.mark.parametrize(
    ("problems", "name", "key"),
    [
        (validate.compose_problems, "compose.yml", "depends_on"),
        (validate.kubernetes_problems, "kubernetes.yml", "readinessProbe"),
        (validate.kubernetes_problems, "autoscaler.yml", "averageValue"),
    ],
)
def test_deployment_schemas(problems, name, key, tmp_path):
    assert problems(FOLDER / name) == []
    assert "misspelt" in problems(spoiled(FOLDER / name, tmp_path, key, "misspelt"))[0]


@pytest.mark.skipif(not os.environ.get("CI"), reason="downloads Grafana's schema; set CI=1")
@pytest.mark.service("npm")
def test_grafanas_schema(tmp_path):
    schemas = validate.grafana_schemas()
    for path in BOARDS:
        assert validate.grafana_problems(path, schemas) == []
    copy = spoiled(BOARDS[0], tmp_path, "lineWidth", "misspelt")
    assert "misspelt" in validate.grafana_problems(copy, schemas)[0]


def test_the_compose_services_find_each_other():
    services = read("compose.yml")["services"]
    name, *arguments = services["sojourn"]["command"]
    options = proxy_command.make_context(name, arguments).params
    scraped = read("prometheus/prometheus.yml")["scrape_configs"][0]["static_configs"][0]
    assert scraped["targets"] == [f"sojourn:{host_and_port(options['admin'])[1]}"]

    volumes = [
        each.split(":") for service in services.values() for each in service.get("volumes", ())
    ]
    mounts = {inside: FOLDER / outside for outside, inside, _ in volumes}
    assert all(path.is_dir() for path in mounts.values())
    provided = read("provisioning/dashboards/sojourn.yml")["providers"][0]["options"]["path"]
    home = services["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert mounts[provided] / Path(home).relative_to(provided) in BOARDS


def test_the_kubernetes_sidecar_has_a_valid_config_and_its_ports(tmp_path):
    settings, deployment, _ = yaml.safe_load_all((FOLDER / "kubernetes.yml").read_text("utf-8"))
    (tmp_path / "sojourn.yaml").write_text(settings["data"]["sojourn.yaml"])
    proxy = load_config(tmp_path / "sojourn.yaml").proxy
    pod = deployment["spec"]["template"]
    ports = {each["name"]: each["containerPort"] for each in pod["spec"]["containers"][1]["ports"]}
    assert ports == {"http": host_and_port(proxy.listen)[1], "admin": host_and_port(proxy.admin)[1]}
    assert pod["metadata"]["annotations"]["prometheus.io/port"] == str(ports["admin"])
    assert pod["spec"]["containers"][1]["readinessProbe"]["httpGet"]["path"] == "/readyz"
