"""One round of the controller on a window that is made for it: what it adopts, keeps and undoes."""

from concurrent.futures import Future
from dataclasses import replace
from functools import cache
from math import inf, nan

import numpy as np
import pytest

from sojourn.controllers import deadlines, mean_variance, wait_targets
from sojourn.controllers.decision import Decision
from sojourn.controllers.loop import Controller
from sojourn.controllers.objective import Target
from sojourn.controllers.search import solve, without_replay
from sojourn.estimators.patience import Patience
from sojourn.estimators.records import blank
from sojourn.estimators.snapshot import Snapshot
from sojourn.runtime.plan import Plan
from sojourn.simulation.window import Window

FCFS = Plan("ltfs")
BACKWARDS = Plan("ltfs", (1.0,), (1.0, 50.0))


@cache
def served(load, count=600):
    """Jobs of 0.2 s and of 4 s, as one slot served them in order."""
    rng, jobs, free = np.random.default_rng(1), blank(count), 0.0
    jobs["service"] = jobs["predicted"] = rng.choice([0.2, 0.2, 0.2, 4.0], count)
    jobs["arrival"] = np.cumsum(rng.exponential(jobs["service"].mean() / load, count))
    for job in jobs:
        job["started"] = max(free, job["arrival"])
        job["ended"] = free = job["started"] + job["service"]
    return jobs


def snapshot(plan=FCFS, load=0.85, **columns):
    jobs = served(load).copy()
    for name, value in columns.items():
        jobs[name] = value
    return Snapshot(jobs["ended"][-1], 1, plan, jobs, jobs[:0], load)


def test_a_plan_that_wins_is_adopted_then_kept_and_its_figures_are_the_windows():
    first, jobs = solve(snapshot(), Target()), served(0.85)
    sojourns = (jobs["ended"] - jobs["arrival"])[1:]
    assert first.action == "adopted" and "2 size classes" in first.reason
    assert first.fcfs_objective == pytest.approx(sojourns.mean() + sojourns.std())
    assert first.objective == first.planned.mean + first.planned.sd < first.fcfs_objective
    again = solve(snapshot(first.plan), Target())
    assert (again.action, again.plan, again.unreachable) == ("kept", first.plan, None)


def test_a_plan_that_does_harm_is_undone_even_if_no_other_wins():
    decision = solve(snapshot(BACKWARDS), Target(size_classes=1))
    assert (decision.action, decision.plan) == ("reverted", FCFS)
    assert "did worse than ignoring size" in decision.reason
    assert "wins nothing" in solve(snapshot(predicted=1.0), Target()).reason


def test_a_preemptive_plan_is_adopted_while_jobs_pause_and_undone_when_they_stop():
    keen = Target(weight=0)
    plan = solve(snapshot(pauses=50), keen).plan
    assert plan.policy in ("srpt", "preemptive-ltfs")
    decision = solve(snapshot(plan), keen)
    assert decision.action == "reverted" and decision.plan.policy in ("ltfs", "boost")


def test_offsets_are_all_that_boost_is_given():
    plan = solve(snapshot(Plan("boost"), pauses=50), Target(offsets_only=True)).plan
    assert plan.policy == "boost" and plan.offsets[0] > plan.offsets[1] == 0


def test_a_window_with_little_queueing_is_sped_up_unless_the_target_is_in_seconds():
    assert "so judged at 0.85" in solve(snapshot(load=0.1), Target()).reason
    assert "judged at" not in solve(snapshot(load=0.1), Target(max_sd=9.0)).reason
    assert "(" not in solve(snapshot(), Target()).reason
    assert "no order can keep waits" in solve(snapshot(load=1.3), Target()).reason


def test_a_quiet_service_is_not_replayed_and_forgets_its_clients_patience():
    quiet = snapshot(replace(FCFS, patience=(5.0,)), 0.1, within=1.0)
    jobs = quiet.finished
    assert without_replay(quiet, Target()) is None
    jobs["arrival"] = jobs["started"]
    decision = without_replay(quiet, Target(max_sd=0.1))
    assert (decision.action, decision.plan) == ("reverted", FCFS) and decision.unreachable
    assert decision.planned.late == pytest.approx((jobs["service"] > 1).mean())
    waiting = blank(1)
    waiting["started"] = nan
    for busy in ({"load": 0.5}, {"unfinished": waiting}, {"unserved": waiting}):
        assert without_replay(replace(quiet, **busy), Target()) is None


