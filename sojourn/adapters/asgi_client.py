"""The client's end of an ASGI request: what it sends, whether it has left, and what it is sent."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

from sojourn.adapters.http import note_status, size_hint
from sojourn.dispatch.dispatcher import Dispatcher
from sojourn.dispatch.slot import Slot
from sojourn.runtime.link import Link, Transfer

__all__ = ["FILE_SENDS", "Client", "Message", "Paced", "Receive", "Scope", "Send", "header"]

Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]

FILE_SENDS = ("http.response.pathsend", "http.response.zerocopysend")
"""With these the server sends a file by itself."""
_BODIES = frozenset(("http.response.body", *FILE_SENDS))
# A request's body is read ahead this far, to see whether its client leaves.
_READ_AHEAD = 64 * 1024


def header(scope: Scope, name: bytes) -> bytes | None:
    for field, value in scope.get("headers", ()):
        if field.lower() == name:
            return bytes(value)
    return None


class Client:
    """Gives the app its `receive` and `send`, and tells the request's slot what passes."""

    __slots__ = ("_receive", "_scope", "_seen", "_send", "gone", "reader", "slot")

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._scope, self._receive, self._send = scope, receive, send
        self._seen = self.gone = False
        self.reader: Reader | None = None
        """Made on first use, as most requests are over before anyone reads from them."""
        self.slot: Slot

    def reading(self) -> "Reader":
        if self.reader is None:
            expects = header(self._scope, b"expect") is not None
            self.reader = Reader(self._receive, expects, self._left)
        return self.reader

    def look(self) -> bool:
        """At the second look, start to watch for a disconnect. Returns whether that is done."""
        if not self._seen:
            self._seen = True
            return False
        if self.slot.state in ("waiting", "running"):
            self.reading().watch()
        return True

    def receive(self) -> Awaitable[Message]:
        return self.reading().receive()

    async def send(self, message: Message) -> None:
        if message["type"] in _BODIES:
            if not message.get("more_body"):
                self.slot.release()
        elif (status := message.get("status", 200)) != 200:
            note_status(self.slot, status)
        try:
            await self._send(message)
        except OSError:  # from version 2.4 of ASGI, a server says so that the client has left
            self._left()
            raise

    def _left(self) -> None:
        self.gone = True
        if hasattr(self, "slot"):  # it has none while its body is read
            self.slot.client_left()


class Reader:
    """Reads ahead of the app, and hands it every message unchanged and in order.

    ASGI tells of a disconnect only through `receive`, behind the request's body.
    """

    def __init__(self, receive: Receive, expects: bool, on_gone: Callable[[], None]) -> None:
        """If the client `expects` "100 Continue", the first read is the app's: it sends that."""
        self.gone = False
        self._receive, self._expects = receive, expects
        self._on_gone: Callable[[], None] | None = on_gone
        self._watching = False
        self._unread: deque[Message] = deque()
        self._held = 0
        self._complete = False
        self._blind = False
        self._app_reads = 0
        self._reading: asyncio.Task[None] | None = None

    async def whole_body(self, length: float, seconds: float) -> bytes | None:
        """A copy of a body said to be of `length` bytes, unless it takes over `seconds` to come."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        while not self._complete:
            if self._expects or self.gone or self._held > length + _READ_AHEAD:
                return None
            self._reading = loop.create_task(self._read_one())
            await asyncio.wait([self._reading], timeout=deadline - loop.time())
            if self._reading is not None:  # it is late, or has failed
                return None
        return b"".join(message.get("body", b"") for message in self._unread)

    def watch(self) -> None:
        """Keep a read under way, so that a disconnect is seen whatever the app is doing."""
        self._watching = True
        self._read_ahead()

    def close(self) -> None:
        self._watching, self._on_gone = False, None
        task = self._reading
        if task is not None and not task.cancel() and not task.cancelled():
            task.exception()  # the app has had it, or has no need of it

    async def receive(self) -> Message:
        while not self._unread and self._reading is not None:
            await asyncio.shield(self._reading)
        try:
            if self._unread:
                message = self._unread.popleft()
                self._held -= _weight(message)
                return message
            self._app_reads += 1
            self._expects = False
            try:
                return self._note(await self._receive())
            finally:
                self._app_reads -= 1
        finally:
            self._read_ahead()

    def _read_ahead(self) -> None:
        if not self._watching or self._reading is not None or self._app_reads:
            return
        room = self._held <= _READ_AHEAD or self._complete
        if room and not (self.gone or self._blind or self._expects):
            self._reading = asyncio.create_task(self._read_one())

    async def _read_one(self) -> None:
        # One message a task, since the app waits on the task for the next message.
        message = await self._receive()
        self._unread.append(message)
        self._held += _weight(message)
        self._reading = None
        self._note(message)
        self._read_ahead()

    def _note(self, message: Message) -> Message:
        if message["type"] == "http.disconnect":
            self.gone = True
            if self._on_gone is not None:
                self._on_gone()
        elif self._complete:  # a server that repeats itself will never report a disconnect
            self._blind = True
        elif not message.get("more_body"):
            self._complete = True
        return message


def _weight(message: Message) -> int:
    return len(message.get("body", b"")) + 64


class Paced:
    """Stands in for `send`, and passes a response's body through the shared link."""

    def __init__(
        self, link: Link, client: Client, flow: str | None, dispatcher: Dispatcher
    ) -> None:
        self._link, self._client, self._flow, self._dispatcher = link, client, flow, dispatcher
        self._transfer: Transfer | None = None

    async def __call__(self, message: Message) -> None:
        link, client, slot = self._link, self._client, self._client.slot
        body = message.get("body")
        if self._transfer is None or not body:
            await client.send(message)
            if message["type"] == "http.response.start":
                length = size_hint(header(message, b"content-length"))
                self._transfer = link.open(length, slot.cls, self._flow)
                client.reading().watch()
            return
        for start in range(0, len(body), link.chunk):
            if client.gone:
                # Many servers discard what is sent now, and the link must not be spent on it.
                slot.release(asyncio.CancelledError)
                await asyncio.sleep(0)
            if client.gone or self._dispatcher.dry_run:
                await client.send({**message, "body": body[start:]})
                return
            chunk = body[start : start + link.chunk]
            more = start + len(chunk) < len(body) or message.get("more_body", False)
            await link.turn(self._transfer, len(chunk))
            await client.send({**message, "body": chunk, "more_body": more})
