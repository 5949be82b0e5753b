"""Starlette, with a long job that lets short ones past.

uvicorn examples.starlette_app:app --port 8000
curl localhost:8000/export/200 & curl localhost:8000/ping
"""

import asyncio

from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from sojourn.adapters.asgi import SojournMiddleware


async def ping(request):
    return PlainTextResponse("pong\n")


async def export(request):
    pages = min(request.path_params["pages"], 1000)
    for page in range(pages):
        await asyncio.sleep(0.01)  # stands for a query
        await request.scope["sojourn.slot"].checkpoint(progress=(page + 1) / pages)
    return PlainTextResponse(f"exported {pages} pages\n")


app = SojournMiddleware(
    Starlette(routes=[Route("/ping", ping), Route("/export/{pages:int}", export)]),
    slots=1,
    policy="srpt",
    metrics_path="/metrics",
)
