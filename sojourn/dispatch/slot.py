"""A job as an asyncio context manager."""

import asyncio
from math import inf
from threading import get_ident
from types import TracebackType
from typing import Self

from sojourn.dispatch.base import BaseSlot, Raised
from sojourn.dispatch.host import Host, running_loop

__all__ = ["Slot"]


class Slot(BaseSlot):
    """One job's claim on a slot, from `Dispatcher.slot`. Use it once.

    `async with slot:` is `await slot.acquire()`, the work, and `slot.release()`. Call those
    yourself where the work does not fit in a block, as when it ends in a callback.
    """

    __slots__ = ("_thread", "_waiter", "host")

    host: Host
    _waiter: "asyncio.Future[None]"
    _thread: int
    """Where the waiter's loop runs."""

    async def acquire(self) -> None:
        """Wait for the slot. Cancelling the wait gives up the place in the queue.

        Raises Overloaded if the job is refused, and RuntimeError if the slot was used before.
        """
        await self.__aenter__()

    def request(self) -> bool:
        """The first half of `acquire`: take a free slot and return True, or join the queue.

        After False, `wait` must follow. Raises as `acquire` does.
        """
        host = self.host
        if self.state != "new":
            raise self._not_new(host.engine)
        host.lock.acquire()  # here and where a job ends, as `with` costs twice as much
        try:
            loop = host.loop
            # Asking for the running loop is a system call before Python 3.12.
            if loop is None or host.thread != get_ident() or not loop.is_running():
                host.bind(loop := running_loop())
            if host.engine.admit(self, host.clock(), self.timeout):
                return True
            self._waiter, self._thread = loop.create_future(), host.thread
        finally:
            host.lock.release()
        return False

    async def wait(self) -> None:
        """The second half of `acquire`. Raises Overloaded if the job is refused."""
        if self.state == "new":
            raise RuntimeError("wait() comes after request()")
        if hasattr(self, "_waiter"):
            await self.__aenter__(True)

    def release(self, error: Raised = None) -> None:
        """End the job, and give back its slot or its place in the queue.

        `error` is what stopped the work. An Exception counts as "failed", and any other, such as
        CancelledError, as "cancelled": its client left. Any thread may call it, more than once.
        """
        host = self.host
        outcome = self._outcome(error) if error is not None or self.failed else "ok"
        host.lock.acquire()
        try:
            state = self.state
            host.engine.finish(self, host.clock(), outcome)
            if state == "waiting":
                self.wake()
        finally:
            host.lock.release()

    def client_left(self) -> None:
        """Say that no one wants the result, so that clients' patience is learned.

        A job that has not begun is dropped, and `acquire` raises Overloaded("abandoned"). One
        that has begun keeps its slot until `release`. Any thread may call it.
        """
        host = self.host
        with host.lock:
            if self.state == "new":
                self._drop_unrequested()
            elif self.state == "waiting" and not self.pauses:
                self.release(asyncio.CancelledError)
            elif self.state in ("running", "waiting"):
                host.engine.client_left(self, host.clock())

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
        host = self.host
        with host.lock:
            if self.state == "running":
                now = host.clock()
                self.report(progress, remaining, now)
                self._waiter = asyncio.get_running_loop().create_future()
                self._thread = get_ident()
                if host.engine.scheduler.checkpoint(self, now):
                    return
        if self.state == "waiting":
            # Cancelled here, the job stays queued until its block ends or it checkpoints again.
            await asyncio.shield(self._waiter)

    async def __aenter__(self, _requested: bool = False) -> Self:
        # `acquire` and `wait` call this, not the reverse, which would add a frame to every job.
        if not _requested and self.request():
            return self
        timer = None
        if self.timeout_at != inf:
            delay = self.timeout_at - self.host.clock()
            timer = self._waiter.get_loop().call_later(delay, self.host.call, self._expire)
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
            raise self._refusal(self.host.engine)
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is None and not self.failed:  # the usual ending, by the shortest way
            host = self.host
            host.lock.acquire()
            try:
                host.engine.finish(self, host.clock(), "ok")
            finally:
                host.lock.release()
        else:
            self.release(kind)

    def wake(self) -> None:
        waiter = self._waiter
        if self._thread != get_ident():
            try:
                waiter.get_loop().call_soon_threadsafe(_resolve, waiter)
            except RuntimeError:  # its loop is closed, so no one else will end it
                self.host.engine.finish(self, self.host.clock(), "cancelled")
        elif not waiter.done():
            waiter.set_result(None)

    def _expire(self, now: float) -> None:
        self.host.engine.scheduler.refuse(self, now, "timeout")


def _resolve(waiter: "asyncio.Future[None]") -> None:
    if not waiter.done():
        waiter.set_result(None)
