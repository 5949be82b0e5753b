"""Tells the objects that belong to one process when it forks or exits."""

import atexit
import os
import sys
import threading
import weakref
from typing import Any

__all__ = ["Watcher", "no_fork", "uwsgi_master", "watch"]

no_fork = threading.RLock()
"""No other thread forks while this is held."""


class Watcher:
    """Once given to `watch`. Older ones are told first, as newer ones may be built on them."""

    def before_fork(self) -> None:
        """Called in the parent."""

    def after_fork(self) -> None:
        """Called in the child, which has no other thread, and copies of any locks they held."""

    def before_exit(self) -> None:
        """Called unless the process is killed."""


_watchers: weakref.WeakKeyDictionary[Watcher, None] = weakref.WeakKeyDictionary()


def watch(watcher: Watcher) -> None:
    """It is not kept alive for this."""
    _watchers[watcher] = None


def uwsgi_master() -> Any:
    """The `uwsgi` module if this is that server's master, or else None.

    It forks without telling Python or taking the GIL, so a thread that ran in it could leave a
    worker hung for good. A worker knows itself only by its new process id.
    """
    uwsgi = sys.modules.get("uwsgi")
    return uwsgi if uwsgi and hasattr(uwsgi, "worker_id") and uwsgi.worker_id() == 0 else None


def _tell(event: str) -> None:
    for reference in _watchers.keyrefs():  # a copy, as another thread may add one
        if (watcher := reference()) is not None:
            try:
                getattr(watcher, event)()
            except Exception:  # the rest are still due, and logging's locks may not be free
                sys.excepthook(*sys.exc_info())


atexit.register(_tell, "before_exit")
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lambda: _tell("before_fork"))
    os.register_at_fork(  # "before" calls run in reverse, so the lock is taken first
        before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release
    )
    os.register_at_fork(after_in_child=lambda: _tell("after_fork"))
