"""The dispatcher for threads."""

import inspect
import threading
import warnings
from collections.abc import Callable
from typing import Any, Self, TypeVar

from sojourn.dispatch.arguments import GivenFeatures, take_options
from sojourn.dispatch.base import BaseDispatcher
from sojourn.dispatch.blocking_slot import BlockingSlot

__all__ = ["BlockingDispatcher"]

T = TypeVar("T")


class BlockingDispatcher(BaseDispatcher):
    """A `Dispatcher` for threads: it limits concurrency, and chooses which thread goes next.

    It takes the same settings, and any number of threads may share it. A forked process, such as
    a worker of `gunicorn --preload`, gets a fresh one with the same settings and its own slots.
    """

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
    ) -> BlockingSlot:
        """Hold a slot for a `with` block. The arguments and errors are those of `Dispatcher.slot`.

        Entering it blocks until there is a slot, or raises Overloaded.
        """
        slot = BlockingSlot(key, size, 0, flow)
        slot.guard, slot.timeout, slot.failed = self.guard, timeout, False
        self._describe(slot, cls, within, features)
        return slot

    def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        """Call `function` in a slot, on this thread, and return its result.

        The arguments and errors are those of `Dispatcher.submit`.
        """
        if inspect.iscoroutinefunction(function):
            warnings.warn(
                "a coroutine runs after this call has given its slot back; "
                "for `async def` functions, use Dispatcher",
                RuntimeWarning,
                stacklevel=2,
            )
        with self.slot(**take_options(function, kwargs)):
            return function(*args, **kwargs)

    def close(self) -> None:
        """Refuse new jobs, and wait for those that are running or queued."""
        self._close().result()
        self.engine.shutdown()

    def __enter__(self) -> Self:
        self._enter(threading.get_ident(), "with")
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._exit():
            self.close()
