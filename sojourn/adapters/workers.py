"""Shares metrics between a server's worker processes, through a directory.

prometheus_client's own multi-process mode cannot do this: it has no place for values that are
computed when scraped, and it keeps the files of every worker that has ever lived.

    worker-ID.json   a worker's samples and status, replaced about once a second
    worker-ID.lock   locked while that worker lives; the kernel unlocks it however it dies
    past.json        the counts of all dead workers, added up
    lock             held to join, and to read or add to the past
    named-HASH/      the same again, for each dispatcher that has a name

A scrape reads files alone, its own worker's too, and no count in a file falls. So none falls from
one scrape to the next, whichever workers answer them.

A process that forks before it has had a job is taken for a server's master: it stands by, and its
children are workers. Any other child stands by. One that stands by is a worker from its first job.
"""

import _thread
import contextlib
import fcntl
import hashlib
import json
import logging
import multiprocessing
import os
import time
import uuid
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from prometheus_client.metrics_core import Metric

from sojourn.adapters.merging import Report, Samples, add, merge, report_of, totals
from sojourn.adapters.metrics import Source, families, read
from sojourn.errors import ConfigError
from sojourn.status.facts import VERSION, Facts
from sojourn.status.pooling import pooled
from sojourn.system import forks
from sojourn.system.drafts import discard_drafts, replacing

__all__ = ["Workers"]

log = logging.getLogger("sojourn")

_FOLDER = "sojourn-v1"  # the version of the format, so that another release keeps apart
_INTERVAL = 1.0
_SHARE_OF_TIME = 0.01  # with very many classes, a worker writes less often than that

_Role = Literal["outside", "standby", "worker"]


class _File(NamedTuple):
    report: Report
    counted: list[str]
    status: Facts | None
    """None if its worker's release writes none, or another version. Its samples still count."""


