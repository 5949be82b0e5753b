"""What the dispatchers for asyncio and for threads have in common, and their slots."""

import os
import threading
import warnings
from concurrent.futures import Future
from functools import partial
from typing import Self, Unpack

from sojourn.config import Config, load_config
from sojourn.dispatch.arguments import GivenFeatures
from sojourn.dispatch.guard import Guard
from sojourn.dispatch.settings import Limit, Options, Settings
from sojourn.engine import Engine, Stats
from sojourn.errors import Overloaded
from sojourn.runtime.job import (
    SERVED,
    Job,
    Outcome,
    check_arguments,
    check_within,
    checked_features,
    outcome_of,
)
from sojourn.system import forks

__all__ = ["BaseDispatcher", "BaseSlot", "Raised"]

Raised = BaseException | type[BaseException] | None
"""What ended the work: an exception, its class, or nothing."""


class BaseSlot(Job):
    """A job that a user holds. Its dispatcher sets the attributes."""

    __slots__ = ("failed", "guard", "timeout")

    guard: Guard
    failed: bool
    timeout: float | None

    def fail(self) -> None:
        """Mark the work as failed without raising, so that a quick error is not learned from."""
        self.failed = True

    def overloaded(self) -> None:
        """Say that the service refused the work as too much. It fails, and `slots: auto` falls."""
        self.failed = self.too_much = True

    def release(self, error: Raised = None) -> None:
        """End the job, and give back its slot or its place in the queue.

        `error` is what stopped the work. An Exception counts as "failed", and any other, such as
        CancelledError, as "cancelled": its client left. Any thread or finalizer may call it, more
        than once.
        """
        if self.state in ("running", "waiting"):
            self.guard.post(partial(self._end, self._outcome(error)))

    def client_left(self) -> None:
        """Say that no one wants the result, so that clients' patience is learned.

        A job that has not begun is dropped, and `acquire` raises Overloaded("abandoned"). One
        that has begun keeps its slot until `release`. Any thread may call it.
        """
        self.guard.post(self._note_departure)

    def __repr__(self) -> str:
        state = self.outcome if self.state == "ended" else self.state
        key = self.key and self.key.partition("?")[0]  # a query may hold a secret
        return f"<{type(self).__name__} {key!r}: {state}>"

    def _outcome(self, error: Raised) -> Outcome:
        if error is None:
            return "failed" if self.failed else "ok"
        return outcome_of(error if isinstance(error, type) else type(error))

    def _end(self, outcome: Outcome, now: float) -> None:
        waited = self.state == "waiting"
        self.guard.engine.finish(self, now, outcome)
        if waited:
            self.wake()

    def _note_departure(self, now: float) -> None:
        if self.state == "new":
            self.state, self.outcome = "ended", "abandoned"
        elif self.state == "waiting" and not self.pauses:
            self._end("cancelled", now)
        elif self.state in ("running", "waiting"):
            self.guard.engine.client_left(self, now)

    def _expire(self, now: float) -> None:
        self.guard.engine.scheduler.refuse(self, now, "timeout")

    def _refusal(self) -> Overloaded:
        """For a job that ended before its work began."""
        reason = "abandoned" if self.outcome in SERVED else self.outcome
        return Overloaded(reason, self.guard.engine.scheduler.retry_after())

    def _not_new(self) -> Exception:
        if not hasattr(self, "arrival"):  # its client left before it was requested
            return self._refusal()
        return RuntimeError("a slot is entered once; call dispatcher.slot() again")


