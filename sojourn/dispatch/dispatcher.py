"""The dispatcher for asyncio."""

import asyncio
import contextlib
import contextvars
import functools
import inspect
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar, overload

from sojourn.dispatch.arguments import GivenFeatures, take_options
from sojourn.dispatch.base import BaseDispatcher
from sojourn.dispatch.guard import running_loop
from sojourn.dispatch.slot import Slot

__all__ = ["Dispatcher"]

T = TypeVar("T")
_new, _init = Slot.__new__, Slot.__init__


class Dispatcher(BaseDispatcher):
    """Limits concurrency like a semaphore, and chooses who goes next.

    `options` are the other keys of the config file, such as `max_queue`, `timeout`, `classes`
    and `target`. A wrong one raises ConfigError. Several event loops may share it. A forked
    process gets a fresh one with the same settings and its own slots.

    Run each job in `async with dispatcher.slot():`. A block on the dispatcher itself limits
    nothing: it calls `aclose` at its end.
    """

    def _prepare(self) -> None:
        super()._prepare()
        self._threads: ThreadPoolExecutor | None = None

    def after_fork(self) -> None:
        if self._guard.loop is not None:  # one that has had no job will do as it is
            super().after_fork()

    def bind(self) -> None:
        """For code that drives `engine` itself, from the running loop alone. Slots need no call."""
        self.guard.bind(running_loop())

    def slot(
        self,
        key: str | None = None,
        size: float | None = None,
        timeout: float | None = None,
        *,
        cls: str | None = None,
        flow: str | None = None,
        within: float | None = None,
        features: GivenFeatures | None = None,
    ) -> Slot:
        """Hold a slot for an `async with` block. Entering it raises Overloaded on a refusal.

        The job's cost is learned from `key`, which says what the work is, such as "GET /report";
        from `size`, a hint in any unit; and from `features`, further names and amounts, such as
        {"model": "large", "tokens": 512}. `timeout` bounds the wait, not the work. `within` is
        the latency target, in seconds, for both together. `cls` names one of the configured
        classes, and `flow` the client or tenant.

        Raises TypeError or ValueError, naming the argument that is wrong.
        """
        slot = _new(Slot)  # calling the class would enter the interpreter a second time
        _init(slot, key, size, 0, flow)
        slot.guard = self.guard if self._guard.inherited else self._guard
        slot.timeout, slot.failed = timeout, False
        if not (
            size is None
            and timeout is None
            and cls is None
            and within is None
            and features is None
            and flow is None
            and type(key) is str
        ):
            self._describe(slot, cls, within, features)
        return slot

    @overload
    async def submit(
        self, function: Callable[..., Awaitable[T]], /, *args: Any, **kwargs: Any
    ) -> T: ...
    @overload
    async def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T: ...
    async def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call `function` in a slot and return its result. A plain function runs in a thread.

        `key`, `size`, `timeout`, `cls` and `flow` are as for `slot`, and the key defaults to the
        function's name. Other arguments go to the function. Raises Overloaded on a refusal, and
        whatever the function raises.
        """
        options = take_options(function, kwargs)
        call = functools.partial(function, *args, **kwargs)
        async with self.slot(**options) as slot:
            if inspect.iscoroutinefunction(function):
                return await call()
            result = await self._in_thread(call, slot)
            return await result if inspect.isawaitable(result) else result

    async def _in_thread(self, call: Callable[[], Any], slot: Slot) -> Any:
        if self._threads is None:
            # The slots bound it. The loop's own small pool would be a hidden FIFO queue.
            self._threads = ThreadPoolExecutor(1 << 20, thread_name_prefix="sojourn")
        loop = asyncio.get_running_loop()
        result = loop.run_in_executor(self._threads, contextvars.copy_context().run, _called, call)
        try:
            return await asyncio.shield(result)
        except asyncio.CancelledError:
            # A thread cannot be stopped, so it keeps its slot until it is done.
            slot.client_left()
            while not result.done():
                with contextlib.suppress(asyncio.CancelledError):
                    await asyncio.wait([result])
            raise

    async def aclose(self) -> None:
        """Refuse new jobs, and wait for those that are running or queued."""
        engine = self.engine
        if not engine.scheduler.idle:
            self.bind()  # a closed loop's jobs would never end
        if not (drained := self._close()).done():
            await asyncio.shield(asyncio.wrap_future(drained))
        if self._threads is not None:
            self._threads.shutdown(wait=False)
        if engine.blocks_on_shutdown:
            await asyncio.to_thread(engine.shutdown)

    async def __aenter__(self) -> Self:
        self._enter(asyncio.current_task(), "async with")
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        if self._exit():
            await self.aclose()


def _called(call: Callable[[], T]) -> T:
    try:
        return call()
    except StopIteration as error:  # a future cannot hold one, and would never be done
        raise RuntimeError("the function raised StopIteration") from error
