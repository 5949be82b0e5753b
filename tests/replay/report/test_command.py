import gzip
import json
import os
import subprocess
import sys

import numpy as np
import pytest

from sojourn.config import POLICIES
from sojourn.replay.slots import _least
from tests.replay.logs.samples import Request, envoy, save, written
from tests.replay.report.traffic import figures, mixed, sojourn, write_trace

# On one slot these wait 0, 3 and 3.5 seconds, and so take 4, 4.5 and 5.5.
WORKED = [(0, 4, "a"), (1, 1.5, "b"), (2, 2, "c")]
FCFS = ("--policy", "fcfs")


@pytest.fixture
def worked(tmp_path):
    return write_trace(tmp_path / "worked.csv", WORKED)


def test_json_has_the_worked_figures_and_stdout_has_nothing_else(tmp_path):
    path = write_trace(tmp_path / "t.csv", [*WORKED, (3, "oops", "d")])
    result = sojourn("replay", path, "--slots", 1, "--json")
    output = json.loads(result.stdout)
    assert list(output) == ["requests", "skipped", "format", "routes", "assumptions", "policies"]
    assert (output["requests"], output["skipped"], *output["policies"]) == (3, 1, "fcfs", "auto")
    expected = {"mean_wait": 6.5 / 3, "mean": 14 / 3, "sd": (7 / 18) ** 0.5, "p50": 4.5}
    expected |= {"p99": 5.48, "max": 5.5, "refused": 0, "slots": 1}
    del output["policies"]["fcfs"]["routes"], output["policies"]["fcfs"]["flows"]
    assert output["policies"]["fcfs"] == pytest.approx(expected)
    assert result.stderr.startswith(f"Skipped 1 line. The first is {path}, line 5: 'oops' is not")


def test_the_table_and_the_verdict(tmp_path):
    result = sojourn("replay", write_trace(tmp_path / "t.csv", mixed()), "--slots", 2)
    heading, table, verdict, routes = result.stdout.split("\n\n")
    assert heading.startswith("1,500 requests over")
    assert [line.split()[0] for line in table.splitlines()] == ["policy", "fcfs", "auto"]
    assert verdict.startswith("auto cuts the mean wait by")
    assert routes.startswith("route") and " -> " in routes and "secret" not in routes
    assert result.stderr == ""


def test_compressed_standard_input(worked):
    piped = figures("-", "--slots", 1, *FCFS, input=gzip.compress(worked.read_bytes()))
    assert piped == figures(worked, "--slots", 1, *FCFS)


def test_speedup_brings_arrivals_closer(worked):
    fcfs = figures(worked, "--slots", 1, "--speedup", 2, *FCFS)["fcfs"]
    assert fcfs["mean_wait"] == pytest.approx((3.5 + 4.5) / 3)


def test_every_policy_can_be_named(worked):
    names = [name for name in POLICIES if name != "smart"]  # which needs a rank of the user's
    result = figures(worked, "--slots", 3, *(f"--policy={name.upper()}" for name in names))
    assert list(result) == names
    assert all(policy["mean"] == pytest.approx(2.5) for policy in result.values())


def test_a_quantum_lets_a_preemptive_policy_preempt(tmp_path):
    path = write_trace(tmp_path / "t.csv", [(0, 10, "long"), (0.5, 1, "short")])
    arguments = (path, "--slots", 1, "--policy", "las", *FCFS)
    # The short job takes the slot at 1 s and leaves at 2 s, so the long one ends at 11 s.
    paused = figures(*arguments, "--quantum", "1000ms")
    assert (paused["las"]["mean"], paused["las"]["max"]) == pytest.approx((6.25, 11))
    assert paused["fcfs"] == figures(*arguments)["las"]
    assert "cannot be paused" not in sojourn("replay", *arguments, "--quantum", 1).stderr
    assert "too fine" in sojourn("replay", *arguments, "--quantum", "1e-9").stderr


@pytest.mark.parametrize("requests", [3, 200])
def test_a_preemptive_policy_without_a_quantum_says_what_it_became(tmp_path, requests):
    path, page = write_trace(tmp_path / "t.csv", mixed(requests)), tmp_path / "report.html"
    notes = sojourn("replay", path, "--slots", 1, "--policy", "srpt", "--html", page).stderr
    for text in (notes, page.read_text("utf-8")):
        assert text.count("so the order is shortest predicted job first") == 1
    assert "--quantum" in notes


def test_addresses_are_flows_only_if_the_config_says_so_but_a_flow_column_always_is(tmp_path):
    clients = [(0, "10.0.0.1"), (1, "10.0.0.1"), (2, "10.0.0.2")]
    sizes = (4, 4, 1)
    requests = [Request(t, size, client=ip) for (t, ip), size in zip(clients, sizes, strict=True)]
    log = save(tmp_path, written(envoy, requests))
    rows = "".join(f"{r.arrival},{r.service},{r.client}\n" for r in requests)
    table = save(tmp_path, f"arrival,service,flow\n{rows}", "t.csv")
    config = save(tmp_path, "proxy: {flow: address}", "c.yaml")

    def waited(*arguments):
        return 3 * figures(*arguments, "--slots", 1, "--policy", "las")["las"]["mean_wait"]

    assert waited(log) == pytest.approx(3 + 6)
    assert waited(log, "--config", config) == waited(table) == pytest.approx(2 + 4)


