"""ASGI middleware, for Starlette, FastAPI, Django and the like."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

from sojourn.adapters.http import is_failure, refusal, size_hint
from sojourn.adapters.options import ConfigPath, dispatcher_from
from sojourn.config.plans import link_of
from sojourn.dispatcher import Dispatcher
from sojourn.errors import Overloaded
from sojourn.runtime.link import Link, Transfer
from sojourn.runtime.slot import Slot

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
    A handler finds its slot, for `checkpoint`, at `scope["sojourn.slot"]`.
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
        self._link = link_of(self.dispatcher._engine.config)
        self._metrics_path = metrics_path
        if metrics_path is not None:
            from sojourn.adapters.prometheus import exposition

            self._metrics = exposition(self.dispatcher)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self.app(scope, self._saving_at_shutdown(receive), send)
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

        scope["sojourn.slot"] = slot
        if self._link is not None:
            send = _Paced(self._link, slot, send)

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

    def _saving_at_shutdown(self, receive: Receive) -> Receive:
        """Servers often exit by a signal, which runs no exit handler."""

        async def saving() -> Message:
            message = await receive()
            if message["type"] == "lifespan.shutdown":
                await asyncio.to_thread(self.dispatcher._engine.save)
            return message

        return saving


class _Paced:
    """Sends a response's body through the shared link."""

    def __init__(self, link: Link, slot: Slot, send: Send) -> None:
        self._link, self._slot, self._send = link, slot, send
        self._transfer: Transfer | None = None

    async def __call__(self, message: Message) -> None:
        link, slot = self._link, self._slot
        if message["type"] == "http.response.start" and slot.state == "running":
            length = size_hint(_header(message, b"content-length"))
            self._transfer = link.open(length, slot.cls, slot.flow)
        body = message.get("body")
        if self._transfer is None or not body:
            return await self._send(message)
        for start in range(0, len(body), link.chunk):
            chunk = body[start : start + link.chunk]
            more = start + len(chunk) < len(body) or message.get("more_body", False)
            await link.turn(self._transfer, len(chunk))
            await self._send({**message, "body": chunk, "more_body": more})
        return None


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
        if field.lower() == name:
            return bytes(value)
    return None


async def _respond(send: Send, status: int, headers: list[tuple[str, str]], body: bytes) -> None:
    encoded = [(name.encode(), value.encode()) for name, value in headers]
    await send({"type": "http.response.start", "status": status, "headers": encoded})
    await send({"type": "http.response.body", "body": body})
