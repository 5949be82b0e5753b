"""WSGI middleware, for Flask, Django and the like."""

import contextlib
import io
import logging
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from sojourn.adapters.departures import SocketSweeper, departure_check
from sojourn.adapters.http import Headers, request_key, size_hint
from sojourn.adapters.metrics_page import acceptable
from sojourn.adapters.middleware import Middleware
from sojourn.adapters.options import (
    check_app,
    holds,
)
from sojourn.adapters.pages import Pages
from sojourn.adapters.routes import Routes
from sojourn.adapters.wsgi_response import Response
from sojourn.dispatch.blocking import BlockingDispatcher
from sojourn.errors import Overloaded
from sojourn.runtime.job import Features

__all__ = ["SojournMiddleware"]

_STATUS_LINES = {
    200: "200 OK",
    429: "429 Too Many Requests",
    499: "499 Client Closed Request",
    503: "503 Service Unavailable",
}
# Seconds for which a test may leave a stream unread while others wait. Longer would suit a test
# that reads slowly, and stall one that never reads.
_FORGOTTEN = 0.5


def _path(environ: WSGIEnvironment) -> str:
    """WSGI gives the path's bytes as Latin-1."""
    path: str = environ.get("PATH_INFO") or "/"
    return path if path.isascii() else path.encode("latin-1", "replace").decode(errors="replace")


def _from_test_client(environ: WSGIEnvironment) -> bool:
    served = "SERVER_SOFTWARE" in environ or environ.get("wsgi.multithread")
    return "werkzeug.request" in environ and not served


