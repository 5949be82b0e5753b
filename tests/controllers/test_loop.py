"""When the controller asks its solver."""

import logging
from concurrent.futures import Future
from itertools import pairwise

import pytest

from sojourn.controllers.decision import Decision
from sojourn.controllers.loop import Controller
from sojourn.controllers.objective import Target
from sojourn.runtime.plan import Plan

PLAN, BETTER = Plan("ltfs"), Plan("ltfs", (1.0,), (4.0, 1.0))


class Scripted:
    """Answers with `action`, or not at all. Its snapshots are just their times."""

    def __init__(self, action, interval=1.0, window=512):
        self.action, self.unreachable, self.asked, self.answers = action, None, [], []
        self.controller = Controller(Target(late_factor=None), self, interval, window)
        self.now = self.served = 0

    def submit(self, now, target):
        self.asked.append(now)
        self.answers.append(answer := Future())
        if self.action == "failed":
            answer.set_exception(RuntimeError("out of memory"))
        elif self.action:
            answer.set_result(Decision(now, self.action, "", PLAN, unreachable=self.unreachable))
        return answer

    def run(self, seconds, jobs_a_second=1000):
        """Poll as the engine does. Return the seconds between the questions of this time."""
        before = max(len(self.asked) - 1, 0)
        for _ in range(seconds):
            self.now, self.served = self.now + 1, self.served + jobs_a_second
            if self.now >= self.controller.due:
                self.plan = self.controller.poll(self.now, self.served, PLAN, lambda now: now)
        return [later - earlier for earlier, later in pairwise(self.asked[before:])]


def test_a_failing_solver_is_asked_half_as_often_each_time_and_as_usual_once_it_answers(caplog):
    solver = Scripted("failed")
    assert solver.run(255) == [2, 4, 8, 16, 32, 64, 64, 64]
    assert solver.plan is PLAN and solver.controller.actions == {"failed": 9}
    assert "out of memory" in caplog.text
    solver.action = "adopted"
    assert solver.run(67) == [64, 1, 1, 1]


def test_hurry_does_not_cut_the_pause_after_a_failure():
    solver = Scripted("failed")
    solver.run(7)
    solver.controller.hurry()
    assert solver.run(8) == [8]


def test_it_looks_less_often_while_nothing_changes_and_soon_after_a_change():
    solver = Scripted("kept", interval=8.0)
    assert solver.run(320) == [*range(9, 25), 24, 24]
    solver.action = "adopted"
    assert solver.run(41)[:3] == [24, 8, 8]


@pytest.mark.parametrize(
    ("action", "window", "gap"), [("adopted", 64, 32), ("adopted", 1024, 64), ("kept", 256, 80)]
)
def test_it_waits_for_enough_new_jobs(action, window, gap):
    solver = Scripted(action, window=window)
    gaps = solver.run(1500, jobs_a_second=1)
    assert (solver.asked[0], gaps[0], gaps[-1]) == (64, 32, gap)


def test_a_slow_answer_is_asked_for_once_and_taken_as_soon_as_it_comes():
    solver = Scripted(None, interval=10.0)
    solver.run(25)
    solver.answers[0].set_result(Decision(1, "adopted", "", BETTER))
    solver.run(1)
    assert solver.asked == [1] and solver.plan is BETTER


def test_an_answer_to_an_old_target_is_dropped():
    solver = Scripted(None, interval=10.0)
    solver.run(1)
    solver.controller.retarget(Target(weight=0.0, late_factor=None))
    solver.answers[0].set_result(Decision(1, "adopted", "", BETTER))
    solver.run(1)
    assert solver.asked == [1, 2] and solver.plan is PLAN


def test_a_target_out_of_reach_is_logged_once_each_time_and_a_kept_plan_not_at_all(caplog):
    caplog.set_level(logging.INFO, "sojourn")
    solver = Scripted("kept")
    for solver.unreachable in ("too tight", None, "too tight again"):
        solver.run(10)
    assert caplog.messages == ["too tight", "too tight again"]


def test_the_record_of_decisions_is_bounded_and_the_counts_are_not():
    solver = Scripted("adopted")
    solver.run(1000)
    assert len(solver.controller.decisions) <= 200 < solver.controller.actions["adopted"] == 1000


def test_a_new_target_is_solved_for_at_once():
    solver = Scripted("kept", interval=10.0)
    solver.run(1)
    solver.controller.retarget(Target(weight=0.0, late_factor=None))
    assert solver.run(1) == [1]
