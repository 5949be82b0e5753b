"""The demo must show a gain. Its size is judged in virtual time, and its cause over sockets."""

import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from sojourn.config import load_config
from sojourn.demo.bad_day import bad_day
from sojourn.demo.load import Played
from sojourn.demo.report import findings
from sojourn.demo.run import play_to_both, proxies
from sojourn.demo.workload import BAD_DAY, BUSY, OVERLOAD, generate
from sojourn.replay import replay
from sojourn.simulation.trace import Trace
from tests.waiting import until


def row(text, name):
    """Its figures under fcfs and under auto."""
    return [float(cell) for cell in re.search(rf"^{name}  +(.*)", text, re.M)[1].split()[:2]]


def in_virtual_time(scenario):
    trace = bad_day(20) if scenario is BAD_DAY else generate(20, load=scenario.load)

    def played(policy):
        config = load_config(policy=policy, **scenario.settings)
        sojourns = replay(trace, config, patience=scenario.patience).sojourns
        answered = sojourns <= scenario.patience
        sojourns = np.where(answered, sojourns, scenario.patience)
        return Played(sojourns, 200 * answered, np.zeros(len(trace)))

    return findings(scenario, trace, played("fcfs"), played("auto"))


def test_against_a_target_auto_is_late_less_often_and_quicker_on_average():
    text = in_virtual_time(BUSY)
    for name, most in (("late", 0.5), ("mean", 0.7)):
        fcfs, auto = row(text, name)
        assert auto < most * fcfs
    assert "The price" in text


def test_in_overload_auto_answers_far_more():
    text = in_virtual_time(OVERLOAD)
    fcfs, auto = row(text, "answered in time")
    assert auto > max(80, 1.5 * fcfs)
    fcfs, auto = row(text, "capacity put to use")
    assert auto > max(70, 1.3 * fcfs)


def test_on_a_bad_day_auto_spares_the_others():
    text = in_virtual_time(BAD_DAY)
    for others in ("other tenants", "other routes"):
        fcfs, auto = row(text, others)
        assert fcfs < 50 and auto > 85
    assert 10 < row(text, "the flooding tenant")[1] < 50


def test_of_the_real_proxies_only_auto_lets_quick_requests_pass():
    """In a burst of slow requests and then quick ones. The order holds however slow the machine."""
    slow = np.arange(96) < 64
    keys = ["GET /slow" if each else "GET /quick" for each in slow]
    burst = Trace(np.where(slow, 0, 0.02), np.where(slow, 0.04, 0.001), keys)

    def passes(played):
        ends = burst.arrival + played.sojourns
        return np.median(ends[~slow]) < np.median(ends[slow])

    def only_auto_passes():
        played = play_to_both(running, BUSY, burst)
        return passes(played["auto"]) and not passes(played["fcfs"])

    with proxies(replace(BUSY, within=30)) as running:
        until(lambda: all(only_auto_passes() for _ in range(3)))


def test_the_command_measures_both_proxies(tmp_path):
    demo = [sys.executable, "-m", "sojourn", "demo", "--seconds", "1"]
    text = subprocess.run(demo, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert min(row(text, "mean")) > 20  # the work alone takes longer
    totals = np.add(row(text, "answered in time"), row(text, "late"))
    assert totals == pytest.approx([100, 100], abs=0.11)
