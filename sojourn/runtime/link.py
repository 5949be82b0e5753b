"""A link of fixed capacity that response bodies share, a chunk at a time."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from sojourn.runtime.clock import clock_of
from sojourn.runtime.job import Job
from sojourn.runtime.plan import Plan
from sojourn.runtime.room import WaitingRoom

# Timers fire late. The link may run this far ahead afterwards, so that it keeps its rate.
_CATCH_UP = 0.01


class Transfer(Job):
    """One response body. Its sizes are in seconds of the link's time."""

    __slots__ = ("bytes", "go")

    bytes: int
    go: Callable[[], None]


class Link:
    """Gives out turns to write, at `rate` bytes a second in all.

    A chunk is written first and paid for afterwards. So its sender has asked for the next turn by
    the time that turn is decided, and one that is stalled on its client or its source holds
    no one up.
    """

    def __init__(self, rate: float, chunk: int, plan: Plan) -> None:
        self.rate = rate
        self.chunk = chunk
        """The most bytes to ask for at once."""
        if plan.policy == "fcfs":  # by the body's arrival, not the chunk's
            plan = replace(plan, policy="ltfs", thresholds=(), slopes=(1.0,))
        self._room = WaitingRoom(plan)
        self._seq = 0
        self._busy = False
        self._free_at = 0.0

    def open(self, length: float | None, cls: int = 0, flow: str | None = None) -> Transfer:
        """Begin a body of `length` bytes. One of unknown length ranks by what it has sent."""
        transfer = Transfer(None, length, cls, flow)
        transfer.arrival = clock_of(asyncio.get_running_loop())()
        transfer.seq = self._seq = self._seq + 1
        transfer.reported = (self.chunk if length is None else length) / self.rate
        transfer.predicted = float(f"{transfer.reported:.2g}")
        return transfer

    def request(self, transfer: Transfer, size: int, go: Callable[[], None]) -> None:
        """Call `go`, perhaps at once, when `size` bytes may be written. One request at a time."""
        transfer.bytes, transfer.go = size, go
        transfer.state = "waiting"
        self._room.push(transfer)
        if not self._busy:
            self._free_at = max(self._free_at, clock_of(asyncio.get_running_loop())())
            self._next()

    def close(self, transfer: Transfer) -> None:
        """Withdraw its request, if it has one."""
        if transfer.state == "waiting":
            self._room.remove(transfer)
        transfer.state = "ended"

    async def turn(self, transfer: Transfer, size: int) -> None:
        """Wait until `size` bytes may be written."""
        ready = asyncio.get_running_loop().create_future()
        self.request(transfer, size, lambda: None if ready.done() else ready.set_result(None))
        try:
            await ready
        except BaseException:
            self.close(transfer)
            raise

    def _next(self) -> None:
        self._busy = bool(self._room.depth)
        if not self._busy:
            return
        loop = asyncio.get_running_loop()
        now = clock_of(loop)()
        transfer = self._room.pop(now)
        assert isinstance(transfer, Transfer)
        seconds = transfer.bytes / self.rate
        self._room.queue.started(transfer, now)
        transfer.state = "running"
        transfer.attained += seconds
        transfer.pauses += 1
        self._room.queue.stopped(transfer, seconds, now)
        self._free_at = max(self._free_at, now - _CATCH_UP) + seconds
        try:
            transfer.go()
        finally:
            loop.call_later(max(self._free_at - now, 0.0), self._next)
