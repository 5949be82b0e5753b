"""The thread that carries a process's questions to a solver.

The first worker of a server to need a solver starts one as its child, and the others ask that one.
It ends when its parent stops asking, and then the next worker to need one starts another.
"""

import contextlib
import os
import pickle
import queue
import threading
import time
from concurrent.futures import Future

from sojourn.controllers import sharing
from sojourn.controllers.child import SOLVE_TIMEOUT, Child
from sojourn.controllers.decision import Decision
from sojourn.controllers.objective import Target
from sojourn.estimators.snapshot import Snapshot

IDLE = 60.0
"""Seconds with no question after which the child is ended. Sooner would free its memory earlier,
and spend a second of CPU on starting it more often."""
# Workers that start together race for the address. One that loses this often solves alone.
_ATTEMPTS, _PAUSE = 4, 0.05

_Request = tuple[Snapshot, Target, Future[Decision]]


class Relay:
    """Passes questions on one at a time, and starts another child if its own dies."""

    def __init__(self) -> None:
        self._requests: queue.SimpleQueue[_Request | None] = queue.SimpleQueue()
        self._child: Child | None = None
        self._owner = os.getpid()
        self._stopped = False
        threading.Thread(target=self._run, name="sojourn-solver", daemon=True).start()

    def submit(self, snapshot: Snapshot, target: Target) -> Future[Decision]:
        answer: Future[Decision] = Future()
        self._requests.put((snapshot, target, answer))
        return answer

    def stop(self) -> None:
        if self._owner == os.getpid():  # a fork inherits this object, but not the child
            self._stopped = True
            self._requests.put(None)
            if child := self._child:
                child.kill()

    def _run(self) -> None:
        while (request := self._next()) and not self._stopped:
            snapshot, target, answer = request
            try:
                reply = self._ask(pickle.dumps((snapshot, target)))
            except Exception as error:
                self._end_child()
                answer.set_exception(error)
                continue
            if isinstance(reply, str):
                answer.set_exception(RuntimeError(reply))
            else:
                answer.set_result(reply)
        self._end_child()

    def _next(self) -> _Request | None:
        try:
            return self._requests.get(timeout=IDLE)
        except queue.Empty:
            self._end_child()
            return self._requests.get()

    def _ask(self, question: bytes) -> Decision | str:
        address = sharing.address()
        for _ in range(_ATTEMPTS):
            if self._child is not None or address is None:
                break
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                return _ask_sibling(address, question)
            if self._stopped:
                return "the dispatcher has closed"
            try:
                with sharing.listen(address) as listener:
                    self._child = Child(listener)
            except OSError:
                time.sleep(_PAUSE)
        self._child = self._child or Child()
        return self._child.ask(question)

    def _end_child(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.close()


def _ask_sibling(address: str, question: bytes) -> Decision | str:
    with (
        sharing.connect(address, SOLVE_TIMEOUT) as connection,
        connection.makefile("rb") as answers,
    ):
        connection.sendall(question)
        answer: Decision | str = pickle.load(answers)
        return answer
