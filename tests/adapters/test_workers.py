"""Metrics under several worker processes."""

import os
import shutil
import signal
import statistics
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import pytest
from prometheus_client import CollectorRegistry, generate_latest

from sojourn import BlockingDispatcher
from sojourn.adapters.merging import merge, report_of
from sojourn.adapters.metrics import families
from sojourn.adapters.prometheus import Page, register
from sojourn.config import load_config
from sojourn.controllers.decision import Decision
from sojourn.controllers.objective import Summary
from sojourn.controllers.solver import InlineSolver
from sojourn.engine import Engine
from sojourn.runtime.job import Job
from tests.adapters.harness import Server, gunicorn, parse, total, uvicorn
from tests.waiting import until

FLASK = "adapters.apps.on_wsgi:flask()"


class Scraper:
    """Checks at every scrape that no count has fallen."""

    def __init__(self, server):
        self._server, self._last = server, {}

    def __call__(self, name):
        samples = parse(self._server.get("/metrics"))
        for series, value in self._last.items():
            if series[0].startswith("sojourn") and series[0].endswith(
                ("_total", "_count", "_bucket")
            ):
                assert samples[series] >= value, series
        self._last = samples
        return total(samples, name)


@pytest.mark.parametrize(
    ("command", "slots"),
    [
        (gunicorn(FLASK, "--workers=2", "--preload"), 1),
        (uvicorn("adapters.apps.on_link:app", "--workers=2"), 8),
        (gunicorn("adapters.apps.registered:app", "--workers=2", "--preload"), 3),
    ],
    ids=["gunicorn", "uvicorn", "registered before the fork"],
)
def test_any_worker_gives_the_whole_and_a_death_loses_nothing(command, slots, tmp_path):
    with Server(command, METRICS_DIR=str(tmp_path)) as server, ThreadPoolExecutor(4) as threads:
        scrape, answers = Scraper(server), []

        def reached(workers):
            answers.extend(threads.map(server.get, ["/pid"] * 8))
            return len(set(answers)) == workers

        for workers in (2, 3):
            until(lambda workers=workers: reached(workers))
            until(lambda: scrape("sojourn_jobs_total") == len(answers))
            assert {scrape("sojourn_wait_seconds_count") for _ in range(10)} == {len(answers)}
            assert scrape("sojourn_slots") == 2 * slots
            if workers == 2:
                victim = int(answers[0])
                os.kill(victim, signal.SIGKILL)
                until(lambda victim=victim: not exists(victim))
        assert len(list(tmp_path.glob("*/worker-*.lock"))) == 2


