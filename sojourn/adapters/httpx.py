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
from typing import Any, Generic, TypeVar, Unpack

import httpx

from sojourn.adapters.body import BodyReader
from sojourn.adapters.http import is_failure, request_key, size_hint
from sojourn.adapters.options import (
    Adapter,
    ConfigPath,
    FeaturesOf,
    NameOf,
    WithinOf,
    method_and_path,
)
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
    """The transport that makes the calls: the user's, or else each library's usual one."""

    def __init__(self, given: T | None, usual: str, method: str) -> None:
        if given is not None and not hasattr(given, method):
            raise TypeError(
                f"transport should be one such as httpx.{usual}(), not {given!r}; "
                "settings go by name, as in slots=8"
            )
        self._given, self._usual = given, usual
        self.opened: dict[ModuleType, T] = {}
        self.opened[httpx] = self.of(httpx)  # now, as it reads certificates from disk

    def of(self, library: ModuleType) -> T:
        if self._given is not None:
            return self._given
        if library not in self.opened:
            # The slots bound the connections. A smaller pool would be a hidden FIFO queue.
            limits = library.Limits(max_connections=None, max_keepalive_connections=None)
            self.opened.setdefault(library, getattr(library, self._usual)(limits=limits))
        return self.opened[library]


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
    _usual: str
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
        self._inner = _Inner(transport, self._usual, self._method)

    @staticmethod
    def _usual_key(request: httpx.Request) -> str:
        return request_key(request.method, request.url.path, request.url.query.decode("latin-1"))


class SojournTransport(_Transport[httpx.BaseTransport, BlockingDispatcher], httpx.BaseTransport):
    """For `httpx.Client(transport=...)`. Each call holds a slot until its response is closed.

    `transport` makes the calls, and takes the TLS and proxy settings. The other arguments are
    those of the WSGI middleware, with functions of the request.
    A refusal raises an error that is both `Overloaded` and `httpx.TransportError`. A wrong
    setting raises ConfigError.
    """

    _dispatcher_type = BlockingDispatcher
    _usual, _method = "HTTPTransport", "handle_request"

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        library, size = _library(request), size_hint(request.headers.get("content-length"))
        body = _body_features(request, size, self._bodies)
        slot = self._slot(self.dispatcher, request, size, body=body)
        try:
            slot.acquire()
        except Overloaded as error:
            raise _refused(error, library) from None
        with _leaving_on_error(slot):
            response = self._inner.of(library).handle_request(request)
            return _holding(slot, response, _derived(_Stream, library.SyncByteStream))

    def close(self) -> None:
        for transport in self._inner.opened.values():
            transport.close()
        self.dispatcher.save()


class AsyncSojournTransport(
    _Transport[httpx.AsyncBaseTransport, Dispatcher], httpx.AsyncBaseTransport
):
    """`SojournTransport` for `httpx.AsyncClient`, on asyncio. Its `dispatcher` is a Dispatcher."""

    _dispatcher_type = Dispatcher
    _usual, _method = "AsyncHTTPTransport", "handle_async_request"

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        library, size = _library(request), size_hint(request.headers.get("content-length"))
        body = _body_features(request, size, self._bodies)
        slot = self._slot(self.dispatcher, request, size, body=body)
        try:
            await slot.acquire()
        except Overloaded as error:
            raise _refused(error, library) from None
        with _leaving_on_error(slot):
            response = await self._inner.of(library).handle_async_request(request)
            return _holding(slot, response, _derived(_AsyncStream, library.AsyncByteStream))

    async def aclose(self) -> None:
        for transport in self._inner.opened.values():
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
    if is_failure(response.status_code):
        slot.fail()
    if response.is_closed:  # already read, as from a cache or a mock: no one will close it
        slot.release()
    else:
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
