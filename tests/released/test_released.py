"""Programs written against any release keep working, and what each stored still opens.

A folder is named for a release's commit. Its state file and access log were written by that
release's proxy, under the `sojourn.yaml` beside them, and its map by that release's writer.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from sojourn import BlockingDispatcher
from sojourn.adapters.logs import read_trace
from sojourn.haproxy import mapfile
from sojourn.haproxy.rules import parse_rules
from tests.released.surface import describe

HERE = Path(__file__).parent
releases = pytest.mark.parametrize("release", ["64f0e58", "023a72d"])
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def takes_the_same_calls(old, new):
    """A function may gain optional parameters, after those that can be given by position.

    One that was required may gain a default.
    """
    new = [bare if (bare := each.split(" = ")[0]) in old else each for each in new]
    before, after = ([each for each in side if each.startswith(POSITIONAL)] for side in (old, new))
    unnamed = [each.split()[0] if each.startswith("VAR_") else each for each in (*old, *new)]
    was, now = set(unnamed[: len(old)]), set(unnamed[len(old) :])
    optional = all(" = " in each or each.startswith("VAR_") for each in now - was)
    return after[: len(before)] == before and was <= now and optional


@pytest.fixture(scope="module")
def now():
    return describe()


@releases
def test_nothing_public_has_gone_or_changed(release, now):
    then = json.loads((HERE / release / "surface.json").read_text())
    assert sorted(set(then["facts"]) - set(now["facts"])) == []
    changed = {
        name: (old, now["calls"].get(name))
        for name, old in then["calls"].items()
        if not takes_the_same_calls(old, now["calls"].get(name, []))
    }
    assert changed == {}


@pytest.mark.parametrize(
    ("new", "same"),
    [
        (["POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b = 1", "KEYWORD_ONLY c = 2"], True),
        (["POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b = 1", "KEYWORD_ONLY c"], False),
        (["POSITIONAL_OR_KEYWORD c = 2", "POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b = 1"], False),
        (["POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b = 2"], False),
        (["POSITIONAL_OR_KEYWORD a"], False),
        (["POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b"], False),
        (["POSITIONAL_OR_KEYWORD a = 0", "KEYWORD_ONLY b = 1"], True),
    ],
)
def test_only_additions_count_as_the_same(new, same):
    assert takes_the_same_calls(["POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b = 1"], new) == same


REPORT = "GET /reports/yearly.pdf?full=1", None, "reports"
LEARNED = {
    "64f0e58": (
        {"policy": "ltfs", "thresholds": (0.05, 0.1), "slopes": (4.1, 2.1, 1)},
        [
            (("GET /items/5", None, ""), 0.035),
            (REPORT, 0.22),
            (("POST /upload", 500, ""), 0.041),
            (("POST /upload", 8000, ""), 0.18),
            (("GET /new", None, ""), 0.042),
        ],
    ),
    "023a72d": (
        {"thresholds": (0.04, 0.1), "slopes": (2.6, 1.6, 1), "caution": 0.5, "loosest": 2},
        [
            (("GET /items/5", None, ""), 0.03),
            (REPORT, 0.21),
            (("POST /v1/completions", None, "", {"model": "small", "max_tokens": 20}), 0.018),
            (("POST /v1/completions", None, "", {"model": "small", "max_tokens": 300}), 0.076),
            (("GET /new", None, ""), 0.083),
        ],
    ),
}


@releases
def test_its_config_and_state_file_give_the_plan_and_predictions_that_it_gave(
    release, tmp_path, monkeypatch, caplog
):
    for name in ("sojourn.yaml", "state.jsonl"):
        shutil.copy(HERE / release / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    chosen, predictions = LEARNED[release]
    with BlockingDispatcher.from_config("sojourn.yaml") as dispatcher:
        plan, profile = dispatcher.stats().plan, dispatcher.engine.predictor.profile
        assert {name: getattr(plan, name) for name in chosen} == chosen
        assert [(job, profile(*job).predicted) for job, _ in predictions] == predictions
    assert caplog.text == ""


def test_its_haproxy_map_is_taken_for_ours():
    mapfile.check(path := HERE / "023a72d" / "app.map")
    rules = parse_rules([line for line in path.read_text().splitlines() if line[0] != "#"])
    assert rules == (("^GET,[^,]*,/reports/", 2000), ("^POST,", 300), ("^", 0))


@pytest.mark.parametrize(("release", "jobs"), [("64f0e58", 110), ("023a72d", 127)])
def test_its_access_log_is_read_whole(release, jobs):
    lines = map(json.loads, (HERE / release / "access.log").read_text().splitlines())
    served = [line for line in lines if line["outcome"] != "bypassed"]
    served.sort(key=lambda line: line["arrival"])
    trace = read_trace(HERE / release / "access.log").trace
    assert len(served) == jobs and list(trace.keys) == [line["key"] for line in served]
    assert list(trace.failed) == [line["outcome"] == "failed" for line in served]
    arrival, service, size = (
        np.array([line[name] for line in served], float) for name in ("arrival", "service", "size")
    )
    assert trace.arrival == pytest.approx(arrival - arrival[0], abs=1e-5)
    assert trace.service == pytest.approx(service)
    assert trace.sizes == pytest.approx(size, nan_ok=True)
    for name, read in (("flow", trace.flows), ("features", trace.features)):
        assert list(read or [None] * jobs) == [line.get(name) for line in served]
