"""The admin port: /metrics, /healthz and the status page."""

import asyncio
from contextlib import suppress
from typing import TYPE_CHECKING

from sojourn.adapters.proxy.answers import render

if TYPE_CHECKING:
    from sojourn.adapters.proxy.sidecar import Sidecar

__all__ = ["Admin"]

Page = tuple[int, list[tuple[str, str]], bytes]

_CONNECTIONS = 64
_TIMEOUT = 10.0
_TEXT = [("content-type", "text/plain; charset=utf-8")]


class Admin:
    """Answers one request a connection."""

    def __init__(self, sidecar: "Sidecar") -> None:
        self._sidecar = sidecar
        self._open = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._open += 1
        try:
            # The stream reports a cancellation at exit as an error, so that ends quietly too.
            with suppress(OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
                async with asyncio.timeout(_TIMEOUT):
                    if self._open <= _CONNECTIONS:
                        await self._answer(reader, writer)
        finally:
            self._open -= 1
            writer.transport.abort()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        head = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1")
        method, _, rest = head.partition(" ")
        page = await self._page(method, rest.partition(" ")[0].partition("?")[0])
        if not writer.is_closing():
            writer.write(render(*page, keep_alive=False, head_only=method == "HEAD"))
            writer.close()
            await writer.wait_closed()

    async def _page(self, method: str, path: str) -> Page:
        if method not in ("GET", "HEAD"):
            return 405, [*_TEXT, ("allow", "GET, HEAD")], b"Only GET and HEAD are allowed.\n"
        if path == "/healthz":
            return (503, _TEXT, b"draining\n") if self._sidecar.draining else (200, _TEXT, b"ok\n")
        page = await asyncio.to_thread(self._report, path)
        return (404, _TEXT, b"Not found.\n") if page is None else (200, *page)

    def _report(self, path: str) -> tuple[list[tuple[str, str]], bytes] | None:
        # Imported when first asked for, which keeps them out of the time to start.
        if path == "/metrics":
            from sojourn.adapters.proxy.metrics import metrics_page

            return metrics_page(self._sidecar)
        from sojourn.adapters.status import status_response

        dispatcher = self._sidecar.dispatcher
        return status_response(path, dispatcher.stats(), dispatcher._host.clock())