class Workers(forks.Watcher):
    """One dispatcher's part in the directory."""

    def __init__(self, source: Source, folder: Path) -> None:
        self._source, self._folder = source, folder
        with self._exclusive():
            pass
        self._alive: int | None = None
        self._role: _Role = "outside"
        self._pid = os.getpid()
        self._is_master = False
        self._at_fork: Samples = {}
        """The jobs of the process that forked, which a child may have a copy of."""
        self._become("outside")
        forks.watch(self)

    @staticmethod
    def of(source: Source, directory: str | os.PathLike[str], name: str | None) -> "Workers":
        """The same one each time, or a registry made for each scrape would count it again.

        Raises ConfigError if the directory cannot be used.
        """
        folder = Path(directory, _FOLDER).absolute()
        if name is not None:
            folder /= f"named-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
        with forks.no_fork:
            if (workers := _everyone.get((id(source), folder))) is None:
                try:
                    workers = _everyone[id(source), folder] = Workers(source, folder)
                except OSError as error:
                    problem = f"cannot keep metrics in {directory}: {error.strerror}"
                    raise ConfigError(problem) from None
            return workers

    @property
    def joined(self) -> bool:
        return self._role == "worker"

    def join(self) -> None:
        """Count this process as a worker, and keep publishing. It does not block."""
        if uwsgi := forks.uwsgi_master():
            self._join_after_fork(uwsgi)
            return
        if self._pid != os.getpid():
            self._become("outside")
        before, self._role = self._role, "worker"
        if before == "outside":
            self._start()

    def publish(self) -> None:
        """Write this worker's samples. A failure is logged, as serving matters more."""
        if self._role == "outside":
            return
        try:
            self._publish()
            self._failing = False
        except Exception as error:  # or its thread would end, and its figures stand still for good
            if not self._failing:
                log.warning("could not write metrics to %s: %s", self._folder, error)
            self._failing = True

    def collect(self) -> tuple[list[Metric], Facts]:
        """The metrics and status of all workers. If it cannot have them it raises."""
        if self._pid != os.getpid():
            self.join()
        own, facts = self._publish()
        with self._exclusive():
            live, past = self._survey(own)
        whole = list(merge(own, [each.report for each in live], past))
        known = [each.status for each in live if each.status] or [facts]
        return whole, pooled(known, {**totals(report_of(whole)), "workers": len(live)})

    def before_fork(self) -> None:
        if self._role != "outside":
            self._at_fork = _jobs(report_of(families(self._source.stats())))
            self._is_master = not self._at_fork
            if self._is_master:
                self._become("standby")

    def before_exit(self) -> None:
        self.publish()

    def after_fork(self) -> None:
        of_a_master, self._is_master = self._is_master, False
        self._become("outside" if self._role == "outside" else "standby")
        if self._role == "standby":
            self._start(of_a_master)

    def _join_after_fork(self, uwsgi: Any) -> None:
        """If the app then sets a hook of its own, a worker joins at its first scrape."""
        earlier = getattr(uwsgi, "post_fork_hook", lambda: None)

        def hook() -> None:
            earlier()
            if uwsgi.worker_id():  # not a mule or a spooler
                self.join()

        uwsgi.post_fork_hook = hook

    def _become(self, role: _Role) -> None:
        """Start afresh. A fork must not hold its parent's lock, or the parent would seem alive."""
        if self._alive is not None:
            os.close(self._alive)
        self._role, self._alive, self._pid = role, None, os.getpid()
        self._name = f"worker-{uuid.uuid4().hex}"
        self._failing = False

    def _start(self, of_a_master: bool = False) -> None:
        # `Thread.start` waits for its thread. Under gevent, whose subprocesses are forks, that
        # would let the child run its parent's requests.
        _thread.start_new_thread(self._keep_publishing, (of_a_master,))

    def _keep_publishing(self, of_a_master: bool) -> None:
        if of_a_master:
            time.sleep(_INTERVAL)  # by when a pool's child, or a master in its turn, shows itself
            if multiprocessing.parent_process() is None and not self._is_master:
                self._role = "worker"
        while True:
            began = time.thread_time()
            self.publish()
            time.sleep(max(_INTERVAL, (time.thread_time() - began) / _SHARE_OF_TIME))

    def _publish(self) -> tuple[list[Metric], Facts]:
        # Older counts must not replace newer ones, nor a fork copy a dispatcher in mid-read.
        with forks.no_fork:
            own, facts = read(self._source)
            report = report_of(own)
            if self._role == "standby" and _jobs(report) not in ({}, self._at_fork):
                self._role = "worker"
            if self._role != "worker":
                return own, facts
            lock = self._folder / f"{self._name}.lock"
            if self._alive is None or not lock.exists():  # a cleaner of /tmp may have been
                with self._exclusive():
                    self._survey(own)  # bounds the directory even if nothing scrapes it
                    if self._alive is not None:
                        os.close(self._alive)
                        self._alive = None
                    self._alive = os.open(lock, os.O_CREAT | os.O_RDWR, 0o600)
                    fcntl.flock(self._alive, fcntl.LOCK_EX)
            _write(lock.with_suffix(".json"), report, [], facts)
        return own, facts

    def _survey(self, own: list[Metric]) -> tuple[list[_File], Report]:
        """Read the live workers, and move the counts of dead ones to the past."""
        archive = self._folder / "past.json"
        past, counted, _ = _read(archive)
        live, dead = [], []
        for lock in sorted(self._folder.glob("worker-*.lock")):
            if _is_held(lock):
                live.append(_read(lock.with_suffix(".json")))
            else:
                dead.append(lock)
        if dead:
            # The past names whom it has just counted, in case we die before their files are gone.
            new = [_read(lock.with_suffix(".json"))[0] for lock in dead if lock.stem not in counted]
            counts = (family.name for family in own if family.type != "gauge")
            past = {name: add(each.get(name, {}) for each in (past, *new)) for name in counts}
            _write(archive, past, [lock.stem for lock in dead])
            for lock in dead:
                discard_drafts(lock.with_suffix(".json"))
                for suffix in (".json", ".new", ".lock"):  # ".new" is a draft of version 0.1
                    lock.with_suffix(suffix).unlink(missing_ok=True)
        return live, past

    @contextlib.contextmanager
    def _exclusive(self) -> Iterator[None]:
        self._folder.mkdir(parents=True, exist_ok=True)
        with (self._folder / "lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                yield
            finally:
                fcntl.flock(lock, fcntl.LOCK_UN)  # closing is not enough after a fork


def _jobs(report: Report) -> Samples:
    """Empty until a job has ended, and different after each."""
    counts = add(report[f"sojourn_{name}"] for name in ("jobs", "refusals", "work_seconds"))
    return {series: value for series, value in counts.items() if value}


def _is_held(path: Path) -> bool:
    with path.open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        fcntl.flock(lock, fcntl.LOCK_UN)
    return False


def _write(path: Path, report: Report, counted: list[str], status: Facts | None = None) -> None:
    rows = {
        family: [(name, dict(labels), value) for (name, labels), value in samples.items()]
        for family, samples in report.items()
    }
    with replacing(path, durable=False) as file:
        file.write(json.dumps({"counted": counted, "families": rows, "status": status}))


def _read(path: Path) -> _File:
    try:
        data = json.loads(path.read_bytes())
        report = {
            family: {(name, tuple(labels.items())): float(value) for name, labels, value in rows}
            for family, rows in data["families"].items()
        }
        status = data.get("status") or {"version": None}
        return _File(
            report, list(data["counted"]), status if status["version"] == VERSION else None
        )
    except FileNotFoundError:
        pass
    except (ValueError, LookupError, TypeError, AttributeError):  # as after a loss of power
        kept = path.replace(path.with_name("damaged"))
        log.warning("%s is damaged, so its counts are left out; it is kept as %s", path, kept)
    return _File({}, [], None)


_everyone: weakref.WeakValueDictionary[tuple[int, Path], Workers] = weakref.WeakValueDictionary()
