"""Latency targets and clients who leave: whole scenarios in virtual time."""

from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import traffic
from benchmarks.clients import with_retries
from benchmarks.deadlines import at_load, kinds_of_client
from sojourn.config import load_config
from sojourn.controllers.solver import InlineSolver
from sojourn.replay import replay
from sojourn.replay.logs import read_trace
from sojourn.simulation.trace import Trace
from tests.virtual import dispatcher, run, together, work

JOBS = 5000
REFUSALS = ("queue_full", "shed", "timeout")


def replayed(trace, slots=traffic.SLOTS, patience=None, **settings):
    return replay(trace, load_config(slots=slots, **settings), patience=patience)


@pytest.fixture(scope="module")
def overload():
    return at_load(traffic.shop(JOBS, 11), 2.0)


@pytest.mark.parametrize(
    ("name", "slots", "within", "most"),
    [("news-site.csv", 22, 60, 0.04), ("llm-inference.csv", 44, 30, 0.01)],
)
def test_few_are_late_on_real_traffic(traces, name, slots, within, most):
    trace = read_trace(traces / name).trace
    result = replayed(trace, slots, target={"within": within})
    assert result.late == pytest.approx((result.sojourns > within).mean())
    assert result.late <= most


@pytest.mark.parametrize(
    ("name", "slots", "patience", "least"),
    [("news-site.csv", 10, 60, 0.67), ("llm-inference.csv", 32, 30, 0.88)],
)
def test_most_are_answered_on_real_traffic(traces, name, slots, patience, least):
    result = replayed(read_trace(traces / name).trace, slots, patience)
    assert result.answered >= least and result.useful >= 0.85


@pytest.mark.parametrize("shape", [traffic.bursts, traffic.hinted, traffic.unpredictable])
def test_a_target_makes_far_fewer_late_and_refuses_none(shape):
    trace = shape(JOBS, 12)
    fcfs = replayed(trace, policy="fcfs").sojourns
    within = float(np.quantile(fcfs, 0.8))
    hopeless = (trace.service > within).mean()
    sojourns = replayed(trace, target={"within": within}).sojourns
    assert not np.isnan(sojourns).any()
    assert (sojourns > within).mean() - hopeless < 0.5 * (0.2 - hopeless)


@pytest.mark.parametrize("unit", [1e-3, 86_400.0])
def test_the_gain_is_the_same_for_jobs_of_milliseconds_and_of_days(overload, unit):
    def shares(scale):
        trace = replace(
            overload, arrival=overload.arrival * scale, service=overload.service * scale
        )
        patience, tuning = 20 * trace.service.mean(), {"interval": min(scale, 1.0)}
        result = replayed(trace, patience=patience, controller=tuning)
        return result.answered, result.useful

    assert shares(unit) == pytest.approx(shares(1.0), abs=0.08)


@pytest.mark.parametrize("factor", [3, 10])
def test_a_late_job_regains_its_turn_at_the_bound(factor):
    """One slot is never free of jobs that can end in time. The late get one turn in ten."""
    arrival = np.sort(np.append(np.arange(400.0), [100.2, 100.4]))
    trace = Trace(arrival, np.full(402, 1.0), ["job"] * 402)
    result = replayed(trace, 1, target={"within": 2.5, "late_factor": factor})
    least = max(factor * 2.5, 10)
    assert least <= result.waits.max() <= least + 2
    assert result.late < 0.5 * replayed(trace, 1, policy="fcfs", target={"within": 2.5}).late


def test_a_jobs_target_is_its_own_or_else_its_classs_or_else_the_default():
    async def main():
        made = dispatcher(1, target={"within": 100}, classes={"page": {"within": 3}})
        for _ in range(20):
            await work(made, 1.0, key="job")
        return await together(
            work(made, 5.0, key="first"),
            work(made, 1.0, at=0.1, key="job", cls="page"),
            work(made, 1.0, at=0.2, key="job", within=4),
            work(made, 1.0, at=0.3, key="job"),
            work(made, 1.0, at=0.4, key="job", cls="page", within=50),
        )

    assert np.argsort([started for started, _ in run(main())]).tolist() == [0, 3, 4, 1, 2]


