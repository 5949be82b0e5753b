"""aiohttp's server.

python -m aiohttp.web -H localhost -P 8000 examples.aiohttp_app:make_app
curl localhost:8000/report; curl localhost:8000/metrics
"""

import asyncio

from aiohttp import web

from sojourn.adapters.aiohttp import setup


async def user(request):
    await asyncio.sleep(0.005)
    return web.json_response({"user": int(request.match_info["number"])})


async def report(request):
    await asyncio.sleep(0.2)
    return web.json_response({"report": "done"})


def make_app(argv):
    app = web.Application()
    app.add_routes([web.get(r"/users/{number:\d+}", user), web.get("/report", report)])
    setup(app, slots=8, timeout=30, metrics_path="/metrics")
    return app
