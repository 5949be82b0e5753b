"""A `ThreadPoolExecutor` that chooses which call runs next."""

import functools
import logging
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.thread import BrokenThreadPool
from math import inf
from typing import Any, ParamSpec, TypeVar, Unpack, cast

from sojourn.adapters.options import ConfigPath, dispatcher_from, warn_of_link
from sojourn.dispatch.arguments import take_options
from sojourn.dispatch.blocking import BlockingDispatcher
from sojourn.dispatch.guard import Guard
from sojourn.dispatch.settings import Limit, PolicyOptions, Settings
from sojourn.dispatch.timeouts import Timeouts
from sojourn.errors import ConfigError, Overloaded
from sojourn.runtime.job import Job, Outcome, check_arguments, outcome_of

__all__ = ["SojournExecutor"]

P = ParamSpec("P")
T = TypeVar("T")

_BROKEN = "a thread's initializer failed, so the executor cannot be used"
_MOST_THREADS = 1024
"""In a dry run. A `map` over a long list would otherwise take all that the system has."""


class _Call(Job):
    __slots__ = ("function", "future", "on_wake")

    function: Callable[[], Any]
    future: "_Future[Any]"
    on_wake: Callable[["_Call"], None]

    def wake(self) -> None:
        self.on_wake(self)


class _Future(Future[T]):
    """Tells its executor that the caller has left, even if it is too late to cancel."""

    on_cancel: Callable[[], None] | None = None

    def cancel(self) -> bool:
        cancelled = super().cancel()
        if on_cancel := self.on_cancel:
            on_cancel()
        return cancelled


