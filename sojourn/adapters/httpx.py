"""Transports that schedule the calls an httpx client makes.

They serve httpx2's clients too, as used by `openai`. It has the same interface, but insists on its
own classes, so each request is answered with those of the library that it came from.
"""

import asyncio
import contextlib
import functools
import sys
from collections.abc import AsyncIterator, Iterator
from types import ModuleType
from typing import Any, Generic, Self, TypeVar, Unpack

import httpx

from sojourn.adapters.body import BodyReader
from sojourn.adapters.http import TOO_MUCH, note_status, request_key, size_hint
from sojourn.adapters.options import (
    Adapter,
    ConfigPath,
    FeaturesOf,
    NameOf,
    WithinOf,
    method_and_path,
)
from sojourn.adapters.report import SDK, wait_of
from sojourn.dispatch.base import BaseDispatcher
from sojourn.dispatch.blocking import BlockingDispatcher
from sojourn.dispatch.blocking_slot import BlockingSlot
from sojourn.dispatch.dispatcher import Dispatcher
from sojourn.dispatch.settings import Settings
from sojourn.dispatch.slot import Slot
from sojourn.errors import Overloaded
from sojourn.runtime.job import Features

__all__ = ["AsyncSojournTransport", "SojournTransport"]

D = TypeVar("D", bound=BaseDispatcher)
T = TypeVar("T")


def _library(request: httpx.Request) -> ModuleType:
    return httpx if isinstance(request, httpx.Request) else sys.modules.get("httpx2", httpx)


@functools.cache
def _derived(ours: type, theirs: type) -> Any:
    return ours if issubclass(ours, theirs) else type(ours.__name__, (ours, theirs), {})


class _Inner(Generic[T]):
    """The transport that makes the calls: the user's, or else those of a plain client."""

    def __init__(self, given: T | None, prefix: str, method: str) -> None:
        if given is not None and not hasattr(given, method):
            raise TypeError(
                f"transport should be one such as httpx.{prefix}HTTPTransport(), not {given!r}; "
                "settings go by name, as in slots=8"
            )
        self._given, self._prefix = given, prefix
        self._clients: dict[ModuleType, Any] = {}
        self.used: dict[int, T] = {} if given is None else {id(given): given}
        if given is None:
            self._client(httpx)  # now, as it reads certificates from disk

    def _client(self, library: ModuleType) -> Any:
        if library not in self._clients:
            # The slots bound the connections. A smaller pool would be a hidden FIFO queue.
            limits = library.Limits(max_connections=None, max_keepalive_connections=None)
            client = getattr(library, f"{self._prefix}Client")(limits=limits)
            self._clients.setdefault(library, client)
        return self._clients[library]

    @contextlib.contextmanager
    def calling(self, request: httpx.Request) -> Iterator[T]:
        library, transport = _library(request), self._given
        if transport is None:
            # A client with a transport ignores HTTP_PROXY and NO_PROXY, and httpx has no public
            # way to ask what one without would choose.
            transport = self._client(library)._transport_for_url(request.url)  # noqa: SLF001
            self.used[id(transport)] = transport
        try:
            yield transport
        except AssertionError as error:  # as each library's transports do at the other's request
            if isinstance(transport, library.BaseTransport | library.AsyncBaseTransport):
                raise
            name = library.__name__
            raise TypeError(
                f"this client is {name}'s, so the inner transport must be too: "
                f"use {name}.{self._prefix}HTTPTransport(), or leave it out"
            ) from error


class _Refused(Overloaded, httpx.TransportError):
    """Caught by code that knows of sojourn, and by code that knows only of httpx."""

    def __init__(self, reason: str, retry_after: float) -> None:
        httpx.TransportError.__init__(self, reason)
        self.args = self.reason, self.retry_after = reason, retry_after

    def __reduce__(self) -> tuple[Any, ...]:
        return _Refused, self.args, vars(self)  # a derived class has no name to import


def _refused(error: Overloaded, library: ModuleType) -> _Refused:
    refused: _Refused = _derived(_Refused, library.TransportError)(error.reason, error.retry_after)
    return refused


def _body_features(
    request: httpx.Request, size: float | None, bodies: BodyReader
) -> Features | None:
    stream: Any = request.stream
    if not size or not isinstance(stream, _library(request).ByteStream):  # others are read once
        return None
    kind, encoding = request.headers.get("content-type"), request.headers.get("content-encoding")
    if not bodies.wants(request.method, size, kind, encoding):
        return None
    return bodies.features(b"".join(stream))


class _Transport(Adapter[D, httpx.Request], Generic[T, D]):
    _prefix: str
    """Of the names of the library's classes."""
    _method: str

    def __init__(
        self,
        transport: T | None = None,
        *,
        dispatcher: D | None = None,
        config: ConfigPath | None = None,
        key: NameOf[httpx.Request] = method_and_path,
        cls: NameOf[httpx.Request] | None = None,
        flow: NameOf[httpx.Request] | None = None,
        within: WithinOf[httpx.Request] | None = None,
        features: FeaturesOf[httpx.Request] | None = None,
        **options: Unpack[Settings],
    ) -> None:
        super().__init__(dispatcher, config, options, key, cls, flow, within, features)
        self._inner = _Inner(transport, self._prefix, self._method)
        self._given: Any = transport
        self._blocks = 0
        """The `with` blocks in which the user's transport has been entered."""
        self._raised: tuple[object, ...] = (None, None, None)

    @staticmethod
    def _usual_key(request: httpx.Request) -> str:
        return request_key(request.method, request.url.path, request.url.query.decode("latin-1"))

    def _headers(self, request: httpx.Request) -> httpx.Headers:
        return request.headers

    def _waited(self, slot: Slot | BlockingSlot, refusal: str | None = None) -> None:
        if SDK in sys.modules and slot.state != "bypassed":
            from sojourn.adapters.tracing import Trace

            Trace([], slot, wait_of(slot, self.dispatcher.now()), refusal).add_wait()


