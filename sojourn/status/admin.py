"""The admin port: /metrics, health checks and the status page."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from inspect import isawaitable

from sojourn.engine import Stats
from sojourn.status import Content, status_response
from sojourn.text.http import render

__all__ = ["Admin", "Content"]

Page = tuple[int, list[tuple[str, str]], bytes]
Check = Callable[[], str | Awaitable[str | None] | None]
"""Says what is wrong, or returns None. It may be a coroutine function."""

_CONNECTIONS = 64
_TIMEOUT = 10.0
_TEXT = [("content-type", "text/plain; charset=utf-8")]


class Admin:
    """Answers one request a connection."""

    def __init__(
        self,
        stats: Callable[[], tuple[Stats, float]],
        metrics: Callable[[], Content],
        checks: Mapping[str, Check],
    ) -> None:
        """`stats` also gives the time on their clock. It and `metrics` are called on a thread.

        `checks` are by path, such as /healthz.
        """
        self._stats = stats
        self._metrics = metrics
        self._checks = checks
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
        if (check := self._checks.get(path)) is not None:
            problem = check()
            if isawaitable(problem):
                problem = await problem
            return (503, _TEXT, f"{problem}\n".encode()) if problem else (200, _TEXT, b"ok\n")
        page = await asyncio.to_thread(self._report, path)
        return (404, _TEXT, b"Not found.\n") if page is None else (200, *page)

    def _report(self, path: str) -> Content | None:
        return self._metrics() if path == "/metrics" else status_response(path, *self._stats())
