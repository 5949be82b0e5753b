"""ASGI middleware, for Starlette, FastAPI, Django and the like."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

from sojourn.adapters.http import is_failure, refusal, size_hint
from sojourn.adapters.options import ConfigPath, dispatcher_from
from sojourn.dispatcher import Dispatcher
from sojourn.errors import Overloaded

__all__ = ["SojournMiddleware"]

Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Scope, Receive, Send], Awaitable[None]]

# A waiting request's body is read ahead this far, to see whether its client leaves.
_READ_AHEAD = 64 * 1024


def _default_key(scope: Scope) -> str:
    key = f"{scope['method']} {scope['path']}"
    query = scope.get("query_string")
    return f"{key}?{query.decode('latin-1')}" if query else key


class SojournMiddleware:
    """Runs each HTTP request in a slot, and answers a refusal with 503 and Retry-After.

    Give it the settings of a `Dispatcher` (`slots=8`), a `config` file, or a `dispatcher`.
    `key`, `cls` and `flow` are functions of the ASGI scope that give the arguments of the same
    names to `Dispatcher.slot`. With `metrics_path`, it serves Prometheus metrics there.
    WebSockets and lifespan events pass through and hold no slot.
    """

    def __init__(
        self,
        app: App,
        *,
        dispatcher: Dispatcher | None = None,
        config: ConfigPath | None = None,
        key: Callable[[Scope], str | None] = _default_key,
        cls: Callable[[Scope], str | None] | None = None,
        flow: Callable[[Scope], str | None] | None = None,
        metrics_path: str | None = None,
        **options: Any,
    ) -> None:
        self.app = app
        self.dispatcher = dispatcher_from(Dispatcher, dispatcher, config, options)
        self._key, self._cls, self._flow = key, cls, flow
        self._metrics_path = metrics_path
        if metrics_path is not None:
            from sojourn.adapters.prometheus import exposition

            self._metrics = exposition(self.dispatcher)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        if scope["path"] == self._metrics_path:
            return await _respond(send, 200, *await asyncio.to_thread(self._metrics))

        length = None if scope["method"] == "GET" else _header(scope, b"content-length")
        slot = self.dispatcher.slot(
            self._key(scope),
            size_hint(length) if length else None,
            cls=self._cls and self._cls(scope),
            flow=self._flow and self._flow(scope),
        )

        def observed(message: Message) -> Awaitable[None]:
            if message["type"] == "http.response.start" and is_failure(message["status"]):
                slot.fail()
            return send(message)

        lookout = None
        try:
            try:
                if not slot._admit():
                    # Reading would tell a client that waits for "100 Continue" to go ahead.
                    if _header(scope, b"expect") is None:
                        receive = lookout = _Lookout(receive, slot._give_up)
                    await slot._wait()
            except Overloaded as error:
                return await _respond(send, 503, *refusal(error))
            if slot.state == "ended":
                return None
            if lookout is not None:
                lookout.stand_down()
            try:
                await self.app(scope, receive, observed)
            except BaseException as error:
                slot._leave(type(error))
                raise
            return slot._leave(None)
        finally:
            if lookout is not None:
                lookout.close()


class _Lookout:
    """Watches a waiting request for a disconnect, then gives the app all that it read."""

    def __init__(self, receive: Receive, on_disconnect: Callable[[], None]) -> None:
        self._receive = receive
        self._on_disconnect = on_disconnect
        self._read: deque[Message] = deque()
        self._watching = True
        self._task = asyncio.create_task(self._watch())

    async def _watch(self) -> None:
        held = 0
        while self._watching and held <= _READ_AHEAD:
            complete = bool(self._read) and not self._read[-1].get("more_body")
            message = await self._receive()
            self._read.append(message)
            if message["type"] == "http.disconnect":
                if self._watching:
                    self._on_disconnect()
                return
            if complete:  # a server that repeats itself will never report a disconnect
                return
            held += len(message.get("body", b"")) + 64

    def stand_down(self) -> None:
        """Start no more reads. One under way is left to finish, so that no message is lost."""
        self._watching = False

    def close(self) -> None:
        if not self._task.cancel() and not self._task.cancelled():
            self._task.exception()  # the app has had it, or has no need of it

    async def __call__(self) -> Message:
        if not self._read:
            await asyncio.shield(self._task)
        return self._read.popleft() if self._read else await self._receive()


def _header(scope: Scope, name: bytes) -> bytes | None:
    for field, value in scope.get("headers", ()):
        if field == name:
            return bytes(value)
    return None


async def _respond(send: Send, status: int, headers: list[tuple[str, str]], body: bytes) -> None:
    encoded = [(name.encode(), value.encode()) for name, value in headers]
    await send({"type": "http.response.start", "status": status, "headers": encoded})
    await send({"type": "http.response.body", "body": body})
