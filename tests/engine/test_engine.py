"""What the engine tells the scheduler, the estimators and the controller, and when."""

from concurrent.futures import Future
from math import inf

import pytest

from sojourn.config import load_config
from sojourn.controllers.decision import Decision
from sojourn.engine import Engine
from sojourn.errors import ConfigError, Overloaded
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan

LEARNED = Plan("ltfs", (1.0,), (4.0, 1.0))


class Keeping:
    """A solver that never changes the plan."""

    def __init__(self):
        self.snapshots = []

    def submit(self, snapshot, target):
        self.snapshots.append(snapshot)
        answer = Future()
        answer.set_result(Decision(snapshot.now, "kept", "", snapshot.plan))
        return answer

    def close(self):
        pass


def engine_of(slots=1, solver=None, **settings):
    return Engine(load_config(slots=slots, **settings), solver or Keeping())


def admit(engine, now, key="job", **given):
    engine.admit(job := Job(key, **given), now)
    return job


def serve(engine, now, count, seconds=1.0, key="job", leaving_every=None):
    """One job after another. Behind some, a client waits and gives up."""
    for index in range(count):
        job = admit(engine, now, key)
        if leaving_every and not index % leaving_every:
            engine.finish(admit(engine, now, key), now + seconds / 2, "cancelled")
        engine.finish(job, now := now + seconds)
    return now


@pytest.mark.parametrize(("leaving_every", "hurried"), [(1, True), (5, True), (6, False)])
def test_after_a_calm_many_clients_giving_up_bring_the_next_solve_forward(leaving_every, hurried):
    engine = engine_of(solver=(solver := Keeping()))
    now = serve(engine, 0.0, 1200)
    before = len(solver.snapshots)
    while len(solver.snapshots) == before:
        now = serve(engine, now, 1)
    serve(engine, now, 100, leaving_every=leaving_every)
    assert (len(solver.snapshots) > before + 1) == hurried


@pytest.mark.parametrize(("settings", "solves"), [({}, True), ({"policy": "ltfs"}, False)])
def test_only_a_policy_that_learns_is_solved_for_and_not_once_closed(settings, solves):
    engine = engine_of(100, solver := Keeping(), **settings)
    now = serve(engine, 0.0, 64)
    jobs = [admit(engine, now) for _ in range(100)]
    engine.close()
    engine.reconfigure(engine.config, now)
    for job in jobs:
        engine.finish(job, now := now + 1)
    assert len(solver.snapshots) == solves


def test_a_snapshot_has_the_jobs_that_ended_run_wait_and_gave_up_and_the_load():
    engine = engine_of(2)
    now = serve(engine, 0.0, 200)
    assert engine.snapshot(now).load == pytest.approx(0.5, rel=0.05)
    jobs = [admit(engine, now) for _ in range(5)]
    engine.finish(jobs[-1], now + 0.5, "cancelled")
    snapshot = engine.snapshot(now + 0.5)
    assert (len(snapshot.finished), len(snapshot.unserved)) == (200, 1)
    assert snapshot.unfinished["service"].tolist() == [0.5, 0.5, 0, 0]


def test_a_timeout_is_the_jobs_own_or_its_classs_or_the_default_less_its_wait_elsewhere():
    engine = engine_of(9, timeout=5, classes={"own": {"timeout": 20}, "usual": {}})
    times = []
    for cls, timeout in ((0, None), (1, None), (2, None), (1, 3.0)):
        job = Job(cls=cls)
        job.head_start = 1.0
        engine.admit(job, 100.0, timeout)
        times.append(job.timeout_at)
    assert times == [104, 119, 104, 102] and admit(engine_of(), 0.0).timeout_at == inf


def test_a_class_that_is_given_outranks_one_that_matches():
    engine = engine_of(9, classes={"given": {}, "pages": {"match": "/pages/*"}})
    assert admit(engine, 0.0, "GET /pages/1?q=a").cls == engine.class_index("pages") == 2
    assert admit(engine, 0.0, "GET /pages/" + "x" * 600).cls == 2
    assert admit(engine, 0.0, "GET /pages/1", cls=1).cls == 1
    assert admit(engine, 0.0, "GET /other?/pages/1").cls == admit(engine, 0.0, None).cls == 0


@pytest.mark.parametrize(
    ("outcome", "work", "learned"), [("ok", None, 2.0), ("ok", 0.5, 0.5), ("failed", 0.001, 1.0)]
)
def test_work_is_learned_without_a_slow_client_and_not_from_a_quick_failure(outcome, work, learned):
    engine = engine_of(policy="fcfs")
    now = serve(engine, 0.0, 3)
    for _ in range(100):
        engine.finish(admit(engine, now), now := now + 2, outcome, work)
    assert admit(engine, now).predicted == pytest.approx(learned, rel=0.15)


def test_a_fault_in_learning_is_logged_once_a_minute(caplog):
    engine = engine_of(policy="fcfs")
    engine.observer.ended = lambda *_: 1 / 0
    serve(engine, 0.0, 20, seconds=5.0)
    assert engine.scheduler.idle and len(caplog.records) == 2


def test_patience_is_shown_by_class_and_kept_by_route():
    engine, now = engine_of(), 0.0
    engine.adopt(Plan("ltfs", patience=(5.0,)), now)
    for _ in range(30):
        first = admit(engine, now, "first")
        hasty, _, patient, _ = jobs = [admit(engine, now, key) for key in "aabb"]
        for job, waits in zip(jobs, (2, 2, 8, 8), strict=True):
            engine.finish(job, now + waits, "cancelled")
        engine.finish(first, now := now + 9)
    for now in (300.0, 300.0, 330.0):  # it looks while jobs wait
        admit(engine, now)
    medians = [job.route.patience[0] for job in (hasty, patient)]
    assert medians == pytest.approx([2, 8], rel=0.06)
    assert engine.stats(now).patience == {"": pytest.approx(8, rel=0.06)}
    assert {hasty.route.number, patient.route.number} <= engine.snapshot(now).route_patience.keys()


