"""The solver's process. It answers its parent on standard input, and ends when that closes.

Given a listening socket, it also answers its parent's siblings, one question a connection.
"""

import contextlib
import os
import pickle
import signal
import socket
import sys
import threading
import traceback
from dataclasses import replace
from typing import IO

from sojourn.controllers import sharing
from sojourn.controllers.child import SOLVE_TIMEOUT
from sojourn.controllers.decision import Decision
from sojourn.controllers.objective import Target
from sojourn.controllers.search import solve
from sojourn.estimators.snapshot import Snapshot
from sojourn.simulation.jit import interpreted
from sojourn.simulation.window import RUN_TO_END

_SMALL_WINDOW = 512
"""Finished jobs. With more, plain Python would take longer than numba takes to load."""


class _Worker:
    def __init__(self) -> None:
        self._compiling = self._compiled = False

    def answer(self, questions: IO[bytes], answers: IO[bytes]) -> None:
        """Read one snapshot, and write a decision or a traceback."""
        snapshot, target = pickle.load(questions)
        if hasattr(signal, "alarm"):
            # A parent that is killed may leave its end of the pipe open in a fork.
            signal.alarm(SOLVE_TIMEOUT)
        small = None if self._compiled else _small_enough(snapshot)
        with interpreted() if small else contextlib.nullcontext():
            pickle.dump(_attempt(small or snapshot, target), answers)
        answers.flush()
        if not small:
            self._compiled = True
        elif not self._compiling:
            self._compiling = True
            threading.Thread(target=self._compile, args=(snapshot, target), daemon=True).start()

    def serve_siblings(self, listener: socket.socket) -> None:
        while True:
            with contextlib.suppress(Exception), listener.accept()[0] as connection:
                if sharing.is_ours(connection):
                    connection.settimeout(SOLVE_TIMEOUT / 10)  # a stopped one would block all
                    with connection.makefile("rb") as questions, connection.makefile("wb") as out:
                        self.answer(questions, out)

    def _compile(self, snapshot: Snapshot, target: Target) -> None:
        """Solving once loads just the kernels that this service needs."""
        _attempt(snapshot, target)
        self._compiled = True


def _small_enough(snapshot: Snapshot) -> Snapshot | None:
    """What to answer from in plain Python while numba loads, or None to wait for it.

    A first plan is made from the latest jobs. A later one can wait, as a good plan is serving.
    """
    if len(snapshot.finished) <= _SMALL_WINDOW:
        return snapshot
    plan = snapshot.plan
    if plan.policy not in RUN_TO_END or plan.offsets or plan.patience or len(set(plan.slopes)) > 1:
        return None
    finished, unserved = snapshot.finished[-_SMALL_WINDOW:], snapshot.unserved
    unserved = unserved[unserved["ended"] >= finished["ended"][0]]
    return replace(snapshot, finished=finished, unserved=unserved)


def _attempt(snapshot: Snapshot, target: Target) -> Decision | str:
    try:
        return solve(snapshot, target)
    except Exception:
        return traceback.format_exc(limit=-3)


def main(listener: int | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which drains
    if hasattr(os, "nice"):
        os.nice(5)  # requests come first
    # numba would load SciPy's linear algebra, which no kernel uses.
    sys.modules["scipy"] = None  # type: ignore[assignment]
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed can corrupt an answer
    worker = _Worker()
    if listener is not None:
        siblings = socket.socket(fileno=listener)
        siblings.setblocking(True)
        threading.Thread(target=worker.serve_siblings, args=(siblings,), daemon=True).start()
    with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            worker.answer(sys.stdin.buffer, answers)
    os._exit(0)  # another thread may be inside the compiler