class SojournMiddleware(Middleware[WSGIApplication, BlockingDispatcher, WSGIEnvironment]):
    """Runs each request in a slot, held until the app has made the last of its response.

    A waiting request occupies a thread, so the server needs more threads than there are slots.
    The arguments and errors are those of the ASGI middleware, with a `BlockingDispatcher` for
    `dispatcher` and functions of the environ. A view finds its slot, for `checkpoint`, at
    `environ["sojourn.slot"]`.
    """

    _dispatcher_type = BlockingDispatcher

    def _set_up(self) -> None:
        self._sweeper = SocketSweeper()
        self._this_thread = threading.local()
        check_app(self.app, "wsgi")
        self._checked = False
        weakref.finalize(self, self.dispatcher.save)  # at exit: WSGI has no shutdown event

    def __repr__(self) -> str:
        return f"<WSGI {type(self).__name__} on {self.dispatcher!r}>"

    @staticmethod
    def _usual_key(environ: WSGIEnvironment) -> str:
        query = environ.get("QUERY_STRING", "")
        return request_key(environ["REQUEST_METHOD"], _path(environ), query)

    @staticmethod
    def _spell(name: str) -> str:
        return "HTTP_" + name.upper().replace("-", "_")

    def _headers(self, environ: WSGIEnvironment) -> WSGIEnvironment:
        return environ

    def _for_trace(self, environ: WSGIEnvironment) -> tuple[str, str | None, dict[str, str]]:
        names = [name for name in environ if name.startswith("HTTP_")]
        headers = {name[5:].lower().replace("_", "-"): environ[name] for name in names}
        return environ["REQUEST_METHOD"], self._routes.name(_path(environ)), headers

    @cached_property
    def _routes(self) -> Routes:
        """Read at the first request, as an app gains routes after it is wrapped."""
        return Routes(self.app)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if not self._checked:
            self._check(environ)
        path = _path(environ)
        if self._pages is not None:
            self._pages.join()
            if path in self._pages.paths:
                return self._serve_page(self._pages, environ, start_response)
        if "sojourn.slot" in environ and holds(self.dispatcher, environ["sojourn.slot"]):
            return self.app(environ, start_response)

        size = body = None
        if environ["REQUEST_METHOD"] != "GET" and (
            size := size_hint(environ.get("CONTENT_LENGTH"))
        ):
            body = self._read_body(environ, size)
        route = self._routes.template(path) if self._by_route else None
        slot = self._slot(self.dispatcher, environ, size, route, body)
        if self._reads_headers:
            self._callers.describe(slot, environ, environ.get("REMOTE_ADDR"))
        environ["sojourn.slot"] = slot
        response = Response(slot, start_response)
        if _from_test_client(environ):
            self._follow_test_client(response)
        try:
            started = slot.request()
            if check := departure_check(environ):
                self._sweeper.add(slot, check)
            if not started:
                slot.wait()
        except Overloaded as error:
            return _respond(environ, start_response, *self._refusal(environ, slot, error))
        except BaseException as error:
            slot.release(error)
            raise
        try:
            response.report = report = self._report(environ, slot, None)
            if report is None:
                made = self.app(environ, response.start)
            else:
                environ.update({self._spell(name): text for name, text in report.parent.items()})
                with report:
                    made = self.app(environ, response.start)
            return response.holding(made, environ.get("wsgi.file_wrapper"))
        except BaseException as error:
            slot.release(error)
            raise

    def _check(self, environ: WSGIEnvironment) -> None:
        self._checked = True
        alone = self.dispatcher.config.redis is None
        if alone and environ.get("wsgi.multiprocess") and not environ.get("wsgi.multithread"):
            logging.getLogger("sojourn").warning(
                "this worker takes one request at a time, so there is nothing to schedule; "
                "put `sojourn proxy` in front of it, or give it more threads than slots"
            )

    def _read_body(self, environ: WSGIEnvironment, size: float) -> Features | None:
        """Read a small JSON body, and leave the same bytes for the app."""
        kind, encoding = environ.get("CONTENT_TYPE"), environ.get("HTTP_CONTENT_ENCODING")
        if not self._bodies.wants(environ["REQUEST_METHOD"], size, kind, encoding):
            return None
        if "HTTP_EXPECT" in environ or "HTTP_TRANSFER_ENCODING" in environ:
            return None
        body = b""
        with contextlib.suppress(OSError):  # the app finds the body cut short, as it was
            while len(body) < size and (piece := environ["wsgi.input"].read(int(size) - len(body))):
                body += piece
        environ["wsgi.input"] = io.BytesIO(body)
        return self._bodies.features(body)

    def _follow_test_client(self, response: Response) -> None:
        """Flask's test client leaves a stream unread and open.

        A new request from its thread shows that it is done. Other threads' have to wait and see.
        """

        def release_if_forgotten() -> bool:
            unread = time.monotonic() - response.unread_since
            if unread > _FORGOTTEN and self.dispatcher.engine.scheduler.waiting:
                response.slot.release()
            return False  # its client has not left

        if previous := getattr(self._this_thread, "slot", None):
            previous.release()
        self._this_thread.slot = response.slot
        self._sweeper.add(response.slot, release_if_forgotten)

    def _serve_page(
        self, pages: Pages, environ: WSGIEnvironment, start_response: StartResponse
    ) -> list[bytes]:
        path, theirs = _path(environ), None
        if path == pages.metrics_path and (own := self._routes.page_at(path)):
            accept = acceptable(environ.get("HTTP_ACCEPT"))
            asked = {"PATH_INFO": own, "HTTP_ACCEPT": accept, "HTTP_ACCEPT_ENCODING": "identity"}
            status, headers, body = _fetch(self.app, {**environ, **asked})
            if not status.startswith("200"):  # such as for want of a password
                start_response(status, headers)
                return [body]
            theirs = headers, body
        page = pages.render(path, environ.get("wsgi.multiprocess", False), theirs)
        return _respond(environ, start_response, 200, *page)


def _fetch(app: WSGIApplication, environ: WSGIEnvironment) -> tuple[str, Headers, bytes]:
    heads: list[tuple[str, Headers]] = []
    pieces: list[bytes] = []

    def start(status: str, headers: Headers, exc_info: Any = None) -> Callable[[bytes], None]:
        heads.append((status, headers))
        return pieces.append

    body = app(environ, start)
    try:
        pieces.extend(body)
    finally:
        if hasattr(body, "close"):
            body.close()
    return *heads[-1], b"".join(pieces)


def _respond(
    environ: WSGIEnvironment,
    start_response: StartResponse,
    status: int,
    headers: Headers,
    body: bytes,
) -> list[bytes]:
    start_response(_STATUS_LINES[status], headers)
    return [] if environ["REQUEST_METHOD"] == "HEAD" else [body]
