"""ASGI middleware, for Starlette, FastAPI, Django and the like."""

import asyncio
import contextlib
import multiprocessing
import os
import weakref
from collections.abc import Awaitable, Callable, Iterable
from functools import cached_property

from sojourn.adapters.asgi_client import (
    FILE_SENDS,
    Client,
    Message,
    Paced,
    Receive,
    Scope,
    Send,
    header,
)
from sojourn.adapters.departures import Sweeper
from sojourn.adapters.http import BODY_WAIT, Headers, answer_to, request_key, size_hint
from sojourn.adapters.metrics_page import acceptable
from sojourn.adapters.middleware import Middleware
from sojourn.adapters.options import (
    check_app,
    holds,
)
from sojourn.adapters.pages import Pages
from sojourn.adapters.report import Report
from sojourn.adapters.routes import Routes
from sojourn.config.plans import link_of
from sojourn.dispatch.dispatcher import Dispatcher
from sojourn.errors import Overloaded
from sojourn.runtime.job import Features
from sojourn.runtime.link import Link

__all__ = ["SojournMiddleware"]

App = Callable[[Scope, Receive, Send], Awaitable[None]]

# Watching for a client to leave takes a task that costs more than all the rest of the middleware.
# Few clients leave within one or two of these intervals, so a shorter request goes without.
_UNWATCHED = 0.05


def _path(scope: Scope) -> str:
    """The path as the app's routes see it, without the prefix that it is mounted at."""
    path: str = scope["path"]
    root = scope.get("root_path")
    return path[len(root) :] if root and path.startswith(root + "/") else path


