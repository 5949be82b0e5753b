"""Where solving happens: in a child process for live traffic, on the spot for replay.

A thread would not do. Importing numba and compiling are seconds of Python that hold the GIL, and
every request would queue for it.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import weakref
from concurrent.futures import Future
from typing import IO, Protocol, cast

from sojourn.controllers.decision import Decision
from sojourn.controllers.objective import Target
from sojourn.controllers.search import solve, without_replay
from sojourn.estimators.snapshot import Snapshot

_Request = tuple[Snapshot, Target, Future[Decision]]
_PATIENCE = 300.0
"""Seconds after which a child that has not answered is ended."""


class Solver(Protocol):
    def submit(self, snapshot: Snapshot, target: Target) -> Future[Decision]: ...
    def close(self) -> None: ...


class InlineSolver:
    """Answers before it returns, which makes a replay repeatable."""

    def submit(self, snapshot: Snapshot, target: Target) -> Future[Decision]:
        return _answered(without_replay(snapshot, target) or solve(snapshot, target))

    def close(self) -> None:
        pass


class ProcessSolver:
    """Starts the child when a replay is first needed. All dispatchers of a process share it."""

    def __init__(self) -> None:
        self._child: _Child | None = None

    def submit(self, snapshot: Snapshot, target: Target) -> Future[Decision]:
        if decision := without_replay(snapshot, target):
            return _answered(decision)
        if self._child is None or self._child.owner != os.getpid():
            self._child = _Child.shared()
        answer: Future[Decision] = Future()
        self._child.requests.put((snapshot, target, answer))
        return answer

    def close(self) -> None:
        self._child = None


def _answered(decision: Decision) -> Future[Decision]:
    answer: Future[Decision] = Future()
    answer.set_result(decision)
    return answer


class _Child:
    """A handle on the child and the thread that talks to it. Both end with the last handle."""

    def __init__(self) -> None:
        self.owner = os.getpid()
        self.requests: queue.SimpleQueue[_Request | None] = queue.SimpleQueue()
        relay = _Relay(self.requests)
        threading.Thread(target=relay.run, name="sojourn-solver", daemon=True).start()
        weakref.finalize(self, relay.stop)

    @classmethod
    def shared(cls) -> "_Child":
        child = _children.get(os.getpid())
        if child is None:
            child = _children[os.getpid()] = cls()
        return child


_children: weakref.WeakValueDictionary[int, _Child] = weakref.WeakValueDictionary()


class _Relay:
    """Passes requests to the child one at a time, and starts another if it dies."""

    def __init__(self, requests: "queue.SimpleQueue[_Request | None]") -> None:
        self._requests = requests
        self._process: subprocess.Popen[bytes] | None = None
        self._owner = os.getpid()
        self._stopped = False

    def run(self) -> None:
        while (request := self._requests.get()) and not self._stopped:
            snapshot, target, answer = request
            try:
                answer.set_result(self._ask(snapshot, target))
            except Exception as error:
                self._reap()
                answer.set_exception(error)
        self._reap()

    def stop(self) -> None:
        if self._owner == os.getpid():  # a fork inherits the finalizer, but not the child
            self._stopped = True
            self._requests.put(None)
            if process := self._process:
                process.kill()

    def _ask(self, snapshot: Snapshot, target: Target) -> Decision:
        process = self._process = self._process or _spawn()
        watchdog = threading.Timer(_PATIENCE, process.kill)
        watchdog.daemon = True
        watchdog.start()
        try:
            questions = cast(IO[bytes], process.stdin)
            pickle.dump((snapshot, target), questions)
            questions.flush()
            answer: Decision | str = pickle.load(cast(IO[bytes], process.stdout))
        except (EOFError, BrokenPipeError):
            raise RuntimeError(f"its process ended with status {process.wait()}") from None
        finally:
            watchdog.cancel()
        if isinstance(answer, str):
            raise RuntimeError(answer)
        return answer

    def _reap(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            with contextlib.suppress(BrokenPipeError), process:  # closes its pipes and waits
                pass


def _spawn() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [_python(), "-P", "-m", "sojourn.controllers.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
    )


def _python() -> str:
    """This interpreter. In a server that embeds Python, `sys.executable` is the server."""
    if os.path.basename(sys.executable).lower().startswith("python"):
        return sys.executable
    return os.path.join(sys.prefix, "bin", f"python3.{sys.version_info.minor}")