class SojournTransport(_Transport[httpx.BaseTransport, BlockingDispatcher], httpx.BaseTransport):
    """For `httpx.Client(transport=...)`. Each call holds a slot until its response is closed.

    `transport` makes the calls, and takes the TLS and proxy settings. Without it they are those
    of a plain client. The other arguments are the WSGI middleware's, with functions of the request.
    A refusal raises an error that is both `Overloaded` and `httpx.TransportError`. A wrong
    setting raises ConfigError.
    """

    _dispatcher_type = BlockingDispatcher
    _prefix, _method = "", "handle_request"

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        library, size = _library(request), size_hint(request.headers.get("content-length"))
        body = _body_features(request, size, self._bodies)
        slot = self._slot(self.dispatcher, request, size, body=body)
        try:
            slot.acquire()
        except Overloaded as error:
            self._waited(slot, error.reason)
            raise _refused(error, library) from None
        with _leaving_on_error(slot), self._inner.calling(request) as inner:
            self._waited(slot)
            response = inner.handle_request(request)
            return _holding(slot, response, _derived(_Stream, library.SyncByteStream))

    def __enter__(self) -> Self:
        if hasattr(self._given, "__enter__"):
            self._given.__enter__()
            self._blocks += 1
        return self

    def __exit__(self, *raised: object) -> None:
        self._raised = raised
        self.close()

    def close(self) -> None:
        if self._blocks:
            self._blocks -= 1
            self._given.__exit__(*self._raised)
        else:
            for transport in list(self._inner.used.values()):
                transport.close()
        self.dispatcher.save()


class AsyncSojournTransport(
    _Transport[httpx.AsyncBaseTransport, Dispatcher], httpx.AsyncBaseTransport
):
    """`SojournTransport` for `httpx.AsyncClient`, on asyncio. Its `dispatcher` is a Dispatcher."""

    _dispatcher_type = Dispatcher
    _prefix, _method = "Async", "handle_async_request"

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        library, size = _library(request), size_hint(request.headers.get("content-length"))
        body = _body_features(request, size, self._bodies)
        slot = self._slot(self.dispatcher, request, size, body=body)
        try:
            await slot.acquire()
        except Overloaded as error:
            self._waited(slot, error.reason)
            raise _refused(error, library) from None
        with _leaving_on_error(slot), self._inner.calling(request) as inner:
            self._waited(slot)
            response = await inner.handle_async_request(request)
            return _holding(slot, response, _derived(_AsyncStream, library.AsyncByteStream))

    async def __aenter__(self) -> Self:
        if hasattr(self._given, "__aenter__"):
            await self._given.__aenter__()
            self._blocks += 1
        return self

    async def __aexit__(self, *raised: object) -> None:
        self._raised = raised
        await self.aclose()

    async def aclose(self) -> None:
        if self._blocks:
            self._blocks -= 1
            await self._given.__aexit__(*self._raised)
        else:
            for transport in list(self._inner.used.values()):
                await transport.aclose()
        if self.dispatcher.config.state is not None:
            await asyncio.to_thread(self.dispatcher.save)


@contextlib.contextmanager
def _leaving_on_error(slot: Slot | BlockingSlot) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        slot.release(error)
        raise


def _holding(
    slot: Slot | BlockingSlot, response: httpx.Response, kind: "type[_Stream | _AsyncStream]"
) -> httpx.Response:
    if response.status_code in TOO_MUCH:
        slot.overloaded()
    note_status(slot, response.status_code)
    if response.is_closed:  # already read, as from a cache or a mock: no one will close it
        slot.release()
    response.stream = kind(slot, response.stream)
    return response


class _Held:
    """A response's body, which gives its slot back when it is closed, fails or is dropped.

    Closing it early counts as success: a reader of events stops at the last one it wants.
    """

    def __init__(self, slot: Slot | BlockingSlot, stream: Any) -> None:
        self._slot, self._stream = slot, stream

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """A stream that has failed is over, whether or not it is then closed."""
        try:
            yield
        except GeneratorExit:
            raise
        except BaseException as error:
            self._slot.release(error)
            raise


class _Stream(_Held, httpx.SyncByteStream):
    def __iter__(self) -> Iterator[bytes]:
        with self._reading():
            yield from self._stream

    def close(self) -> None:
        with _leaving_on_error(self._slot):
            self._stream.close()
        self._slot.release()

    def __del__(self) -> None:
        self._slot.release(GeneratorExit)


class _AsyncStream(_Held, httpx.AsyncByteStream):
    def __init__(self, slot: Slot | BlockingSlot, stream: Any) -> None:
        super().__init__(slot, stream)
        self._loop = asyncio.get_running_loop()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        with self._reading():
            async for chunk in self._stream:
                yield chunk

    async def aclose(self) -> None:
        with _leaving_on_error(self._slot):
            await self._stream.aclose()
        self._slot.release()

    def __del__(self) -> None:
        if self._slot.state == "running":
            with contextlib.suppress(RuntimeError):  # the loop is closed
                self._loop.call_soon_threadsafe(self._slot.release, GeneratorExit)
