"""Jobs keep their order of arrival through a pause and through a change of discipline."""

import random

import pytest

from sojourn.runtime import room
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan


def jobs_of(count):
    jobs = [Job() for _ in range(count)]
    for seq, job in enumerate(jobs):
        job.arrival, job.seq, job.predicted = float(seq), seq, 1.0 + seq % 2
    return jobs


@pytest.mark.parametrize("policy", ["preemptive-ltfs", "preemptive-priority", "las"])
@pytest.mark.parametrize("seed", range(3))
def test_paused_jobs_return_to_their_places_in_whatever_order_they_pause(policy, seed):
    queue, jobs = room.WaitingRoom(Plan(policy)), jobs_of(12)
    paused, new = jobs[: 8 + 2 * seed], jobs[8 + 2 * seed :]
    random.Random(seed).shuffle(paused)
    for job in new + paused:
        job.pauses = int(job in paused)
        queue.push(job)
    assert [queue.pop(99.0) for _ in jobs] == jobs


def test_jobs_that_move_a_batch_at_a_time_stay_oldest_first(monkeypatch):
    monkeypatch.setattr(room, "_BATCH", 2)
    queue, jobs = room.WaitingRoom(Plan("fcfs")), jobs_of(20)
    for job in jobs:
        if job.seq in (12, 14):
            queue.replan(Plan("ltfs" if job.seq == 12 else "fcfs"))
        queue.push(job)
    assert list(queue) == jobs == [queue.pop(99.0) for _ in jobs]


@pytest.mark.parametrize(("policy", "first"), [("impolite", 0), ("delta", 1), ("two-level", 0)])
def test_a_new_plan_of_the_same_discipline_takes_hold(policy, first):
    queue, jobs = room.WaitingRoom(Plan(policy, parameter=0.5)), jobs_of(20)
    queue.replan(Plan(policy, parameter=first))
    for job in jobs:
        queue.push(job)
    assert [queue.pop(99.0) for _ in jobs] == jobs


def test_jobs_whose_rank_fails_go_last_and_it_is_logged_once(caplog):
    def rank(remaining, size):
        return 1 / (size - 1) if size < 2.5 else float("nan")

    queue, jobs = room.WaitingRoom(Plan("smart", rank=rank)), jobs_of(5)
    jobs[1].predicted = 3.0
    for job in jobs:
        queue.push(job)
    assert [queue.pop(9.0).seq for _ in jobs] == [3, 0, 1, 2, 4] and len(caplog.records) == 1


def test_a_ranked_queue_lets_go_of_the_ranks_of_jobs_that_left():
    queue, (stays, *others) = room.WaitingRoom(Plan("srpt")), jobs_of(2000)
    queue.push(stays)
    for job in others:
        job.predicted = 1.0 + job.seq
        queue.push(job)
        queue.remove(job)
    assert len(queue.queue._heap) < 100 and queue.pop(0.0) is stays


def test_ltfs_keeps_its_order_as_the_slopes_in_use_grow_to_many():
    slopes = tuple(1.0 + index * 37 % 200 for index in range(200))
    queue = room.WaitingRoom(Plan("ltfs", (1.5,), (1.5, 1.0), slopes))
    waiting = []
    for job in jobs_of(200):
        job.cls = job.seq
        queue.push(job)
        waiting.append(job)
        if job.seq % 5 == 4:
            now = job.seq + 0.37
            best = max(waiting, key=lambda j: slopes[j.cls] * (1.5, 1)[j.seq % 2] * (now - j.seq))
            assert queue.pop(now) is best
            waiting.remove(best)