def test_a_latency_target_is_planned_for_and_the_plan_undone_when_jobs_have_none():
    decision, jobs = solve(snapshot(within=6.0), Target()), served(0.85)
    late = ((jobs["ended"] - jobs["arrival"])[1:] > 6).mean()
    assert decision.fcfs.late == pytest.approx(late) and decision.fcfs.answered is None
    assert decision.action == "adopted" and decision.planned.late < late / 2
    assert f"late, against {late:.1%} under FCFS" in decision.reason
    after = solve(snapshot(replace(decision.plan, caution=1.0)), Target())
    assert after.action == "reverted" and not after.plan.caution


@pytest.mark.parametrize(("loose", "loosest"), [(60.0, 64.0), (inf, 64.0)])
def test_where_targets_differ_the_tighter_are_steepened(loose, loosest):
    within = np.resize([8.0, loose], 600)
    assert solve(snapshot(within=within, predicted=1.0), Target()).plan.loosest == loosest


@pytest.mark.parametrize(
    ("target", "ratio"),
    [({"waits": {1: 1.0, 2: 2.0}, "relative": True}, 2.0), ({"waits": {1: 0.0001}}, None)],
)
def test_target_waits_are_met_and_then_kept_or_said_to_be_out_of_reach(target, ratio):
    target, classes = Target(names=("", "a", "b"), **target), np.resize([1, 2], 600)
    decision = solve(snapshot(Plan("ltfs", class_slopes=(1.0,) * 3), cls=classes), target)
    _, a, b = decision.plan.class_slopes
    assert decision.action == "adopted" and bool(decision.unreachable) == (not ratio)
    assert a > b == 1
    if ratio:
        assert float(decision.reason.split()[-1]) == pytest.approx(ratio, rel=0.05)
    assert solve(snapshot(decision.plan, cls=classes), target).action == "kept"
    assert "too few jobs" in solve(snapshot(decision.plan, cls=0), target).reason


@pytest.mark.parametrize(
    ("current", "best", "action"),
    [
        ((1.0, 0), (0.991, 0), "kept"),
        ((1.0, 0), (0.989, 0), "adopted"),
        ((0.8, 0), (0.771, 0), "kept"),
        ((0.8, 0), (0.769, 0), "adopted"),
        ((1.009, 0), (0.995, 0), "kept"),
        ((1.011, 0), (0.995, 0), "reverted"),
        ((0.5, 0.11), (0.9, 0.1), "kept"),
        ((0.5, 0.13), (0.9, 0.1), "adopted"),
        ((0.9, 0), (0.5, 0.01), "kept"),
    ],
)
def test_a_plan_must_win_by_a_margin_that_grows_with_the_gain(current, best, action):
    """Each has a score, where FCFS's is 1, and an excess of its sd over the cap."""
    trials = (mean_variance.Trial(FCFS, None, *each) for each in ((1.0, 0), current, best))
    assert mean_variance._settle(*trials, margin=0.01)[0] == action


@pytest.mark.parametrize(
    ("usual", "best", "expected"),
    [(30, 11, "kept"), (30, 9, "adopted"), (26, 20, "kept"), (24, 20, "reverted")],
)
def test_a_plan_for_deadlines_yields_to_a_clear_win_or_once_half_of_its_own_is_gone(
    usual, best, expected
):
    current, proposed = replace(FCFS, caution=1.0), replace(FCFS, caution=2.0)
    costs = {FCFS: usual, current: 20, proposed: best}
    action, plan = deadlines._settle(
        costs.get, Decision(0, "kept", "", FCFS), current, proposed, 10
    )
    assert action == expected
    assert plan == {"kept": current, "adopted": proposed, "reverted": FCFS}[action]


@pytest.mark.parametrize(
    ("scores", "found"),
    [
        ([9, 9, 9, 5, 4, 3, 2], 6),
        ([2, 3, 4, 5, 9, 9, 9], 0),
        ([9, 9, 9, 5, 6, 4, 6, 3], 7),
        ([9, 9, 9, 5, 6, 6, 1], 3),
        ([1, 6, 6, 5, 9, 9, 9], 3),
    ],
)
def test_the_search_climbs_each_way_past_one_worse_rung_but_not_two(scores, found):
    def judge(rung):
        return mean_variance.Trial(rung, None, scores[rung], 0.0)

    assert mean_variance._climb(judge, list(range(len(scores))), 3).plan == found