def test_a_class_with_a_tight_target_goes_ahead_of_one_with_a_loose_target():
    rng = np.random.default_rng(13)
    tight = rng.random(JOBS) < 0.5
    arrival, service = np.cumsum(rng.exponential(1 / 3.8, JOBS)), rng.exponential(1.0, JOBS)
    trace = Trace(arrival, service, [("batch", "page")[int(each)] for each in tight])
    classes = {"page": {"match": "page", "within": 4}, "batch": {"match": "batch", "within": 120}}
    ours, fcfs = (replayed(trace, 4, classes=classes, policy=each) for each in ("auto", "fcfs"))
    assert fcfs.late > 0.15 and ours.late < 0.03
    assert (ours.sojourns[~tight] > 120).mean() < 0.01


@pytest.mark.parametrize("kind", kinds_of_client(0, 0))
def test_overload_needs_no_settings_whatever_the_clients_are_like(overload, kind):
    patience = kinds_of_client(JOBS, 11)[kind] * overload.service.mean()
    ours, fcfs = (replayed(overload, patience=patience, policy=each) for each in ("auto", "fcfs"))
    assert ours.answered > max(0.75, fcfs.answered + 0.2)
    # Among two kinds of client FCFS wastes next to nothing, as it answers only the patient kind.
    allowance = 0.02 if kind == "half wait 4, half 240" else 0.0
    # Without shares it would be 0.8 or more. The dearest route's share is often wasted.
    assert ours.useful > max(0.7, fcfs.useful - allowance)
    assert not any(each.outcomes[why] for each in ours.stats.totals.values() for why in REFUSALS)


def test_clients_that_retry_do_not_bring_it_down(overload):
    patience = 20 * overload.service.mean()
    ours, fcfs = (
        with_retries(overload, load_config(slots=traffic.SLOTS, policy=each), patience, tries=3)
        for each in ("auto", "fcfs")
    )
    assert min(ours) > 0.8 and fcfs[1] < 0.3


@pytest.mark.parametrize("error", [None, RuntimeError("killed")])
def test_overload_is_met_while_the_solver_is_starved_or_failing(overload, monkeypatch, error):
    def submit(*_):
        answer = Future()
        if error:
            answer.set_exception(error)
        return answer

    patience = 20 * overload.service.mean()
    monkeypatch.setattr(InlineSolver, "submit", submit)
    result = replayed(overload, patience=patience)
    assert result.answered > 0.75 and result.useful > 0.75
    assert [each.action for each in result.decisions].count("adopted") == 1
    assert not any(each.action == "adopted" for each in replayed(overload).decisions)


def test_the_plan_holds_when_the_window_is_shorter_than_a_clients_patience():
    trace = at_load(traffic.hinted(16_000, 17), 1.5, 64)
    tuning = {"window": 1024}
    result = replayed(trace, 64, patience=40 * trace.service.mean(), controller=tuning)
    since = [each.plan.patience for each in result.decisions if each.time < trace.arrival[-1]]
    since = since[[bool(each) for each in since].index(True) :]
    assert len(since) > 10 and all(since)
    assert result.useful > 0.9


def test_patience_is_learned_without_being_told(overload):
    patience = 20 * overload.service.mean()
    stats = replayed(overload, patience=patience).stats
    assert stats.patience[""] == pytest.approx(patience, rel=0.06)


def test_while_no_one_leaves_nothing_changes():
    trace = traffic.bursts(JOBS, 14)
    result = replayed(trace, patience=1e6)
    assert result.waits.tolist() == replayed(trace).waits.tolist()
    assert not any(each.plan.patience or each.plan.caution for each in result.decisions)


def test_one_client_in_ten_leaving_at_random_is_no_reason_to_put_anyone_last():
    trace, rng = traffic.shop(JOBS, 15), np.random.default_rng(15)
    leaves = rng.uniform(0, 0.2 * trace.service.mean(), JOBS)
    result = replayed(trace, patience=np.where(rng.random(JOBS) < 0.1, leaves, np.inf))
    assert result.answered < 0.95
    assert result.decisions and not any(each.plan.patience for each in result.decisions)


def test_the_usual_order_returns_after_the_overload():
    trace = traffic.shop(14_000, 16)
    gaps = np.diff(at_load(trace, 1.0).arrival, prepend=0.0)
    trace = replace(trace, arrival=np.cumsum(gaps / np.where(np.arange(14_000) < 3000, 2.0, 0.6)))
    result = replayed(trace, patience=20 * trace.service.mean())
    assert any(each.plan.patience for each in result.decisions)
    assert not result.stats.plan.patience and not result.stats.plan.caution