def test_nothing_is_shed_unless_the_config_asks(tmp_path):
    path = write_trace(tmp_path / "t.csv", [(0, 1, "a")] * 10_050)
    assert figures(path, "--slots", 1, *FCFS)["fcfs"]["max"] == 10_050
    config = tmp_path / "sojourn.yaml"
    config.write_text("slots: 2\nmax_queue: 2\npolicy: sjf\n")
    result = figures(path, "--config", config)
    assert list(result) == ["fcfs", "sjf"]
    assert (result["fcfs"]["refused"], result["fcfs"]["mean"]) == (10_046, 1.5)


def test_slots_come_from_the_option_before_the_config(worked, tmp_path):
    config = tmp_path / "sojourn.yaml"
    config.write_text("slots: 2\n")
    assert figures(worked, "--config", config, "--slots", 3, *FCFS)["fcfs"]["slots"] == 3


def test_slots_are_inferred_from_logged_waits(traces):
    result = sojourn("replay", traces / "news-site.haproxy.log", "--json", *FCFS)
    assert "Inferred 22 slots" in result.stderr
    assert round(json.loads(result.stdout)["policies"]["fcfs"]["mean_wait"], 2) == 11.90


def test_slots_are_inferred_from_overlap_where_no_wait_is_logged(tmp_path):
    path = write_trace(tmp_path / "t.csv", [(0.5 * i, 2.4, "a") for i in range(100)])
    result = sojourn("replay", path)
    assert "Inferred 5 slots" in result.stderr
    assert "No gain: on 5 slots these requests hardly wait" in result.stdout


def test_the_sweep_agrees_with_trying_every_number_of_slots(tmp_path):
    path = write_trace(tmp_path / "t.csv", mixed(400))
    p99 = {n: figures(path, "--slots", n, *FCFS)["fcfs"]["p99"] for n in range(1, 9)}
    fewest = min(n for n in p99 if p99[n] <= 1.3)
    assert 2 < fewest < 8
    for start in (1, 50):
        swept = figures(path, "--slots", start, "--latency-target", "p99=1300ms", *FCFS)
        assert swept["fcfs"]["slots_needed"] == fewest


def test_a_target_below_the_service_time_is_out_of_reach(worked):
    result = sojourn("replay", worked, "--slots", 1, "--latency-target", "max=3")
    assert result.stdout.count("out of reach") == 2
    assert "service times alone" in result.stderr


def test_the_search_finds_any_answer_from_any_guess():
    for most in (1, 2, 7, 40):
        for answer, guess in np.ndindex(most, 45):
            assert _least((answer + 1).__le__, guess + 1, most) == answer + 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--policy", "fcsf"], "did you mean 'fcfs'"),
        (["--slots", 0], "--slots"),
        (["--speedup", "nan"], "positive factor"),
        (["--latency-target", "p98=1s"], "such as p99=500ms"),
        (["--latency-target", "p99"], "such as p99=500ms"),
        (["--within", "soon"], "'--within': should be a time such as"),
        (["--patience", "0s"], "'--patience': should be more than zero"),
        (["--quantum", "soon"], "quantum"),
        (["--field", "service"], "ROLE=NAME"),
        (["--config", "missing.yaml"], "missing.yaml"),
        (["--html", "no/such/report.html"], "there is no folder"),
    ],
)
def test_a_bad_option_is_named_before_the_log_is_opened(arguments, message):
    result = sojourn("replay", "missing.log", *arguments)
    assert result.exit_code != 0
    assert message in result.stderr
    assert result.stdout == ""


def test_a_report_never_overwrites_a_log(worked, tmp_path):
    other = write_trace(tmp_path / "other.csv", WORKED)
    before = worked.read_bytes()
    assert "is an input" in sojourn("replay", worked, "--html", worked).stderr
    assert "not an .html file" in sojourn("replay", "--html", worked, other).stderr
    assert worked.read_bytes() == before


def test_missing_matplotlib_is_reported_first(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = sojourn("replay", "missing.log", "--html", tmp_path / "report.html")
    assert "pip install matplotlib" in result.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_goes_to_a_terminal_and_is_wiped(worked):
    screen, terminal = os.openpty()
    command = [sys.executable, "-m", "sojourn", "replay", worked, "--slots", "1", "--json"]
    output = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, check=True).stdout
    os.write(terminal, b"\0")
    shown = b""
    while not shown.endswith(b"\0"):
        shown += os.read(screen, 4096)
    os.close(terminal)
    os.close(screen)
    assert json.loads(output)["requests"] == 3
    assert b"auto on 1 slot" in shown
    assert [line for line in shown[:-1].split(b"\r") if line][-1].isspace()


def test_a_config_with_redis_replays_under_any_policy(worked, tmp_path):
    (config := tmp_path / "sojourn.yaml").write_text("slots: 1\nredis: unix:///nowhere\n")
    result = sojourn("replay", worked, "--config", config, "--policy", "lcfs", "--json")
    assert json.loads(result.stdout)["policies"]["lcfs"]["mean_wait"] == pytest.approx(7 / 3)