def test_offsets_are_not_proposed_where_they_would_ignore_a_users_slopes():
    plan = Plan("ltfs", class_slopes=(1.0, 1.01))
    decision = solve(snapshot(plan, cls=np.resize([0, 1], 600)), Target(weight=3, margin=0))
    assert (decision.plan.policy, decision.plan.class_slopes) == ("ltfs", plan.class_slopes)


@pytest.mark.parametrize(("count", "work"), [(20, 1.0), (600, 0.0)])
def test_too_little_work_changes_nothing(count, work):
    little = snapshot(BACKWARDS, service=work)
    little = replace(little, finished=little.finished[:count])
    assert solve(little, Target()).plan == BACKWARDS


def test_a_class_gets_its_target_wait_and_no_more_while_another_takes_up_the_slack():
    window = snapshot(Plan("ltfs", class_slopes=(1.0, 1.0)), cls=np.resize([0, 1], 600))
    jobs = Window.of(window)
    wanted = 0.6 * jobs.waits(window.plan)[jobs.cls == 1].mean()
    decision = wait_targets.choose(jobs, window, Target(waits={1: wanted}, names=("", "a")))
    assert decision.action == "adopted" and not decision.unreachable
    assert jobs.waits(decision.plan)[jobs.cls == 1].mean() == pytest.approx(wanted, rel=0.05)
    steep = replace(window, plan=replace(window.plan, class_slopes=(1.0, 1e4)))
    eased = wait_targets.choose(jobs, steep, Target(waits={1: 9 * wanted}, names=("", "a")))
    assert eased.plan.class_slopes == (1.0, 1.0)


def test_the_first_guess_at_slopes_for_a_ratio_is_kleinrocks():
    """With two classes alike at load ρ, slopes 1 and b < 1 give waits as 1 − ρ(1 − b) to 1."""
    jobs = Window.of(snapshot(cls=np.resize([1, 2], 600), service=1.0))
    problem = wait_targets._Problem(jobs, Target(waits={1: 1, 2: 2}, relative=True, names="-ab"))
    guess = problem.first_guess(problem.judge(Plan("ltfs", class_slopes=(1.0,) * 3)))
    _, steep, flat = guess.class_slopes
    assert flat / steep == pytest.approx(1 - 0.5 / jobs.stable_load, rel=0.02)


def overloaded(plan=FCFS, leaving=600):
    """The clients of the last `leaving` jobs waited 12 s, and their jobs ran on."""
    made, patience = snapshot(plan, 1.3), Patience()
    jobs = made.finished
    left = (jobs["ended"] > jobs["arrival"] + 12) & (np.arange(600) >= 600 - leaving)
    jobs["left"][left] = jobs["arrival"][left] + 12
    patience.add(jobs[-leaving:])
    return replace(made, patience=patience.counts)


def test_clients_who_leave_are_planned_for_and_the_plan_then_kept():
    decision = solve(overloaded(), Target())
    assert decision.action == "adopted" and decision.plan.patience == (pytest.approx(12, abs=0.6),)
    assert decision.planned.answered > decision.fcfs.answered + 0.1
    assert "taking clients to wait 1" in decision.reason and "answered, against" in decision.reason
    assert solve(overloaded(decision.plan), Target()).action == "kept"
    assert not solve(overloaded(), Target(late_factor=None)).plan.patience


@pytest.mark.parametrize(("leaving", "acts"), [(9, False), (10, True)])
def test_it_takes_ten_departures(leaving, acts):
    assert bool(deadlines.stopgap(overloaded(leaving=leaving), Target())) == acts


@pytest.mark.parametrize(
    ("plan", "target", "acts"),
    [
        (FCFS, Target(), True),
        (replace(FCFS, patience=(9.0,)), Target(), False),
        (FCFS, Target(late_factor=None), False),
        (FCFS, Target(levels_only=True), False),
        (FCFS, Target(offsets_only=True), False),
    ],
)
def test_a_solver_that_is_an_interval_late_is_not_waited_for_while_clients_leave(
    plan, target, acts
):
    class Silent:
        def submit(self, snapshot, target):
            return Future()

    controller = Controller(target, Silent(), interval=5.0, window=4096)
    plans = [controller.poll(now, 600, plan, lambda _: overloaded(plan)) for now in (0, 4.9, 5)]
    assert [each is not plan for each in plans] == [False, False, acts]


def test_a_calm_window_is_sped_up_until_some_jobs_would_be_late():
    assert "for a burst, at load" in solve(snapshot(load=0.1, within=12.0), Target()).reason
    assert "for a burst" not in solve(snapshot(within=6.0), Target()).reason
