"""Each kind of middleware around a real framework, in this process and behind one interface."""

import asyncio
import contextlib
from types import SimpleNamespace

import httpx
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from flask import Flask, request
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from sojourn.adapters import aiohttp, asgi, wsgi

HEADER = {
    "asgi": lambda name: lambda scope: dict(scope["headers"]).get(name.encode()),
    "wsgi": lambda name: lambda environ: environ.get("HTTP_" + name.upper().replace("-", "_")),
    "aiohttp": lambda name: lambda request: request.headers.get(name),
}
every_server = pytest.mark.parametrize("kind", HEADER)


@contextlib.asynccontextmanager
async def serving(kind, **settings):
    """/status/N answers with that status. `slots` has the slot of each request that ran."""
    slots, settings = [], {"slots": 1, **settings}
    async with contextlib.AsyncExitStack() as stack:
        dispatcher, send = await globals()[f"_{kind}"](stack, slots, settings)

        async def get(headers=(), status=200):
            return await send(f"/status/{status}", headers=headers)

        async def slot(headers=(), status=200):
            assert (await get(headers, status)).status_code == status
            return slots[-1]

        @contextlib.asynccontextmanager
        async def full(**options):
            held = dispatcher.slot(**options)
            assert held.request()
            try:
                yield
            finally:
                held.release()

        yield SimpleNamespace(dispatcher=dispatcher, get=get, slot=slot, full=full)


async def _asgi(stack, slots, settings):
    async def handle(request):
        slots.append(request.scope["sojourn.slot"])
        return Response(None, request.path_params["code"], {"server-timing": "db;dur=1"})

    app = asgi.SojournMiddleware(
        Starlette(routes=[Route("/status/{code:int}", handle)]), **settings
    )
    return app.dispatcher, httpx.AsyncClient(
        transport=httpx.ASGITransport(app), base_url="http://a"
    ).get


async def _wsgi(stack, slots, settings):
    flask = Flask(__name__)

    @flask.get("/status/<int:code>")
    def handle(code):
        slots.append(request.environ["sojourn.slot"])
        return "", code, {"server-timing": "db;dur=1"}

    app = wsgi.SojournMiddleware(flask, **settings)
    client = httpx.Client(transport=httpx.WSGITransport(app), base_url="http://a")
    return app.dispatcher, lambda path, headers: asyncio.to_thread(
        client.get, path, headers=headers
    )


async def _aiohttp(stack, slots, settings):
    async def handle(request):
        slots.append(request[aiohttp.SLOT])
        status = int(request.match_info["code"])
        if status == 404:
            raise web.HTTPNotFound
        return web.Response(status=status, headers={"server-timing": "db;dur=1"})

    app = web.Application()
    app.router.add_get("/status/{code}", handle)
    dispatcher = aiohttp.setup(app, **settings)
    server = await stack.enter_async_context(TestServer(app))
    client = httpx.AsyncClient(base_url=str(server.make_url("")), trust_env=False, verify=False)
    return dispatcher, (await stack.enter_async_context(client)).get
