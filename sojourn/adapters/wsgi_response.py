"""A WSGI response that holds its slot for as long as the app is making it."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from math import inf
from typing import Any, cast
from wsgiref.types import StartResponse

from sojourn.adapters.http import Headers, note_status, size_hint
from sojourn.adapters.report import Report
from sojourn.dispatch.base import Raised
from sojourn.dispatch.blocking_slot import BlockingSlot

__all__ = ["Response"]


class Response:
    """Give the app `start`, and the server `holding(what the app returns)`."""

    def __init__(self, slot: BlockingSlot, start_response: StartResponse) -> None:
        self.slot, self._start_response = slot, start_response
        self.report: Report | None = None
        self.length = inf
        """The Content-Length, once the app has stated one."""
        self.unread_since = inf
        """When the server was given the last piece, if it has not asked for the next."""

    def start(self, status: str, headers: Headers, *args: Any, **kwargs: Any) -> Any:
        note_status(self.slot, code := int(status[:3]) if status[:3].isdigit() else 0)
        if self.report is not None:
            self.report.answered(code)
            headers = [*headers, *self.report.headers]
        for name, value in headers:
            if name.lower() == "content-length" and (length := size_hint(str(value))) is not None:
                self.length = length
        return self._start_response(status, headers, *args, **kwargs)

    def holding(self, body: Iterable[bytes], file_wrapper: object) -> Iterable[bytes]:
        close = getattr(body, "close", None)
        if type(body) in (list, tuple):  # it is all made
            self.slot.release()
            return body
        if isinstance(file_wrapper, type) and isinstance(body, file_wrapper):
            # The server uses sendfile only if it gets its own wrapper back. One that takes no
            # attribute drops the `_Body`, and so gives the slot back now.
            with contextlib.suppress(AttributeError):
                cast(Any, body).close = _Body(self, (), close, ending=None).close
            return body
        return (_SizedBody if isinstance(body, Sized) else _Body)(self, body, close)


class _Body:
    """Gives the slot back with its last piece, or else when it is closed or dropped."""

    def __init__(
        self,
        response: Response,
        body: Iterable[bytes],
        close: Callable[[], object] | None,
        ending: Raised = GeneratorExit,
    ) -> None:
        """`ending` is how the job ends if the body is never read to its end."""
        self._response, self._body, self._close, self._ending = response, body, close, ending

    def __iter__(self) -> Iterator[bytes]:
        response, made = self._response, 0
        try:
            for chunk in self._body:
                made += len(chunk)
                if made >= response.length:  # a test client never asks for more, nor closes it
                    response.slot.release()
                response.unread_since = time.monotonic()
                yield chunk
                response.unread_since = inf
        except Exception as error:
            response.slot.release(error)
            raise
        response.slot.release()

    def close(self) -> None:
        close, self._close = self._close, None
        try:
            if close is not None:
                close()
        finally:
            self._response.slot.release(self._ending)

    def __del__(self) -> None:
        # Careless middleware drops a response without closing it.
        self._response.slot.release(self._ending)


class _SizedBody(_Body):
    """Servers use the length to set Content-Length on a body of one piece."""

    def __len__(self) -> int:
        return len(cast(Sized, self._body))
