"""Checkpoints, flows and the shared link."""

import asyncio

import numpy as np
import pytest

from sojourn.config import load_config
from sojourn.config.plans import link_of
from sojourn.runtime.queues import accounts
from sojourn.simulation.trace import Trace
from tests.adapters.harness import outcomes
from tests.virtual import dispatcher, now, run, serve, together, work


def ends(results):
    return pytest.approx([end for _, end in results])


def test_srpt_pauses_a_job_that_reports_more_work_left():
    d = dispatcher(1, "srpt")
    jobs = work(d, 10, quantum=1, reports=True), work(d, 2, at=2.5, quantum=1, reports=True)
    assert ends(run(together(*jobs))) == [12, 5]


def test_a_policy_that_does_not_preempt_ignores_checkpoints():
    d = dispatcher(1, "lcfs")
    assert ends(run(together(work(d, 10, quantum=1), work(d, 2, at=2.5)))) == [10, 12]


def test_a_turn_lasts_at_least_the_quantum():
    d = dispatcher(1, "preemptive-lcfs", quantum=4)
    assert ends(run(together(work(d, 10, quantum=1), work(d, 2, at=0.5)))) == [12, 6]


@pytest.mark.parametrize("policy", ["srpt", "psjf", "rs", "smart-2d"])
def test_a_job_that_outlives_its_prediction_loses_its_rank(policy):
    d = dispatcher(1, policy)

    async def main():
        for _ in range(10):
            await work(d, 1, key="quick")
            await work(d, 5, key="medium")
        liar, honest = work(d, 100, key="quick", quantum=1), work(d, 5, at=0.5, key="medium")
        return (await together(liar, honest))[1][0] - 60

    assert 2 < run(main()) < 8


def test_progress_replaces_the_prediction():
    d = dispatcher(1, "srpt")

    async def reporting(progress):
        async with d.slot(key="report") as job:
            await asyncio.sleep(1)
            await job.checkpoint(progress)
            return now()

    async def main(progress):
        await work(d, 3, key="other")
        began = now()
        return (await together(reporting(progress), work(d, 3, key="other")))[0] - began

    assert run(main(0.9)) == 1
    assert run(main(0.1)) == 4
    assert "progress should be from 0 to 1" in str(run(together(reporting(50)))[0])


def test_a_job_cancelled_while_paused_ends_once():
    d = dispatcher(1, "preemptive-lcfs")
    results = run(together(asyncio.wait_for(work(d, 9, quantum=1), 3), work(d, 5, at=0.5)))
    assert results[1] == (1, 6)
    assert outcomes(d) == {"cancelled": 1, "ok": 1}
    assert (d.stats().running, d.stats().waiting) == (0, 0)


def test_jobs_that_never_pause_bring_one_notice(caplog):
    d = dispatcher(1, "srpt")
    run(together(*(work(d, 1) for _ in range(60))))
    assert [record.message for record in caplog.records] == [
        "srpt is preemptive, but these jobs cannot be paused, "
        "so the order is shortest predicted job first (sjf)"
    ]


def heavy_tailed(jobs, seed=0):
    rng = np.random.default_rng(seed)
    service = np.minimum(0.2 * (1 + rng.pareto(1.2, jobs)), 60)
    return Trace(np.cumsum(rng.exponential(service.mean() / 0.85, jobs)), service)


def test_auto_turns_to_age_when_jobs_pause_and_sizes_are_heavy_tailed():
    trace, d = heavy_tailed(2500), dispatcher(1)
    auto = serve(d, trace, quantum=0.1)[1] - trace.arrival
    fcfs = serve(dispatcher(1, "fcfs"), trace)[1] - trace.arrival
    assert d.stats().plan.policy != "ltfs"
    assert d.stats().decisions[-1].tail_index < 2
    assert auto.mean() < 0.5 * fcfs.mean()


def test_auto_does_not_preempt_when_sizes_are_alike():
    rng = np.random.default_rng(0)
    trace = Trace(np.cumsum(rng.exponential(1 / 0.85, 1500)), rng.uniform(0.8, 1.2, 1500))
    started, ended = serve(dispatcher(1), trace, quantum=0.1)
    assert ended - started == pytest.approx(trace.service)


def test_ml_prio_learns_its_levels():
    trace, d = heavy_tailed(2000), dispatcher(1, "ml-prio")
    first = d.stats().plan
    learned = serve(d, trace, quantum=0.1)[1] - trace.arrival
    ps = serve(dispatcher(1, "ps"), trace, quantum=0.1)[1] - trace.arrival
    assert (d.stats().plan.policy, d.stats().plan.levels != first.levels) == ("ml-prio", True)
    assert learned.mean() < ps.mean()


@pytest.mark.parametrize("policy", ["las", "ml-prio", "ml-dps", "ps"])
def test_flows_protect_light_users_though_no_job_pauses(policy):
    def light_waits(policy):
        d = dispatcher(2, policy)
        heavy = [work(d, 1, flow="heavy") for _ in range(200)]
        light = [work(d, 1, at=5.1 + 7 * user, flow=f"user {user}") for user in range(10)]
        results = run(together(*light, *heavy))[:10]
        return [start - (5.1 + 7 * user) for user, (start, _) in enumerate(results)]

    assert max(light_waits(policy)) < 2 < 30 < min(light_waits("fcfs"))


def test_flow_state_is_bounded_and_ages_out(monkeypatch):
    monkeypatch.setattr(accounts, "MAX_FLOWS", 50)
    d = dispatcher(1, "las")
    flows = d.engine.scheduler.shares.room.queue._flows

    async def main():
        await together(*(work(d, 0.01, flow=str(user)) for user in range(500)))
        crowded = len(flows)
        await asyncio.sleep(3600)
        for user in range(60):
            await work(d, 1000, flow=f"later {user}")
        return crowded, len(flows)

    crowded, later = run(main())
    assert crowded == 50 and later <= 2


@pytest.mark.parametrize(
    ("policy", "expected"), [("fcfs", [10, 12]), ("srpt", [12, 3]), ("ps", [12, 5])]
)
def test_the_link_keeps_its_rate_and_its_order(policy, expected):
    link = link_of(load_config(slots=1, link={"rate": 100_000, "chunk": 1000, "policy": policy}))

    async def send(length, at):
        await asyncio.sleep(at)
        transfer = link.open(length)
        for _ in range(length // 1000):
            await link.turn(transfer, 1000)
        return now()

    finished = run(together(send(1_000_000, 0), send(200_000, 1)))
    assert finished == pytest.approx(expected, abs=0.05)
