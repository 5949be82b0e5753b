"""Middleware for aiohttp's server."""

import asyncio
import functools
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any, ParamSpec

from aiohttp import Payload, web
from aiohttp.typedefs import Handler

from sojourn.adapters.body import BodyReader
from sojourn.adapters.departures import Sweeper
from sojourn.adapters.http import BODY_WAIT, note_status, request_key, size_hint
from sojourn.adapters.metrics_page import acceptable
from sojourn.adapters.middleware import Middleware
from sojourn.adapters.options import (
    holds,
)
from sojourn.adapters.pages import Pages
from sojourn.adapters.report import Report
from sojourn.dispatch.dispatcher import Dispatcher
from sojourn.dispatch.slot import Slot
from sojourn.errors import Overloaded
from sojourn.runtime.job import Features

__all__ = ["SLOT", "setup"]

P = ParamSpec("P")

# Releases that have typed keys warn of a string.
_key: Any = getattr(web, "RequestKey", lambda name, kind: name)
_REPORT = _key("sojourn.report", Report)
SLOT: Any = _key("sojourn.slot", Slot)
"""A handler finds its slot, for `checkpoint`, at `request[SLOT]`."""


class _Middleware(Middleware[web.Application, Dispatcher, web.Request]):
    """Run each of `app`'s handlers in a slot, inside the middleware that it has so far.

    The arguments and errors are those of the ASGI middleware, with functions of the request. A
    WebSocket holds a slot for its handshake alone. Returns the dispatcher.
    """

    _dispatcher_type = Dispatcher

    def _set_up(self) -> None:
        self._sweeper = Sweeper(_Exchange.look)
        self.app.middlewares.append(self._schedule)
        self.app.on_response_prepare.append(_preparing)
        self.app.cleanup_ctx.append(self._lifetime)

    @staticmethod
    def _usual_key(request: web.Request) -> str:
        return request_key(request.method, request.path, request.rel_url.raw_query_string)

    def _headers(self, request: web.Request) -> Mapping[str, str]:
        if self._callers.trusting:  # of two lines with one name, the last is the front server's
            return {name.lower(): value for name, value in request.headers.items()}
        return request.headers

    def _for_trace(self, request: web.Request) -> tuple[str, str | None, dict[str, str]]:
        resource = request.match_info.route.resource
        headers = {name.lower(): value for name, value in request.headers.items()}
        return request.method, resource.canonical if resource else None, headers

    @web.middleware
    async def _schedule(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._pages is not None and request.path in self._pages.paths:
            return await _serve_page(self._pages, request, handler)
        if holds(self.dispatcher, request.get(SLOT)):
            return await handler(request)
        size = body = None
        if request.method != "GET" and (size := size_hint(request.headers.get("content-length"))):
            body = await _read_body(request, size, self._bodies)
        route = _template(request) if self._by_route else None
        slot = request[SLOT] = self._slot(self.dispatcher, request, size, route, body)
        if self._reads_headers:
            self._callers.describe(slot, self._headers(request), request.remote)
        exchange = _Exchange(request, slot)
        self._sweeper.add(exchange)
        try:
            if not slot.request():
                await slot.wait()
                if exchange.look():
                    slot.release(asyncio.CancelledError)
                    raise Overloaded("abandoned")
            report = self._report(request, slot, None)
        except Overloaded as error:
            status, headers, text = self._refusal(request, slot, error)
            return web.Response(status=status, headers=headers, body=text)
        except BaseException as error:
            slot.release(error)
            raise
        if report is None:
            return await exchange.serve(handler)
        request[_REPORT] = report
        with report:
            try:
                response = await exchange.serve(handler)
            except web.HTTPException as answer:  # such as a 404, which is no error of the server's
                report.answered(answer.status)
                report.end()
                raise
            report.answered(getattr(response, "status", 500))
            return response

    async def _lifetime(self, _: web.Application) -> AsyncIterator[None]:
        if self._pages is not None:
            self._pages.join()
        yield
        await asyncio.to_thread(self.dispatcher.save)


def _as_function(middleware: Callable[P, _Middleware]) -> Callable[P, Dispatcher]:
    @functools.wraps(middleware, assigned=["__doc__"], updated=[])
    def setup(*args: P.args, **kwargs: P.kwargs) -> Dispatcher:
        return middleware(*args, **kwargs).dispatcher

    return setup


setup = _as_function(_Middleware)


async def _preparing(request: web.Request, response: web.StreamResponse) -> None:
    if report := request.pop(_REPORT, None):
        response.headers.extend(report.headers)
    # Going by the request's Upgrade header would let any client skip the queue.
    if response.status == 101 and SLOT in request:
        request[SLOT].release()


class _Exchange:
    """A request and its slot."""

    __slots__ = ("_request", "_slot")

    def __init__(self, request: web.Request, slot: Slot) -> None:
        self._request, self._slot = request, slot

    def look(self) -> bool:
        """Tell the slot if the client has left. Returns whether there is no more to look for."""
        transport = self._request.transport
        if transport is None or transport.is_closing():
            self._slot.client_left()
            return True
        return self._slot.state in ("ended", "bypassed")

    async def serve(self, handler: Handler) -> web.StreamResponse:
        slot = self._slot
        try:
            response = await handler(self._request)
        except web.HTTPException as answer:  # a redirect is raised too
            note_status(slot, answer.status)
            slot.release()
            raise
        except BaseException as error:
            lost = self.look() and isinstance(error, ConnectionError)
            slot.release(asyncio.CancelledError if lost else error)
            raise
        note_status(slot, getattr(response, "status", 500))  # aiohttp reports a missing response
        payload, task = getattr(response, "body", None), asyncio.current_task()
        if isinstance(payload, Payload) and payload.size is None and task is not None:
            # Such as an async generator, which aiohttp runs later in this request's own task.
            task.add_done_callback(functools.partial(self._streamed, response))
        else:
            slot.release()
        return response

    def _streamed(self, response: web.StreamResponse, task: "asyncio.Task[Any]") -> None:
        if task.cancelled():
            self._slot.release(asyncio.CancelledError)
        elif error := task.exception():
            self._slot.release(error)
        else:  # aiohttp swallows the error of a lost connection, and then sets no length
            cut_short = not response.body_length and self.look()
            self._slot.release(asyncio.CancelledError if cut_short else None)


def _template(request: web.Request) -> str | None:
    """Such as "/users/{id}". One that takes the rest of a path names no id."""
    resource = request.match_info.route.resource
    pattern = resource.get_info().get("pattern") if request.match_info and resource else None
    if resource is None or pattern is None or ">.*" in pattern.pattern or ">.+" in pattern.pattern:
        return None
    return resource.canonical


async def _read_body(request: web.Request, size: float, bodies: BodyReader) -> Features | None:
    kind, encoding = request.headers.get("content-type"), request.headers.get("content-encoding")
    if not bodies.wants(request.method, size, kind, encoding):
        return None
    stream = request.content
    try:
        if not stream.is_eof():
            async with asyncio.timeout(BODY_WAIT):
                await stream.wait_eof()
        if stream.at_eof():  # other middleware has read it, and aiohttp kept a copy
            return bodies.features(await request.read())
    except Exception:  # it is slow, or broken in a way that the handler will meet too
        return None
    # A read would empty `request.content`, and aiohttp has no public way to look without one.
    return bodies.features(b"".join(getattr(stream, "_buffer", ())))


async def _serve_page(pages: Pages, request: web.Request, handler: Handler) -> web.StreamResponse:
    resource, theirs = request.match_info.route.resource, None
    if resource is not None and resource.canonical == request.path == pages.metrics_path:
        asked = request.headers.copy()  # the app has a page there
        asked["Accept"], asked["Accept-Encoding"] = acceptable(asked.get("Accept")), "identity"
        own = await handler(request.clone(headers=asked))
        if own.status != 200 or not isinstance(body := getattr(own, "body", None), bytes):
            return own
        theirs = list(own.headers.items()), body
    headers, body = await pages.rendered(request.path, False, theirs)
    return web.Response(headers=headers, body=body)