class BaseDispatcher(forks.Watcher):
    def __init__(
        self, slots: Limit = "auto", policy: str = "auto", **options: Unpack[Options]
    ) -> None:
        self._start(load_config(slots=slots, policy=policy, **options))

    @classmethod
    def from_config(
        cls, config: str | os.PathLike[str] | Config, /, **overrides: Unpack[Settings]
    ) -> Self:
        """Build one from a YAML file. `overrides` outrank the file's keys. Raises ConfigError."""
        if not isinstance(config, Config):
            config = load_config(config, **overrides)
        elif overrides:
            raise TypeError("overrides go with a file, not with a loaded config")
        self = cls.__new__(cls)
        self._start(config)
        return self

    def _start(self, config: Config) -> None:
        self._inside: list[object] = []
        """The tasks or threads that are in a `with` block on the dispatcher itself."""
        self._guard = Guard(config)
        self._prepare()
        forks.watch(self)

    def _prepare(self) -> None:
        """Make what a fork cannot use, as another thread may have held it."""
        self._renewing = threading.Lock()
        self._drained: Future[None] = Future()

    def after_fork(self) -> None:
        """The jobs are the parent's, so their slots would never come back."""
        self._guard.inherited = True
        self._prepare()

    @property
    def guard(self) -> Guard:
        """For sojourn's own parts: this process's engine, behind its lock."""
        # Not in `after_fork`: most forks never use it, and an engine may open connections.
        if self._guard.inherited:
            with self._renewing:
                if self._guard.inherited:
                    old, guard = self._guard.engine, Guard(self._guard.engine.config)
                    with guard as now:
                        guard.engine.resize(old.scheduler.slots, now)
                        guard.engine.set_dry_run(old.dry_run, now)
                        if old.scheduler.closed:
                            guard.engine.close()
                    self._guard = guard
        return self._guard

    @property
    def engine(self) -> Engine:
        """For sojourn's own parts. What it offers may change between releases."""
        return self.guard.engine

    _engine = engine

    def now(self) -> float:
        """The dispatcher's clock, in seconds: the one that a slot's times are on."""
        return self._guard.clock()

    @property
    def config(self) -> Config:
        """The settings in force."""
        return self.engine.config

    @property
    def slots(self) -> int:
        """The limit. Raising it starts waiting jobs; lowering it takes hold as jobs end.

        Setting it to anything but a whole number above zero raises ConfigError.
        """
        return self.engine.scheduler.slots

    @slots.setter
    def slots(self, slots: int) -> None:
        limit, engine = load_config(slots=slots).slots, self.engine
        self.guard.post(lambda now: engine.resize(limit, now))

    @property
    def dry_run(self) -> bool:
        """While true, nothing waits and nothing is refused. Setting it releases the queue."""
        return self.engine.dry_run

    @dry_run.setter
    def dry_run(self, on: bool) -> None:
        if not isinstance(on, bool):
            raise TypeError(f"dry_run should be True or False, not {on!r}")
        engine = self.engine
        self.guard.post(lambda now: engine.set_dry_run(on, now))

    def stats(self) -> Stats:
        """The queue, the estimates, the plan and the controller's recent decisions."""
        return self.engine.stats(self.now())

    def save(self) -> None:
        """Write the `state` file now, if there is one. It blocks, and any thread may call it."""
        if not self._guard.inherited:  # a fork that ran no job has learned nothing
            self.engine.save()

    def __repr__(self) -> str:
        scheduler = self.engine.scheduler
        return (
            f"<{type(self).__name__} {self.config.policy}: "
            f"{len(scheduler.running)}/{scheduler.slots} slots in use, "
            f"{scheduler.waiting} waiting{', closed' if scheduler.closed else ''}>"
        )

    def _close(self) -> "Future[None]":
        """Refuse new jobs. The result comes when the rest have ended."""
        with (guard := self.guard):
            guard.engine.close()
            guard.engine.on_idle = self._note_drained
            if guard.engine.scheduler.idle:
                self._note_drained()
        return self._drained

    def _note_drained(self) -> None:
        if not self._drained.done():
            self._drained.set_result(None)

    def _describe(
        self, slot: BaseSlot, cls: str | None, within: float | None, features: GivenFeatures | None
    ) -> None:
        check_arguments(slot.key, slot.size, slot.timeout, slot.flow)
        if cls is not None:
            slot.cls = self.engine.class_index(cls)
        if within is not None:
            check_within(within)
            slot.within = float(within)
        if features is not None:
            slot.features = checked_features(features) or None

    def _enter(self, who: object, statement: str) -> None:
        """Warn of the habit that a semaphore teaches: a `with` block around each job."""
        self._inside.append(who)
        if self._inside[0] != who or self.engine.scheduler.closed:
            warnings.warn(
                f"`{statement} dispatcher:` limits nothing, and closes the dispatcher at its end; "
                f"to run a job in a slot, write `{statement} dispatcher.slot():`",
                RuntimeWarning,
                stacklevel=3,
            )

    def _exit(self) -> bool:
        """Whether that was the last block, which closes the dispatcher."""
        del self._inside[-1:]
        return not self._inside
