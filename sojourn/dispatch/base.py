"""What the dispatchers for asyncio and for threads have in common, and their slots."""

import os
import warnings
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self, Unpack

from sojourn.config import Config, load_config
from sojourn.dispatch.arguments import GivenFeatures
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

__all__ = ["BaseDispatcher", "BaseSlot", "Raised"]

Raised = BaseException | type[BaseException] | None
"""What ended the work: an exception, its class, or nothing."""


class BaseSlot(Job):
    """A job that a user holds. Its dispatcher sets the attributes."""

    __slots__ = ("failed", "timeout")

    failed: bool
    timeout: float | None

    def fail(self) -> None:
        """Mark the work as failed without raising, so that a quick error is not learned from."""
        self.failed = True

    def overloaded(self) -> None:
        """Say that the service refused the work as too much. It fails, and `slots: auto` falls."""
        self.failed = self.too_much = True

    def __repr__(self) -> str:
        state = self.outcome if self.state == "ended" else self.state
        key = self.key and self.key.partition("?")[0]  # a query may hold a secret
        return f"<{type(self).__name__} {key!r}: {state}>"

    def _outcome(self, error: Raised) -> Outcome:
        if error is None:
            return "failed" if self.failed else "ok"
        return outcome_of(error if isinstance(error, type) else type(error))

    def _refusal(self, engine: Engine) -> Overloaded:
        """For a job that ended before its work began."""
        reason = "abandoned" if self.outcome in SERVED else self.outcome
        return Overloaded(reason, engine.scheduler.retry_after())

    def _drop_unrequested(self) -> None:
        self.state, self.outcome = "ended", "abandoned"

    def _not_new(self, engine: Engine) -> Exception:
        if not hasattr(self, "arrival"):  # its client left before it was requested
            return self._refusal(engine)
        return RuntimeError("a slot is entered once; call dispatcher.slot() again")


class BaseDispatcher(ABC):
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
        _dispatchers.add(self)

    @abstractmethod
    def _forked(self) -> None:
        """Called in a fork. The jobs are the parent's, so their slots would never come back."""

    @staticmethod
    def _after_fork() -> None:
        for self in _dispatchers:
            self._forked()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)

    @property
    @abstractmethod
    def engine(self) -> Engine:
        """For sojourn's own parts. What it offers may change between releases."""

    @abstractmethod
    def now(self) -> float:
        """The dispatcher's clock, in seconds: the one that a slot's times are on."""

    @abstractmethod
    def _locked(self, call: Callable[[float], None]) -> None:
        """Call `call` with the time, while no other thread is in the engine."""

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
        self._locked(lambda now: engine.resize(limit, now))

    @property
    def dry_run(self) -> bool:
        """While true, nothing waits and nothing is refused. Setting it releases the queue."""
        return self.engine.dry_run

    @dry_run.setter
    def dry_run(self, on: bool) -> None:
        if not isinstance(on, bool):
            raise TypeError(f"dry_run should be True or False, not {on!r}")
        engine = self.engine
        self._locked(lambda now: engine.set_dry_run(on, now))

    def stats(self) -> Stats:
        """The queue, the estimates, the plan and the controller's recent decisions."""
        return self.engine.stats(self.now())

    def save(self) -> None:
        """Write the `state` file now, if there is one. It blocks, and any thread may call it."""
        self.engine.save()

    def __repr__(self) -> str:
        scheduler = self.engine.scheduler
        return (
            f"<{type(self).__name__} {self.config.policy}: "
            f"{len(scheduler.running)}/{scheduler.slots} slots in use, "
            f"{scheduler.waiting} waiting{', closed' if scheduler.closed else ''}>"
        )

    @staticmethod
    def _take_over(old: Engine, new: Engine, now: float) -> None:
        """What a fork's fresh engine keeps of its parent's."""
        new.resize(old.scheduler.slots, now)
        if old.scheduler.closed:
            new.close()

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


_dispatchers: weakref.WeakSet[BaseDispatcher] = weakref.WeakSet()
