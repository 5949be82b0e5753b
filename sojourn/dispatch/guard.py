"""An engine behind a lock, for the threads and event loops that its jobs come from."""

import asyncio
import contextlib
import logging
import threading
import time
from collections import deque
from collections.abc import Callable

from sojourn.config import Config
from sojourn.dispatch.wiring import make_engine
from sojourn.runtime.clock import Clock, clock_of

__all__ = ["Guard", "running_loop"]

log = logging.getLogger("sojourn")

# A loop tells no one that it has closed. While several have jobs, each is asked this often.
_LOOP_CHECK = 0.1


def running_loop() -> asyncio.AbstractEventLoop:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        raise RuntimeError(
            "no running event loop: a Dispatcher needs asyncio, not Trio; "
            "threads use a BlockingDispatcher"
        ) from None


class Guard:
    """`with guard as now:` makes it safe to touch `guard.engine`, and gives the time."""

    __slots__ = (
        *("_afterwards", "_inside", "_other_loops", "_posted", "_watching"),
        *("clock", "engine", "inherited", "lock", "loop", "thread"),
    )

    def __init__(self, config: Config) -> None:
        self.inherited = False
        """Whether this is the copy that a fork left behind, whose jobs are another process's."""
        self.clock: Clock = time.monotonic
        self.loop: asyncio.AbstractEventLoop | None = None
        """That of the latest job, if it came from one. It runs on `thread`."""
        self.thread = 0
        self._other_loops: set[asyncio.AbstractEventLoop] = set()
        """Those that may still have jobs. A test client, for one, runs a loop in each thread."""
        self._watching = False
        # A finalizer or a signal handler can come back in on the thread that is inside. A plain
        # lock would deadlock then; this one lets `post` see what has happened.
        self.lock = threading.RLock()
        self._posted: deque[Callable[[float], None]] = deque()
        self._afterwards: list[Callable[[], object]] = []
        with self.lock:  # the engine's own threads may post before it is assigned
            self._inside = True
            self.engine = make_engine(config, self._post_to_loop)
            self.engine.scheduler.call_later = self._post_later
            self._inside = False

    def __enter__(self) -> float:
        if self.inherited:
            raise RuntimeError("this slot belongs to the process that made it, not to its fork")
        self.lock.acquire()
        if self._inside:
            self.lock.release()
            raise RuntimeError("a dispatcher cannot be used from within its own work")
        self._inside = True
        return self.clock()

    def __exit__(self, *exc_info: object) -> None:
        calls: list[Callable[[], object]] = []
        try:
            while self._posted:
                self._posted.popleft()(self.clock())
            if self._afterwards:
                calls, self._afterwards = self._afterwards, calls
        finally:
            self._inside = False
            self.lock.release()
        for call in calls:
            try:
                call()
            except Exception:  # it is another job's trouble, and the rest are still due
                log.exception("could not hand a job on")
        if self._posted:  # by a finalizer, just as this thread was leaving
            self.post(lambda now: None)

    def post(self, call: Callable[[float], None]) -> None:
        """Call `call` with the time, under the lock. Safe anywhere, a finalizer included."""
        if self.inherited:
            return
        if self.lock._is_owned():  # type: ignore[attr-defined]  # noqa: SLF001
            if self._inside:
                self._posted.append(call)
                return
            if self.loop is not None and not self.loop.is_closed():  # a slot has the bare lock
                self.loop.call_soon_threadsafe(self.post, call)
                return
        with self as now:
            call(now)

    def afterwards(self, call: Callable[[], object]) -> None:
        """From inside: call `call` once the lock is released, as it may run a user's code."""
        self._afterwards.append(call)

    def bind(self, loop: asyncio.AbstractEventLoop) -> None:
        """Follow the running loop."""
        with self as now:
            if self.loop is not None:
                self._other_loops.add(self.loop)
            self._other_loops.discard(loop)
            self.loop, self.thread, self.clock = loop, threading.get_ident(), clock_of(loop)
            self._end_stranded(now)
            if self._other_loops and not self._watching:
                threading.Thread(target=self._watch, name="sojourn-loops", daemon=True).start()
                self._watching = True

    def _watch(self) -> None:
        while True:
            time.sleep(_LOOP_CHECK)
            with self as now:
                self._end_stranded(now)
                if not self._other_loops:
                    self._watching = False
                    return

    def _end_stranded(self, now: float) -> None:
        """End the jobs whose loop has closed, as their tasks will never run again."""
        scheduler = self.engine.scheduler
        if closed := {
            each for each in (self.loop, *self._other_loops) if each and each.is_closed()
        }:
            for job in (*scheduler.waiting_jobs(), *scheduler.running):
                if getattr(job, "loop", None) in closed:
                    job.profile = None  # its time says nothing of its work
                    self.engine.finish(job, now, "cancelled")
        self._other_loops = set() if scheduler.idle else self._other_loops - closed

    def _post_later(self, delay: float, call: Callable[[float], None]) -> None:
        loop = self.loop
        if loop and loop.is_running() and self.thread == threading.get_ident():
            loop.call_later(delay, self.post, call)
        else:
            timer = threading.Timer(delay, self._post_to_loop, [call])
            timer.daemon = True
            timer.start()

    def _post_to_loop(self, call: Callable[[float], None]) -> None:
        """For the engine's threads. With several loops, any may stop while others' jobs wait."""
        if self.loop is None or self._other_loops or self.loop.is_closed():
            self.post(call)
        else:
            with contextlib.suppress(RuntimeError):  # it has just closed
                self.loop.call_soon_threadsafe(self.post, call)