@pytest.mark.parametrize(
    ("policy", "flow", "warns"),
    [("srpt", None, True), ("srpt", "a", True), ("las", "a", False), ("sjf", None, False)],
)
def test_a_policy_that_cannot_preempt_is_named_after_20_jobs(policy, flow, warns):
    engine, said = engine_of(policy=policy), []
    engine.warn = lambda _: said.append(engine.served)
    for now in range(30):
        engine.finish(admit(engine, now, flow=flow), now + 1)
    assert said == [20] * warns


@pytest.mark.parametrize(
    ("changed", "kept"),
    [
        ({"max_queue": 5}, True),
        ({"target": {"weight": 0}}, True),
        ({"policy": "fcfs"}, False),
        ({"policy": "ltfs"}, False),
    ],
)
def test_new_settings_keep_the_learned_plan_unless_they_outdate_it(changed, kept):
    engine = engine_of()
    engine.adopt(LEARNED, 0.0)
    engine.reconfigure(load_config(slots=1, **changed), 1.0)
    assert (engine.scheduler.plan == LEARNED) == kept


def test_new_settings_take_hold_at_once_or_not_at_all():
    engine = engine_of()
    jobs = [admit(engine, 0.0) for _ in range(3)]
    with pytest.raises(ConfigError, match="needs a restart"):
        engine.reconfigure(load_config(slots=3, classes={"new": {}}), 1.0)
    engine.reconfigure(load_config(slots=2, max_queue=1), 1.0)
    assert [job.state for job in jobs] == ["running", "running", "waiting"]
    with pytest.raises(Overloaded):
        admit(engine, 1.0)


@pytest.mark.parametrize(
    ("settings", "uses"),
    [
        ({}, True),
        ({"isolate": False}, False),
        ({"policy": "fcfs"}, False),
        ({"policy": "las"}, True),
        ({"policy": "fcfs", "flows": {"max_slots": 1}}, True),
    ],
)
def test_it_tells_whether_a_flow_can_matter(settings, uses):
    assert engine_of(**settings).uses_flows == uses


def test_the_state_is_saved_once_a_minute_and_never_before_a_job_is_served(tmp_path, monkeypatch):
    engine, saved = engine_of(state=tmp_path / "state"), []
    engine.shutdown()
    assert engine.blocks_on_shutdown and not list(tmp_path.iterdir())
    monkeypatch.setattr(engine._state, "save_in_background", lambda _: saved.append(engine.served))
    serve(engine, 0.0, 20, seconds=10.0)
    assert saved == [7, 13, 19]


BOOST = Plan("boost", (1.0,), (1.0, 1.0), (1.0, 1.0), offsets=(3.0, 0.0))
SLOPES = Plan("ltfs", (1.0,), (4.0, 1.0), (1.0, 7.0))
WAITS = {"target": {"waits": {"a": 1}}}


@pytest.mark.parametrize(
    ("plan", "settings", "policy", "thresholds", "class_slopes"),
    [
        (SLOPES, WAITS, "ltfs", (1.0,), (1.0, 7.0)),
        (SLOPES, {}, "ltfs", (1.0,), (1.0, 1.0)),
        (SLOPES, {"classes": {"a": {"slope": 2}}}, "ltfs", (1.0,), (1.0, 2.0)),
        (SLOPES, {"classes": {"b": {}}, "target": {"waits": {"b": 1}}}, "ltfs", (1.0,), (1.0, 1.0)),
        (SLOPES, {"policy": "boost"}, "boost", (), (1.0, 1.0)),
        (SLOPES, {"policy": "ltfs", "slopes": [1]}, "ltfs", (), (1.0, 1.0)),
        (BOOST, {}, "boost", (1.0,), (1.0, 1.0)),
        (BOOST, {"policy": "boost"}, "boost", (1.0,), (1.0, 1.0)),
        (BOOST, {"classes": {"a": {"slope": 2}}}, "ltfs", (), (1.0, 2.0)),
        (BOOST, WAITS, "ltfs", (), (1.0, 1.0)),
    ],
)
def test_a_restart_takes_what_still_fits_the_settings(
    tmp_path, plan, settings, policy, thresholds, class_slopes
):
    usual = {"state": tmp_path / "state", "classes": {"a": {}}}
    first = engine_of(**usual)
    first.adopt(plan, 0.0)
    serve(first, 0.0, 1)
    first.shutdown()
    plan = engine_of(**usual | settings).scheduler.plan
    assert (plan.policy, plan.thresholds, plan.class_slopes) == (policy, thresholds, class_slopes)


def test_only_the_class_that_bypasses_takes_no_slot():
    engine = engine_of(9, classes={"before": {}, "health": {"bypass": True}, "after": {}})
    states = [admit(engine, 0.0, cls=cls).state for cls in range(4)]
    assert states == ["running", "running", "bypassed", "running"]


def test_a_failure_is_counted_as_one_and_does_not_set_the_typical_job():
    engine = engine_of()
    now = serve(engine, 0.0, 1, seconds=2.0)
    engine.finish(admit(engine, now), now + 0.01, "failed")
    recent = engine.stats(now + 1).recent
    assert (recent.answered, recent.failed) == (1, 1)
    assert engine.scheduler.shares.demand.typical == pytest.approx(2)


def test_a_limit_that_is_set_is_where_the_search_for_one_goes_on_from():
    engine = engine_of("auto")
    engine.resize(50, 0.0)
    serve(engine, 0.0, 3)
    assert engine.scheduler.slots == 50
