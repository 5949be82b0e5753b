"""Random events under random settings, with the books checked against a plain count each time."""

import random
from collections import Counter

import pytest

from sojourn.config import load_config
from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine
from sojourn.errors import Overloaded
from sojourn.runtime import shares
from sojourn.runtime.accounts import Kind
from sojourn.runtime.job import Job

ROUTES = {"/a": 0.02, "/b": 0.1, "/c": 0.5, "/slow": 0.05}


def settings(rng):
    def caps():
        return {
            "max_slots": rng.choice([None, None, 2, "50%"]),
            "max_queue": rng.choice([None, None, 0, 6]),
        }

    if rng.random() < 0.25:
        return {"max_queue": rng.choice([5, 60, 10_000])}
    return {
        "max_queue": rng.choice([5, 60, 10_000]),
        "isolate": (isolate := rng.random() < 0.8),
        "target": {"within": rng.choice([None, 1.0])},
        "classes": {
            "one": {"match": "/a", "slope": rng.choice([1, 3]), **caps()},
            "two": {"match": "/b", "reserve": rng.choice([None, 1, "25%"]), **caps()},
        },
        "flows": {"weights": {"t1": 3} if isolate and rng.random() < 0.3 else {}, **caps()},
    }


def check(engine, live, strict):
    scheduler, config = engine.scheduler, engine.config
    running = [job for job in live if job.state == "running"]
    waiting = [job for job in live if job.state == "waiting"]
    assert set(scheduler.running) == set(running)
    assert set(scheduler.waiting_jobs()) == set(waiting)
    rooms = scheduler.shares.rooms()
    assert Counter(job for room in rooms for job in room) == Counter(waiting)
    assert scheduler.shares.backlog == pytest.approx(sum(j.predicted for j in waiting), abs=1e-6)
    for account in {each for job in live for each in job.groups}:
        assert account.running == sum(account in job.groups for job in running)
        assert account.backlog == pytest.approx(sum(j.predicted for j in account.jobs), abs=1e-6)
        assert set(account.jobs) == {job for job in waiting if account in job.groups}

    def most(cap):
        return len(live) + 1 if cap is None else cap.of(scheduler.slots)

    by_class, by_flow = Counter(j.cls for j in running), Counter(j.flow for j in running if j.flow)
    caps = [most(None), *(most(each.max_slots) for each in config.classes.values())]
    flow_cap = most(config.flows.max_slots)
    if strict:
        assert len(running) <= scheduler.slots and max(by_flow.values(), default=0) <= flow_cap
        assert all(count <= caps[cls] for cls, count in by_class.items())
    if len(running) < scheduler.slots:  # a slot idles only for a cap or the reserve
        for job in waiting:
            long = any(each.kind is Kind.LONG for each in job.groups)
            assert long or by_class[job.cls] >= caps[job.cls] or by_flow[job.flow] >= flow_cap


def play(seed, steps=900):
    rng = random.Random(seed)
    policy = rng.choice(["auto", "auto", "auto", "fcfs", "las", "priority", "srpt"])
    slots = rng.choice([4, 8])
    first, flows = settings(rng), rng.random() < 0.7
    engine = Engine(load_config(slots=slots, policy=policy, **first), InlineSolver())
    engine.controller.due = float("inf")
    live, now, strict, admitted = {}, 0.0, True, 0
    for step in range(steps):
        now += rng.expovariate(slots * (20 if step // 150 % 2 else 3))
        key = rng.choice([*ROUTES, *ROUTES, f"/new{rng.random()}"])
        flow = rng.choice([None, "t0", "t0", "t1", f"u{rng.randrange(99)}"])
        job = Job(key, flow=flow if flows else None)
        live[job] = ROUTES.get(key, 0.1) * (100 if key == "/slow" and step > 300 else 1)
        admitted += 1
        try:
            engine.admit(job, now)
        except Overloaded as error:
            assert job.outcome == error.reason
        for job, work in list(live.items()):
            if job.state == "running" and job.attained + now - job.resumed >= work:
                engine.finish(job, now)
            elif job.state == "running" and rng.random() < 0.02:
                engine.scheduler.checkpoint(job, now)
            elif job.state == "waiting" and now - job.arrival > 2:
                engine.finish(job, now, "cancelled")
        live = {job: work for job, work in live.items() if job.state != "ended"}
        if rng.random() < 0.002:
            strict = False  # running jobs are not stopped for a lower limit
            slots = rng.choice([4, 8])
            if (later := settings(rng)).keys() == first.keys():
                engine.reconfigure(load_config(slots=slots, policy=policy, **later), now)
        elif rng.random() < 0.001:
            strict = False
            engine.set_dry_run(True, now)
            assert not engine.scheduler.waiting
            engine.set_dry_run(False, now)
        if step % 3 == 0:
            check(engine, live, strict)
    while engine.scheduler.running:
        engine.finish(next(iter(engine.scheduler.running)), now := now + 0.01)
    assert engine.scheduler.idle and len(engine.scheduler.shares.rooms()) == 1
    totals = engine.stats(now).totals.values()
    assert sum(sum(each.outcomes.values()) for each in totals) == admitted


@pytest.mark.parametrize("seed", range(12))
def test_every_job_ends_once_caps_hold_and_no_slot_idles_without_cause(seed, monkeypatch, caplog):
    monkeypatch.setattr(shares, "_BATCH", 3 if seed % 2 else 256)
    play(seed)
    assert not [record for record in caplog.records if record.exc_info]