class SojournExecutor(ThreadPoolExecutor):
    """A `ThreadPoolExecutor` whose waiting calls are ordered by a dispatcher.

    It takes that class's arguments, and `slots` is another name for `max_workers`. Add the
    settings of a `BlockingDispatcher`, a `config` file, or a `dispatcher`. The queue has no bound
    unless `max_queue` is set. The future of a call that is refused has Overloaded as its exception.

    Raises ConfigError, a ValueError, for a wrong setting.
    """

    # The base class supplies the threads, and is given a call only once that has a slot.

    def __init__(
        self,
        slots: Limit | None = None,
        thread_name_prefix: str = "",
        initializer: Callable[..., object] | None = None,
        initargs: tuple[Any, ...] = (),
        *,
        max_workers: int | None = None,
        dispatcher: BlockingDispatcher | None = None,
        config: ConfigPath | None = None,
        **options: Unpack[PolicyOptions],
    ) -> None:
        if initializer is not None and not callable(initializer):
            raise TypeError("initializer must be a callable")
        if max_workers is not None:
            if slots is not None:
                raise TypeError("slots and max_workers mean the same: pass one of them")
            if max_workers <= 0:
                raise ConfigError("max_workers must be greater than 0")
            slots = max_workers
        elif slots is None and dispatcher is None and config is None:
            slots = min(32, (getattr(os, "process_cpu_count", os.cpu_count)() or 1) + 4)
        settings = cast(Settings, options if slots is None else {**options, "slots": slots})
        self.dispatcher = dispatcher_from(BlockingDispatcher, dispatcher, config, settings)
        self._owns_dispatcher = dispatcher is None
        self._set_up_thread = initializer and functools.partial(initializer, *initargs)
        self._prefix = thread_name_prefix
        self._closed = False
        self._start_afresh(self.dispatcher.guard)
        warn_of_link(self.dispatcher.config)

    def _start_afresh(self, guard: Guard) -> None:
        """Make what belongs to one process: a fork has none of the threads or the calls."""
        super().__init__(guard.engine.scheduler.slots, self._prefix)
        if "max_queue" not in guard.engine.config.model_fields_set:
            guard.engine.scheduler.max_queue = sys.maxsize
        self._unfinished: dict[_Call, None] = {}
        self._drained = threading.Event()
        if self._closed:
            self._drained.set()
        self._timeouts = Timeouts(guard)
        self._this_thread = threading.local()
        self._seeking_work = False
        """Whether the thread that is in the guard has just finished a call, and wants another."""
        self._found_work: _Call | None = None
        self._guard = guard

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Queue `fn(*args, **kwargs)`. Its cost is learned under the function's name.

        Raises RuntimeError after `shutdown`, and BrokenThreadPool if the initializer has failed.
        """
        return self._add(functools.partial(fn, *args, **kwargs), **take_options(fn, {}))

    def schedule(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        """`submit`, but `key`, `size`, `timeout`, `cls` and `flow` describe the job.

        Raises as `submit` does, and TypeError or ValueError if one of those is wrong.
        """
        options = take_options(fn, kwargs)
        return self._add(functools.partial(fn, *args, **kwargs), **options)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """As for any executor. A dispatcher that was passed in stays open."""
        with self._current_guard():
            idle = not self._closed and not self._unfinished
            self._closed = True
            # Those that wait come first, or each slot that is freed would start one of them.
            calls = sorted(self._unfinished, key=lambda call: call.state != "waiting")
            futures = [call.future for call in calls]
        if idle:
            self._wind_up()
        for future in futures if cancel_futures else ():
            if not future.running():
                future.cancel()
        if wait:
            if hasattr(self._this_thread, "is_set_up"):
                raise RuntimeError("cannot join current thread")
            self._drained.wait()
            super().shutdown()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.dispatcher!r}>"

    def _current_guard(self) -> Guard:
        if self._guard.inherited:
            with (guard := self.dispatcher.guard):
                if self._guard is not guard:
                    self._start_afresh(guard)
        return self._guard

    def _add(
        self,
        function: Callable[[], T],
        key: str,
        size: float | None = None,
        timeout: float | None = None,
        cls: str | None = None,
        flow: str | None = None,
    ) -> Future[T]:
        check_arguments(key, size, timeout, flow)
        guard = self._current_guard()
        call = _Call(key, size, 0 if cls is None else guard.engine.class_index(cls), flow)
        future: _Future[T] = _Future()
        call.function, call.future, call.on_wake = function, future, self._woken
        future.on_cancel = functools.partial(self._cancelled, call)
        with guard as now:
            if self._broken:
                raise BrokenThreadPool(_BROKEN)
            if self._closed:
                raise RuntimeError("cannot schedule new futures after shutdown")
            try:
                started = guard.engine.admit(call, now, timeout)
            except Overloaded:
                started = False
                self._woken(call)
            if call.state == "waiting" and call.timeout_at < inf:
                self._timeouts.add(call)
            self._unfinished[call] = None
        if started and (error := self._start(call)):
            raise error
        return future

    def _woken(self, call: _Call) -> None:
        """Under the guard: `call` has a slot, or is refused."""
        if call.state == "ended":
            refusal = Overloaded(call.outcome, self._guard.engine.scheduler.retry_after())
            self._guard.afterwards(lambda: self._fail(call, refusal))
        elif self._seeking_work:
            self._seeking_work, self._found_work = False, call
        else:
            self._guard.afterwards(lambda: self._start(call))

    def _cancelled(self, call: _Call) -> None:
        def note(now: float) -> None:
            if call.state == "running":
                self._guard.engine.client_left(call, now)
            elif call.state == "waiting":  # so no thread will come to it
                self._guard.engine.finish(call, now, "cancelled")
                self._guard.afterwards(call.future.set_running_or_notify_cancel)
                self._guard.afterwards(lambda: self._forget(call))

        self._guard.post(note)

    def _start(self, first: _Call) -> RuntimeError | None:
        """Give a call to a thread. If none is to be had, fail it and those that follow it."""
        threads = self._guard.engine.scheduler.slots
        if self._guard.engine.dry_run:
            threads = max(threads, min(len(self._unfinished), _MOST_THREADS))
            # The base class may count a busy thread as idle, and would then start none.
            while len(self._threads) < threads and self._idle_semaphore.acquire(blocking=False):
                pass
        self._max_workers: int = max(self._max_workers, threads)
        try:
            super().submit(self._work, first)
        except RuntimeError as error:
            call: _Call | None = first
            while call is not None:
                following = self._release(call, "failed")
                self._fail(call, error)
                call = following
            return error
        return None

    def _work(self, call: _Call | None) -> None:
        """A thread goes on with the call that takes over its slot.

        That saves a hand-over, and lets the queue drain at exit, when no thread may start.
        """
        if not hasattr(self._this_thread, "is_set_up"):
            self._this_thread.is_set_up = True
            try:
                if self._set_up_thread is not None:
                    self._set_up_thread()
            except BaseException:
                logging.getLogger("concurrent.futures").critical(
                    "initializer failed", exc_info=True
                )
                self._broken = True
        while call is not None and call.state == "running":  # else `_start` has failed it
            call = self._run(call)

    def _run(self, call: _Call) -> _Call | None:
        # The slot goes back first, so that whoever sees the result finds it free.
        future = call.future
        if not future.set_running_or_notify_cancel():
            following = self._release(call, "cancelled")
        else:
            try:
                if self._broken:
                    raise BrokenThreadPool(_BROKEN)
                result = call.function()
            except BaseException as error:
                following = self._release(call, outcome_of(type(error)))
                future.set_exception(error)
            else:
                following = self._release(call, "ok")
                future.set_result(result)
        self._forget(call)
        return following

    def _release(self, call: _Call, outcome: Outcome) -> _Call | None:
        """Give back a slot. Returns the call of ours that got it, which the caller must see to."""
        with self._guard as now:
            self._seeking_work = True
            try:
                self._guard.engine.finish(call, now, outcome)
                return self._found_work
            finally:
                self._seeking_work, self._found_work = False, None

    def _fail(self, call: _Call, error: Exception) -> None:
        if call.future.set_running_or_notify_cancel():
            call.future.set_exception(error)
        self._forget(call)

    def _forget(self, call: _Call) -> None:
        """Cut its links, so that a kept future holds neither the arguments nor the executor."""
        with self._guard:
            del self._unfinished[call]
            call.future.on_cancel = None
            held = call.function, call.future  # their finalizers may be users' code
            del call.function, call.future, call.on_wake
            last = self._closed and not self._unfinished
        del held
        if last:
            self._wind_up()

    def _wind_up(self) -> None:
        super().shutdown(wait=False)
        self._timeouts.close()
        try:
            if self._owns_dispatcher:
                self.dispatcher.close()
        finally:
            self._drained.set()