class SojournMiddleware(Middleware[App, Dispatcher, Scope]):
    """Runs each HTTP request in a slot, and answers a refusal with 503 or 429, and Retry-After.

    Give it the settings of a `Dispatcher` (`slots=8`), a `config` file, or a `dispatcher`.
    `key`, `cls`, `flow`, `within` and `features` are functions of the ASGI scope that give the
    arguments of the same names to `Dispatcher.slot`; `within` may be a time instead. With
    `metrics_path` it serves Prometheus metrics there, which name routes and flows only with
    `metrics_names`, and with `status_path` the status page. With `metrics_dir`, both are of all
    worker processes that share the directory. `trust_forwarded` believes the headers of a server
    in front. A wrong setting raises ConfigError, and a WSGI app TypeError.

    A handler finds its slot, for `checkpoint`, at `scope["sojourn.slot"]`. The slot is held until
    the response ends. Background tasks, WebSockets and lifespan events hold none.
    """

    _dispatcher_type = Dispatcher
    _can_pace = True

    def _set_up(self) -> None:
        self._sweeper = Sweeper(Client.look, _UNWATCHED)
        self._searches = self.dispatcher.config.max_slots is not None
        self._paces = self.dispatcher.config.link is not None
        self._links: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, Link | None]
        self._links = weakref.WeakKeyDictionary()
        weakref.finalize(self, self.dispatcher.save)  # at exit, for a server with no lifespan
        check_app(self.app, "asgi")

    def __repr__(self) -> str:
        return f"<ASGI {type(self).__name__} on {self.dispatcher!r}>"

    @staticmethod
    def _usual_key(scope: Scope) -> str:
        query = scope.get("query_string")
        path = _path(scope) if scope.get("root_path") else scope["path"]
        return request_key(scope["method"], path, query.decode("latin-1") if query else "")

    @staticmethod
    def _spell(name: str) -> bytes:
        return name.encode()

    def _headers(self, scope: Scope) -> dict[bytes, bytes]:
        return dict(scope.get("headers", ()))

    def _for_trace(self, scope: Scope) -> tuple[str, str | None, dict[str, str]]:
        headers = {n.decode("latin-1"): v.decode("latin-1") for n, v in scope.get("headers", ())}
        return scope["method"], self._routes.name(_path(scope)), headers

    @cached_property
    def _routes(self) -> Routes:
        """Read at the first request, as an app gains routes after it is wrapped."""
        return Routes(self.app)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            if scope["type"] == "lifespan":
                return await self._lifespan(scope, receive, send)
            return await self.app(scope, receive, send)
        path = _path(scope) if scope.get("root_path") else scope["path"]
        if self._pages is not None:
            self._pages.join()
            if path in self._pages.paths:
                return await self._serve_page(self._pages, scope, receive, send)
        if "sojourn.slot" in scope and holds(self.dispatcher, scope["sojourn.slot"]):
            return await self.app(scope, receive, send)

        client = Client(scope, receive, send)
        try:
            size = body = None
            if scope["method"] != "GET" and (size := size_hint(header(scope, b"content-length"))):
                body = await self._read_body(scope, client, size)
                if client.gone:
                    return await _refuse(send, *answer_to(Overloaded("abandoned")))
            route = self._routes.template(path) if self._by_route else None
            slot = self._slot(self.dispatcher, scope, size, route, body)
            if self._reads_headers:
                peer = scope.get("client")
                self._callers.describe(slot, self._headers(scope), peer and peer[0])
            scope["sojourn.slot"] = client.slot = slot
            watched = self._sweeper.add(client)
            try:
                try:
                    if not slot.request():
                        await slot.wait()
                    elif self._searches:
                        # Handlers that block the loop would run one by one, and show no crowd.
                        await asyncio.sleep(0)
                except Overloaded as error:
                    return await _refuse(send, *self._refusal(scope, slot, error))
                sending = self._paced(scope, client) if self._paces else client.send
                if (report := self._report(scope, slot, None)) is None:
                    await self.app(scope, client.receive, sending)
                else:
                    with report:
                        await self.app(scope, client.receive, _reporting(report, scope, sending))
            except BaseException as error:
                slot.release(asyncio.CancelledError if client.gone else error)
                raise
            finally:
                watched.pop(client, None)
                if slot.state != "ended":  # the app saw its client leave, and stopped short
                    slot.release(asyncio.CancelledError)
        finally:
            if client.reader is not None:
                client.reader.close()

    async def _read_body(self, scope: Scope, client: Client, size: float) -> Features | None:
        kind, encoding = header(scope, b"content-type"), header(scope, b"content-encoding")
        if not self._bodies.wants(scope["method"], size, kind, encoding):
            return None
        body = await client.reading().whole_body(size, BODY_WAIT)
        return None if body is None else self._bodies.features(body)

    def _paced(self, scope: Scope, client: Client) -> Send:
        # A link's timer dies with its loop, and a test client runs a loop for each request.
        loop = asyncio.get_running_loop()
        if loop not in self._links:
            self._links[loop] = link_of(self.dispatcher.config)
        link = self._links[loop]
        if link is None or client.slot.state != "running" or scope["method"] == "HEAD":
            return client.send
        offered = scope.get("extensions") or {}
        scope["extensions"] = {name: offered[name] for name in offered if name not in FILE_SENDS}
        flow = self._flow and client.slot.flow  # a link's policy goes by no other
        return Paced(link, client, flow, self.dispatcher)

    async def _serve_page(self, pages: Pages, scope: Scope, receive: Receive, send: Send) -> None:
        path, theirs = _path(scope), None
        if path == pages.metrics_path and (own := self._routes.page_at(path)):
            messages: list[Message] = []

            async def keep(message: Message) -> None:
                messages.append(message)

            accept = acceptable((header(scope, b"accept") or b"").decode("latin-1"))
            headers = [p for p in scope["headers"] if p[0] not in (b"accept", b"accept-encoding")]
            headers.append((b"accept", accept.encode("latin-1")))
            plain = {**scope, "path": scope["path"].removesuffix(path) + own, "headers": headers}
            await self.app(plain, receive, keep)
            if not messages or messages[0].get("status") != 200:  # such as for want of a password
                for message in messages:
                    await send(message)
                return
            pairs = messages[0].get("headers", ())
            head = [(name.decode("latin-1"), value.decode("latin-1")) for name, value in pairs]
            theirs = head, b"".join(message.get("body", b"") for message in messages)
        await _respond(send, 200, *await pages.rendered(path, _is_worker(), theirs))

    async def _lifespan(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Servers often exit by a signal, which runs no exit handler."""
        heard = False

        async def following() -> Message:
            nonlocal heard
            heard, message = True, await receive()
            if self._pages is not None:
                self._pages.join()
            if message["type"] == "lifespan.shutdown":
                await asyncio.to_thread(self.dispatcher.save)
                if self._pages is not None:
                    await asyncio.to_thread(self._pages.flush)
            return message

        needed = self._pages is not None or self.dispatcher.config.state is not None
        try:
            await self.app(scope, following, send)
        except Exception:
            if heard or not needed:
                raise
        if needed and not heard:  # the app has declined, as Django does
            for _ in ("startup", "shutdown"):
                await send({"type": (await following())["type"] + ".complete"})


def _reporting(report: Report, scope: Scope, send: Send) -> Send:
    if parent := dict(_encoded(report.parent.items())):
        others = [pair for pair in scope.get("headers", ()) if pair[0] not in parent]
        scope["headers"] = [*others, *parent.items()]

    async def sending(message: Message) -> None:
        if message["type"] == "http.response.start":
            report.answered(message["status"])
            headers = [*message.get("headers", ()), *_encoded(report.headers)]
            message = {**message, "headers": headers}
        await send(message)
        if message["type"] == "http.response.body" and not message.get("more_body"):
            report.end()  # background tasks may follow

    return sending


def _is_worker() -> bool:
    """Whether this process may be one of several. ASGI does not say."""
    under_gunicorn = os.environ.get("SERVER_SOFTWARE", "").startswith("gunicorn")
    return under_gunicorn or multiprocessing.parent_process() is not None


async def _refuse(send: Send, status: int, headers: Headers, body: bytes) -> None:
    # Even with no one to read it, middleware around this one insists on a response.
    with contextlib.suppress(OSError):
        await _respond(send, status, headers, body)


def _encoded(headers: Iterable[tuple[str, str]]) -> list[tuple[bytes, bytes]]:
    return [(name.encode("latin-1"), value.encode("latin-1")) for name, value in headers]


async def _respond(send: Send, status: int, headers: Headers, body: bytes) -> None:
    await send({"type": "http.response.start", "status": status, "headers": _encoded(headers)})
    await send({"type": "http.response.body", "body": body})