def exists(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


def test_workers_that_come_and_go_leave_their_counts_and_no_files(tmp_path):
    command = gunicorn(FLASK, "--preload", "--max-requests=1", "--worker-class=sync", "--threads=1")
    with Server(command, METRICS_DIR=str(tmp_path)) as server:
        assert len({server.get("/pid") for _ in range(4)}) == 4
        assert len(list(tmp_path.glob("*/worker-*.lock"))) <= 1
        assert Scraper(server)("sojourn_jobs_total") == 4


@pytest.fixture
def worker(tmp_path):
    dispatcher = BlockingDispatcher(1)
    dispatcher.submit(abs, 1)
    page = Page(dispatcher, tmp_path)
    page.join()
    page.flush()
    return lambda: total(parse(page.render()[1].decode()), "sojourn_jobs_total")


def leave_a_dead_worker(folder):
    (live,) = folder.glob("worker-*.json")
    shutil.copy(live, folder / "worker-dead.json")
    (folder / "worker-dead.lock").touch()


def test_a_crash_while_counting_a_dead_worker_does_not_count_it_twice(worker, tmp_path):
    for _ in range(2):  # the second time, as if its files had never been removed
        leave_a_dead_worker(tmp_path / "sojourn-v1")
        assert worker() == 2


@pytest.mark.parametrize("damage", [b"", b"[]", b'{"families": {"a": [[1]]}}', b"\xff\x00{"])
def test_a_damaged_file_is_reported_and_kept(worker, tmp_path, damage, caplog):
    (tmp_path / "sojourn-v1/past.json").write_bytes(damage)
    assert [worker(), worker()] == [1, 1]
    assert caplog.text.count("is damaged") == 1
    assert (tmp_path / "sojourn-v1/damaged").read_bytes() == damage


def test_a_worker_comes_back_after_the_directory_is_emptied(worker, tmp_path):
    (tmp_path / "sojourn-v1").rename(tmp_path / "gone")
    assert worker() == 1


def test_estimates_pool_as_if_one_worker_had_seen_every_job():
    sizes = [[1.0, 2.0, 6.0], [10.0, 30.0]]
    reports = []
    for slots, own in zip((4, 6), sizes, strict=True):
        config = load_config(slots=slots, policy="fcfs", controller={"half_life": 1e9})
        engine = Engine(config, InlineSolver())
        jobs = [Job() for _ in own]
        for job in jobs:
            engine.admit(job, 0.0)
        for job, size in zip(jobs, own, strict=True):
            engine.finish(job, size)
        reports.append(families(replace(engine.stats(100.0), load=sum(own) / 100 / slots)))
    whole = merge(reports[0], [report_of(each) for each in reports], {})
    values = {sample.name: sample.value for family in whole for sample in family.samples}
    every = [size for own in sizes for size in own]
    expected = {
        "sojourn_slots": 10,
        "sojourn_load_ratio": sum(every) / 100 / 10,
        "sojourn_class_arrivals_per_second": 5 / 100,
        "sojourn_class_service_mean_seconds": statistics.mean(every),
        "sojourn_class_service_second_moment": statistics.mean(size**2 for size in every),
        "sojourn_class_sojourn_sd_seconds": statistics.pstdev(every),
        "sojourn_policy_info": 1,
        "sojourn_slope": 1,
    }
    assert {name: values[name] for name in expected} == pytest.approx(expected)


def test_the_late_share_and_patience_pool_by_traffic_over_the_workers_that_know_them():
    def worker(jobs, late, patience):
        engine = Engine(
            load_config(slots=jobs, policy="fcfs", controller={"half_life": 1e9}), InlineSolver()
        )
        for job in [Job() for _ in range(jobs)]:
            engine.admit(job, 0.0)
            engine.finish(job, 1.0)
        stats, summary = engine.stats(10.0), Summary(0, 0, 0, 0, late)
        decision = Decision(0, "kept", "", stats.plan, summary, summary)
        return families(replace(stats, decisions=(decision,), patience=patience, overdue=2))

    reports = [worker(1, 0.5, {"": 8.0}), worker(3, 0.1, {"": 4.0}), worker(9, None, {})]
    whole = merge(reports[0], list(map(report_of, reports)), {})
    values = {sample.name: sample.value for family in whole for sample in family.samples}
    names = ("replay_late_ratio", "patience_seconds", "queue_overdue", "work_seconds_total")
    assert [values[f"sojourn_{name}"] for name in names] == pytest.approx([0.2, 5, 6, 13])


def test_a_registry_for_each_scrape_counts_each_dispatcher_once(tmp_path):
    dispatchers = {"api": BlockingDispatcher(2), "../db": BlockingDispatcher(3)}
    dispatchers["api"].submit(abs, 1)
    threads = threading.active_count()
    for _ in range(5):
        registry = CollectorRegistry()
        for name, dispatcher in dispatchers.items():
            register(dispatcher, registry, name=name, directory=tmp_path)
        samples = parse(generate_latest(registry).decode())
        for name, slots, jobs in (("api", 2, 1), ("../db", 3, 0)):
            assert total(samples, "sojourn_slots", dispatcher=name) == slots
            assert total(samples, "sojourn_jobs_total", dispatcher=name) == jobs
    assert threading.active_count() <= threads + 2


FORKS = """
import os, sys
from prometheus_client import generate_latest
from sojourn import BlockingDispatcher
from sojourn.adapters.prometheus import register

dispatcher = BlockingDispatcher(2, "fcfs")
register(dispatcher, directory=sys.argv[1])
dispatcher.submit(abs, 1)
for jobs in (0, 10):
    if not (child := os.fork()):
        for _ in range(jobs):
            dispatcher.submit(abs, 1)
        sys.exit()
    os.waitpid(child, 0)
print(generate_latest().decode())
"""


def test_a_child_does_not_report_its_parent_s_jobs_again(tmp_path):
    page = subprocess.check_output([sys.executable, "-c", FORKS, tmp_path], text=True)
    assert total(parse(page), "sojourn_jobs_total") == 11
    assert total(parse(page), "sojourn_slots") == 2


UNDER_GEVENT = """
import os, sys
from sojourn import BlockingDispatcher
from sojourn.adapters.prometheus import register
import gevent.monkey
gevent.monkey.patch_all(ssl=False)  # after the imports, as with gunicorn --preload
import subprocess
register(BlockingDispatcher(1), directory=sys.argv[1])
request = gevent.spawn(os.write, 1, b"served ")
subprocess.run(["true"])
request.join()
"""


def test_a_subprocess_under_gevent_does_not_run_its_parents_requests(tmp_path):
    done = subprocess.run([sys.executable, "-c", UNDER_GEVENT, tmp_path], capture_output=True)
    assert (done.stdout, done.stderr) == (b"served ", b"")


def test_uwsgis_master_starts_no_thread_and_its_workers_join_after_the_fork(monkeypatch, tmp_path):
    threads, hooks = [], []
    monkeypatch.setattr("_thread.start_new_thread", lambda *call: threads.append(call))
    uwsgi = SimpleNamespace(worker_id=lambda: 0, post_fork_hook=lambda: hooks.append("the app's"))
    monkeypatch.setitem(sys.modules, "uwsgi", uwsgi)
    register(BlockingDispatcher(3), registry := CollectorRegistry(), directory=tmp_path)
    assert threads == []
    uwsgi.worker_id = lambda: 1
    uwsgi.post_fork_hook()
    assert (len(threads), hooks) == (1, ["the app's"])
    assert total(parse(generate_latest(registry).decode()), "sojourn_slots") == 3
