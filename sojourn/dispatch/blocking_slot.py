"""A job as a context manager for threads."""

import threading
import time
from math import inf
from types import TracebackType
from typing import Self

from sojourn.dispatch.base import BaseSlot

__all__ = ["BlockingSlot"]


class BlockingSlot(BaseSlot):
    """A `Slot` without `await`, from `BlockingDispatcher.slot`. Any thread may release it."""

    _woken: threading.Event | None = None

    def acquire(self) -> None:
        """Block until there is a slot.

        Raises Overloaded if the job is refused, and RuntimeError if the slot was used before.
        """
        if not self.request():
            self.wait()

    def request(self) -> bool:
        """The first half of `acquire`: take a free slot and return True, or join the queue.

        After False, `wait` must follow. Raises as `acquire` does.
        """
        if self.state != "new":
            raise self._not_new()
        try:
            with self.guard as now:
                if self.guard.engine.admit(self, now, self.timeout):
                    return True
                self._expect_wake()
        except BaseException as error:  # such as Ctrl-C
            self.release(error)
            raise
        return False

    def wait(self) -> None:
        """The second half of `acquire`. Raises Overloaded if the job is refused."""
        if self.state == "new":
            raise RuntimeError("wait() comes after request()")
        woken = self._woken
        allowed = self.timeout_at - time.monotonic()
        try:
            if woken is not None and not woken.wait(min(allowed, threading.TIMEOUT_MAX)):
                with self.guard as now:
                    self._expire(now)
                woken.wait()  # by that, or by a slot that came just in time
        except BaseException as error:
            # Such as Ctrl-C. This also returns a slot that was granted just before it.
            self.release(error)
            raise
        if self.left != inf:  # between the grant and now
            self.release(GeneratorExit)
        if self.state == "ended":
            raise self._refusal()

    def checkpoint(self, progress: float | None = None, *, remaining: float | None = None) -> None:
        """As `Slot.checkpoint`: let a job that the policy prefers have the slot for a while."""
        if self.state in ("new", "ended"):
            raise RuntimeError("checkpoint() belongs inside the slot's `with` block")
        with self.guard as now:
            self.report(progress, remaining, now)
            if self.guard.engine.scheduler.checkpoint(self, now):
                return
            woken = self._expect_wake()
        woken.wait()

    def __enter__(self) -> Self:
        self.acquire()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.release(kind)

    def wake(self) -> None:
        if self._woken is not None:
            self._woken.set()

    def _expect_wake(self) -> threading.Event:
        self._woken = threading.Event()
        if self.state != "waiting":
            self._woken.set()
        return self._woken
