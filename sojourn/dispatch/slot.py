"""A job as an asyncio context manager."""

import asyncio
from math import inf
from threading import get_ident
from types import TracebackType
from typing import Self

from sojourn.dispatch.base import BaseSlot, Raised
from sojourn.dispatch.guard import running_loop

__all__ = ["Slot"]


class Slot(BaseSlot):
    """One job's claim on a slot, from `Dispatcher.slot`. Use it once.

    `async with slot:` is `await slot.acquire()`, the work, and `slot.release()`. Call those
    yourself where the work does not fit in a block, as when it ends in a callback.
    """

    __slots__ = ("_thread", "_waiter", "loop")

    loop: asyncio.AbstractEventLoop | None
    """The job ends if this closes. None once it is held outside a block, and so may outlive it."""
    _waiter: "asyncio.Future[None]"
    _thread: int
    """Where the waiter's loop runs."""

    async def acquire(self) -> None:
        """Wait for the slot. Cancelling the wait gives up the place in the queue.

        Raises Overloaded if the job is refused, and RuntimeError if the slot was used before.
        """
        if not self.request():
            await self.wait()

    def request(self, _in_block: bool = False) -> bool:
        """The first half of `acquire`: take a free slot and return True, or join the queue.

        After False, `wait` must follow. Raises as `acquire` does.
        """
        if self.state != "new":
            raise self._not_new()
        guard = self.guard
        guard.lock.acquire()  # here and where a job ends, as `with guard` costs five times as much
        try:
            loop = guard.loop
            # Asking for the running loop is a system call before Python 3.12.
            if loop is None or guard.thread != get_ident() or not loop.is_running():
                guard.bind(loop := running_loop())
            if guard.engine.admit(self, guard.clock(), self.timeout):
                self.loop = loop if _in_block else None
                return True
            self._waiter, self._thread, self.loop = loop.create_future(), guard.thread, loop
        finally:
            guard.lock.release()
        return False

    async def wait(self) -> None:
        """The second half of `acquire`. Raises Overloaded if the job is refused."""
        if self.state == "new":
            raise RuntimeError("wait() comes after request()")
        if hasattr(self, "_waiter"):
            await self.__aenter__(True)
            self.loop = None

    def release(self, error: Raised = None) -> None:
        if error is None and not self.failed and self.state == "running":
            guard = self.guard
            guard.lock.acquire()
            try:
                guard.engine.finish(self, guard.clock(), "ok")
            finally:
                guard.lock.release()
        else:
            super().release(error)

    async def checkpoint(
        self, progress: float | None = None, *, remaining: float | None = None
    ) -> None:
        """Give up the slot if the policy prefers a waiting job, and return on getting one back.

        `progress` is the share of the work that is done, and `remaining` the seconds of it that
        are left. Either replaces the prediction. Other tasks always get to run, so that work
        which never awaits anything else still lets new jobs arrive.

        Raises ValueError if either is out of range, and RuntimeError if the slot is not held.
        """
        if self.state in ("new", "ended"):
            raise RuntimeError("checkpoint() belongs inside the slot's `async with` block")
        await asyncio.sleep(0)
        with self.guard as now:
            if self.state == "running":
                self.report(progress, remaining, now)
                self._waiter = asyncio.get_running_loop().create_future()
                self._thread = get_ident()
                if self.guard.engine.scheduler.checkpoint(self, now):
                    return
        if self.state == "waiting":
            # Cancelled here, the job stays queued until its block ends or it checkpoints again.
            await asyncio.shield(self._waiter)

    async def __aenter__(self, _requested: bool = False) -> Self:
        # `wait` calls this, not the reverse, which would add a frame to every job that waits.
        if not _requested and self.request(True):
            return self
        timer = None
        if self.timeout_at != inf:
            delay = self.timeout_at - self.guard.clock()
            timer = self._waiter.get_loop().call_later(delay, self.guard.post, self._expire)
        try:
            await self._waiter
        except BaseException as error:
            # This also returns a slot that was granted after the cancellation, or just before.
            self.release(error)
            raise
        finally:
            if timer is not None:
                timer.cancel()
        if self.left != inf:  # between the grant and now
            self.release(asyncio.CancelledError)
        if self.state == "ended":
            raise self._refusal()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is None and not self.failed:  # the usual ending, by the shortest way
            guard = self.guard
            guard.lock.acquire()
            try:
                guard.engine.finish(self, guard.clock(), "ok")
            finally:
                guard.lock.release()
        else:
            self.release(kind)

    def wake(self) -> None:
        try:
            if self._thread == get_ident():
                self._waiter.set_result(None)
            else:
                self._waiter.get_loop().call_soon_threadsafe(_resolve, self._waiter)
        except asyncio.InvalidStateError:  # it was cancelled
            pass
        except RuntimeError:  # its loop is closed, so no one else will end it
            self.guard.engine.finish(self, self.guard.clock(), "cancelled")


def _resolve(waiter: "asyncio.Future[None]") -> None:
    if not waiter.done():
        waiter.set_result(None)
