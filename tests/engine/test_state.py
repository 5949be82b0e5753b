import json
import os
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks import traffic
from sojourn.engine.state import Learned, StateFile
from sojourn.estimators.predictor import SizePredictor
from sojourn.runtime.plan import Plan
from tests.virtual import dispatcher, run, serve, work

VERSION_1 = Path(__file__).with_name("state-v1.jsonl")


def predicted(d, key):
    return d._engine.predictor.profile(key).predicted


def use(path, **options):
    d = dispatcher(2, state=path, **options)
    run(work(d, 1))
    d._engine.shutdown()
    return d


def test_the_plan_and_the_predictions_survive_a_restart(tmp_path):
    trace, path = traffic.shop(1500, 0), tmp_path / "state"
    first = dispatcher(traffic.SLOTS, state=path)
    serve(first, trace)
    first._engine.shutdown()
    second = dispatcher(traffic.SLOTS, state=path)
    assert second.stats().plan == first.stats().plan and second.stats().plan.thresholds
    keys = trace.keys[:50]
    assert [predicted(second, key) for key in keys] == [predicted(first, key) for key in keys]
    assert not dispatcher(1, "fcfs", state=path).stats().plan.thresholds
    assert os.listdir(tmp_path) == ["state"]


async def test_closing_writes_it(tmp_path):
    async with dispatcher(1, state=tmp_path / "state") as d:
        await d.submit(int)
    assert json.loads((tmp_path / "state").read_text().splitlines()[0])["sojourn_state"] == 2


def test_version_1_opens(caplog):
    d = dispatcher(2, state=VERSION_1)
    assert (d.stats().plan.thresholds, d.stats().plan.slopes) == ((0.5,), (8.0, 1.0))
    assert (predicted(d, "GET /report"), predicted(d, "GET /")) == (2.7, 1.0)
    assert not caplog.text


def test_what_the_release_learned_predicts_as_it_did_and_again_once_saved(tmp_path):
    """The release wrote this file, and made these predictions from it."""
    expected = {
        ("GET /users/7", None, ""): 0.02,
        ("GET /users/alice/feed?page=2", None, ""): 0.4,
        ("GET /users/bob/feed", None, ""): 0.074,
        ("POST /convert", 0, "batch"): 0.003,
        ("POST /convert", 1000, "batch"): 0.099,
        ("POST /convert", 16_000, "batch"): 1.5,
        ("POST /convert", 1e6, "batch"): 5.9,
    }
    old, new = StateFile(VERSION_1.with_stem("state-v1-trained")), StateFile(tmp_path / "state")
    new.save(old.load())
    for file in (old, new):
        predictor = SizePredictor()
        predictor.restore(file.load().knowledge)
        assert {job: predictor.profile(*job).predicted for job in expected} == expected


def test_spreads_ids_and_a_plan_for_deadlines_are_kept_but_not_patience(tmp_path):
    predictor, file = SizePredictor(), StateFile(tmp_path / "state")
    for number in range(100):
        for key in (f"GET /users/{number}", "GET /users/me"):
            predictor.learn(predictor.profile(key, None, "", {"n": number}), 1 + number % 3)
    plan = Plan("boost", (1.0,), (1.0, 1.0), offsets=(3.0, 0.0), caution=-0.5, loosest=8.0)
    learned = Learned(predictor.knowledge(), plan, (), 2)
    file.save(replace(learned, plan=replace(plan, patience=(4.0,))))
    assert learned.knowledge.id_places and file.load() == learned


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:40],
        lambda data: data.splitlines()[0],
        lambda data: bytes(range(256)),
        lambda data: data.replace(b"[8.0, 1.0]", b"[8.0]"),
        lambda data: data.replace(b"0.25", b"NaN"),
        lambda data: data.replace(b'"levels"', b'"caution": 999, "levels"'),
        lambda data: data.replace(b'"policy": "ltfs", ', b""),
        lambda data: b"[" * 100_000,
    ],
)
def test_a_damaged_file_gives_a_warning_and_a_cold_start_and_is_kept(tmp_path, caplog, damage):
    path, data = tmp_path / "state", damage(VERSION_1.read_bytes())
    path.write_bytes(data)
    assert not use(path).stats().plan.thresholds
    (kept,) = tmp_path.glob("state.damaged-*")
    assert kept.read_bytes() == data and f"it is kept as {kept}" in caplog.text


def test_a_file_from_a_later_release_is_left_alone(tmp_path, caplog):
    (tmp_path / "state").write_text('{"sojourn_state": 3}')
    use(tmp_path / "state")
    assert (tmp_path / "state").read_text() == '{"sojourn_state": 3}'
    assert "version 3" in caplog.text


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch, caplog):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "state").write_bytes(VERSION_1.read_bytes())
    monkeypatch.setattr(os, "fsync", full)
    use(tmp_path / "state")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [VERSION_1.read_bytes()]
    assert "No space left" in caplog.text
