"""Looking, now and then, for clients that have left. Few servers say so unasked."""

import os
import select
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar
from wsgiref.types import WSGIEnvironment

from sojourn.dispatch.blocking_slot import BlockingSlot
from sojourn.dispatch.guard import running_loop

__all__ = ["SocketSweeper", "Sweeper", "departure_check"]

# More often would date a departure more exactly, and cost more for each open request.
_INTERVAL = 0.1

T = TypeVar("T")


class Sweeper(Generic[T]):
    """Calls `look` on each open request in turn, until it returns True, by one timer for all."""

    def __init__(self, look: Callable[[T], bool], interval: float = _INTERVAL) -> None:
        self._look, self._interval = look, interval
        self._latest: _Round[T] | None = None

    def add(self, request: T) -> dict[T, None]:
        """Returns the collection that it is in. Popping it from that spares it a look."""
        latest = self._latest
        if latest is None or latest.thread != threading.get_ident() or not latest.loop.is_running():
            latest = self._latest = _Round()
            latest.loop.call_later(self._interval, self._sweep, latest)
        latest.requests[request] = None
        return latest.requests

    def _sweep(self, this: "_Round[T]") -> None:
        for request in [request for request in this.requests if self._look(request)]:
            del this.requests[request]
        if this.requests:
            this.loop.call_later(self._interval, self._sweep, this)
        else:
            this.thread = 0  # so that the next request starts a timer


class _Round(Generic[T]):
    """The requests of one event loop. A test client runs a loop for each."""

    __slots__ = ("loop", "requests", "thread")

    def __init__(self) -> None:
        self.loop, self.thread = running_loop(), threading.get_ident()
        self.requests: dict[T, None] = {}


class SocketSweeper:
    """The same for WSGI, where the server shows its socket. A thread runs while there are any."""

    def __init__(self) -> None:
        self._checks: dict[BlockingSlot, Callable[[], bool]] = {}
        self._lock = threading.Lock()
        self._sweeping_in: int | None = None
        """The process that has the thread, since a fork does not."""

    def add(self, slot: BlockingSlot, has_left: Callable[[], bool]) -> None:
        """Call `slot.client_left` if the client leaves before the job ends."""
        with self._lock:
            self._checks[slot] = has_left
            if self._sweeping_in == os.getpid():
                return
            self._sweeping_in = os.getpid()
        threading.Thread(target=self._sweep, name="sojourn-departures", daemon=True).start()

    def _sweep(self) -> None:
        while True:
            time.sleep(_INTERVAL)
            with self._lock:
                if not self._checks:
                    self._sweeping_in = None
                    return
            for slot, has_left in self._checks.copy().items():
                if slot.state not in ("ended", "bypassed"):
                    if not has_left():
                        continue
                    slot.client_left()
                del self._checks[slot]


def departure_check(environ: WSGIEnvironment) -> Callable[[], bool] | None:
    """A function that says whether the client has left, if this server lets that be seen."""
    if "waitress.client_disconnected" in environ:
        check: Callable[[], bool] = environ["waitress.client_disconnected"]
        return check
    if socket := environ.get("gunicorn.socket") or environ.get("werkzeug.socket"):
        descriptor = socket.fileno()
    elif "uwsgi.version" in environ and "uwsgi" in sys.modules:
        descriptor = sys.modules["uwsgi"].connection_fd()
    else:
        return None
    return (lambda: _hung_up(descriptor)) if descriptor >= 0 and hasattr(select, "poll") else None


def _hung_up(descriptor: int) -> bool:
    """It reads nothing, and on Linux it sees past a body that is still unread."""
    gevent: Any = sys.modules.get("gevent.monkey")  # whose own `poll` reports no hang-up
    poll = gevent.get_original("select", "poll")() if gevent else select.poll()
    poll.register(descriptor, getattr(select, "POLLRDHUP", select.POLLIN))
    return any(events & ~(select.POLLIN | select.POLLNVAL) for _, events in poll.poll(0))
