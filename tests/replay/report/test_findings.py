import numpy as np
import pytest
import yaml

from sojourn.config import load_config
from sojourn.replay.report import groups
from sojourn.replay.report.comparison import Comparison
from sojourn.replay.report.figures import Figures
from sojourn.replay.report.frontier import frontier
from sojourn.replay.report.settings import config_text
from sojourn.replay.report.verdict import judge
from sojourn.simulation.trace import Trace
from sojourn.text.markup import route
from sojourn.text.words import in_one_unit, percent, seconds

TRACE = Trace(np.array([0.0, 1.0]), np.ones(2))


def compared(wait, sd, p99=20.0, refused=0, fcfs_wait=4.0, **settings):
    figures = {
        "fcfs": Figures(fcfs_wait, fcfs_wait + 1, 5.0, 4.0, 20.0, 30.0, 0),
        "sjf": Figures(wait / 2, wait / 2 + 1, 50.0, 1.0, 90.0, 900.0, 0),
        "auto": Figures(wait, wait + 1, sd, 1.0, p99, 40.0, refused),
    }
    return Comparison(TRACE, load_config(slots=2, **settings), figures)


@pytest.mark.parametrize(
    ("comparison", "verdict", "policy"),
    [
        (
            compared(3.0, 5.0, p99=22.0),
            "auto cuts the mean wait by 25%, from 4 s to 3 s, and p99 latency rises by 10%.",
            "auto",
        ),
        (compared(3.0, 5.0, refused=7), "more requests away, with 7 refused against 0.", "fcfs"),
        (
            compared(3.99, 5.0),
            "to 3.99 s; sjf waits less, but the standard deviation of its",
            "fcfs",
        ),
        (compared(3.0, 7.0), "No gain overall: auto cuts the mean wait by 25%", "fcfs"),
        (compared(3.0, 7.0, target={"weight": 0}), "sjf cuts the mean wait by 62%", "sjf"),
        (compared(0.0, 5.0, fcfs_wait=0.0), "No gain: on 2 slots", "fcfs"),
    ],
)
def test_the_verdict_and_the_policy_to_paste(comparison, verdict, policy):
    assert verdict in judge(comparison).headline
    assert yaml.safe_load(config_text(comparison, None))["policy"] == policy


def test_the_pasted_config_keeps_scheduling_settings_and_no_address(tmp_path):
    classes = {"<api>: #1": {"match": "*.json", "timeout": "250ms"}}
    comparison = compared(3.0, 5.0, classes=classes, proxy={"upstream": "http://internal:1"})
    path = tmp_path / "sojourn.yaml"
    path.write_text(config_text(comparison, None))
    assert load_config(path).classes == comparison.config.classes
    assert "internal" not in path.read_text()


def test_routes_drop_queries_and_identifiers_and_are_bounded(monkeypatch):
    monkeypatch.setattr(groups, "MOST_NAMES", 2)
    keys = ["GET /users/1?token=x", None, "GET /users/22", "GET /a", "GET /b"]
    names, member = groups.routes(Trace(np.arange(5.0), np.ones(5), keys))
    assert names == ["GET /users/*", "(no key)", "(other routes)"]
    assert member.tolist() == [0, 1, 0, 2, 2]


def test_a_group_compares_only_requests_that_both_policies_served():
    before, after = np.array([4.0, 2.0, 9.0]), np.array([1.0, 1.0, np.nan])
    (group,) = groups.summarise(["a"], np.zeros(3, int), np.ones(3), before, after)
    assert (group.requests, group.before, group.after, group.saved) == (2, 3, 1, 4)


def test_the_frontier_runs_from_fcfs_to_shortest_first():
    trace = Trace(np.array([0.0, 1.0, 2.0]), np.array([10.0, 8.0, 1.0]))
    curve = frontier(trace, trace.service, slots=1)
    for point, latencies in ((curve[0], [10, 17, 17]), (curve[-1], [10, 18, 9])):
        assert point == pytest.approx((np.mean(latencies), np.std(latencies)))


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0 s"), (0.00025, "250 µs"), (0.9999, "1 s"), (11.904, "11.9 s"), (3600, "60 min")],
)
def test_times_are_written_in_a_unit_that_suits_them(value, text):
    assert seconds(value) == text


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([0.012, 1.84], ["12 ms", "1,840 ms"]),
        ([0.8, 41.0, 0.0], ["0.80 s", "41.00 s", "0.00 s"]),
        ([11.9, 9.5, np.nan], ["11.9 s", "9.5 s", "–"]),
        ([0.0], ["0.00 s"]),
    ],
)
def test_a_column_has_one_unit(values, texts):
    assert list(map(in_one_unit(values), values)) == texts


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [0, 0.00004, 0.0842, 0.99996, 1]
    assert list(map(percent, shares)) == ["0%", "0.004%", "8.4%", "99.996%", "100%"]


def test_a_segment_is_an_id_by_how_many_values_it_takes():
    keys = [f"GET /models/{size}" for size in ("large", "small")] * 200
    keys += [f"GET /users/{a}{b}" for a in "abcdefghijklm" for b in "nopqrstuvwxyz"]
    names, _ = groups.routes(Trace(np.zeros(len(keys)), np.ones(len(keys)), keys))
    assert names == [*keys[:2], "GET /users/*"]


def test_a_route_may_break_before_a_slash_and_never_in_a_word():
    assert route("GET /a.b/<c>").source == "<code>GET /a.b<wbr>/&lt;c&gt;</code>"
    assert (
        "/a_very_long_name".replace("_", "_<wbr>") in route("/a_very_long_name" + "x" * 20).source
    )
