"""Shares metrics between a server's worker processes, through a directory.

prometheus_client's own multi-process mode cannot do this: it has no place for values that are
computed when scraped, and it keeps the files of every worker that has ever lived.

    worker-ID.json   a worker's samples, replaced about once a second
    worker-ID.lock   locked while that worker lives; the kernel unlocks it however it dies
    past.json        the counts of all dead workers, added up
    lock             held to join, and to read or add to the past

A scrape reads files alone, its own worker's too, and no count in a file falls. So none falls from
one scrape to the next, whichever workers answer them.
"""

import atexit
import contextlib
import fcntl
import json
import logging
import os
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path

from prometheus_client.metrics_core import Metric

from sojourn.adapters.merging import Report, add, merge, report_of
from sojourn.errors import ConfigError

__all__ = ["Workers"]

log = logging.getLogger("sojourn")

_FOLDER = "sojourn-v1"  # the version of the format, so that another release keeps apart
_INTERVAL = 1.0
_SHARE_OF_TIME = 0.01  # with very many classes, a worker writes less often than that


class Workers:
    """This process's part in the directory. `own` gives its metrics."""

    def __init__(self, directory: str | os.PathLike[str], own: Callable[[], list[Metric]]) -> None:
        self._folder = Path(directory, _FOLDER).absolute()
        self._own = own
        try:
            with self._exclusive():
                pass
        except OSError as error:
            raise ConfigError(f"cannot keep metrics in {directory}: {error.strerror}") from None
        self._alive: int | None = None
        self._reset()
        _everyone.add(self)

    def _reset(self) -> None:
        """Be no worker. A fork must not hold its parent's lock, or the parent would seem alive."""
        if self._alive is not None:
            os.close(self._alive)
        self.joined = False
        self._alive = None
        self._name = f"worker-{uuid.uuid4().hex}"
        self._writing = threading.RLock()
        self._failing = False

    def join(self) -> None:
        """Start publishing. It does not block."""
        self.joined = True
        threading.Thread(target=self._keep_publishing, name="sojourn-metrics", daemon=True).start()

    def publish(self) -> None:
        """Write this worker's samples. A failure is logged, as serving matters more."""
        if not self.joined:
            return
        try:
            self._publish()
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("could not write metrics to %s: %s", self._folder, error.strerror)
            self._failing = True

    def collect(self) -> list[Metric]:
        """The metrics of all workers. If it cannot have them it raises, and the scrape fails."""
        families = self._publish() if self.joined else self._own()
        with self._exclusive():
            live, past = self._survey(families)
        return list(merge(families, live, past))

    def _keep_publishing(self) -> None:
        while True:
            began = time.thread_time()
            self.publish()
            time.sleep(max(_INTERVAL, (time.thread_time() - began) / _SHARE_OF_TIME))

    def _publish(self) -> list[Metric]:
        with self._writing:  # so that older counts never replace newer ones
            families = self._own()
            lock = self._folder / f"{self._name}.lock"
            if self._alive is None or not lock.exists():  # a cleaner of /tmp may have been
                with self._exclusive():
                    self._survey(families)  # bounds the directory even if nothing scrapes it
                    if self._alive is not None:
                        os.close(self._alive)
                        self._alive = None
                    self._alive = os.open(lock, os.O_CREAT | os.O_RDWR, 0o600)
                    fcntl.flock(self._alive, fcntl.LOCK_EX)
            _write(lock.with_suffix(".json"), report_of(families), [])
        return families

    def _survey(self, families: list[Metric]) -> tuple[list[Report], Report]:
        """Read the live workers, and move the counts of dead ones to the past."""
        archive = self._folder / "past.json"
        past, counted = _read(archive)
        live, dead = [], []
        for lock in sorted(self._folder.glob("worker-*.lock")):
            if _is_held(lock):
                live.append(_read(lock.with_suffix(".json"))[0])
            else:
                dead.append(lock)
        if dead:
            # The past names whom it has just counted, in case we die before their files are gone.
            new = [_read(lock.with_suffix(".json"))[0] for lock in dead if lock.stem not in counted]
            counts = (family.name for family in families if family.type != "gauge")
            past = {name: add(each.get(name, {}) for each in (past, *new)) for name in counts}
            _write(archive, past, [lock.stem for lock in dead])
            for lock in dead:
                for suffix in (".json", ".new", ".lock"):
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


def _is_held(path: Path) -> bool:
    with path.open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        fcntl.flock(lock, fcntl.LOCK_UN)
    return False


def _write(path: Path, report: Report, counted: list[str]) -> None:
    rows = {
        family: [(name, dict(labels), value) for (name, labels), value in samples.items()]
        for family, samples in report.items()
    }
    new = path.with_suffix(".new")
    new.write_text(json.dumps({"counted": counted, "families": rows}), "ascii")
    new.replace(path)


def _read(path: Path) -> tuple[Report, list[str]]:
    try:
        data = json.loads(path.read_bytes())
        report = {
            family: {(name, tuple(labels.items())): float(value) for name, labels, value in rows}
            for family, rows in data["families"].items()
        }
        return report, list(data["counted"])
    except FileNotFoundError:
        pass
    except (ValueError, LookupError, TypeError, AttributeError):  # as after a loss of power
        kept = path.replace(path.with_name("damaged"))
        log.warning("%s is damaged, so its counts are left out; it is kept as %s", path, kept)
    return {}, []


_everyone: weakref.WeakSet[Workers] = weakref.WeakSet()


def _after_fork() -> None:
    for workers in _everyone:
        workers._reset()


def _at_exit() -> None:
    for workers in list(_everyone):
        workers.publish()


os.register_at_fork(after_in_child=_after_fork)
atexit.register(_at_exit)
