"""FastAPI, with a health check that never queues.

uvicorn examples.fastapi_app:app --port 8000
curl localhost:8000/report; curl localhost:8000/metrics
"""

import asyncio

from fastapi import FastAPI

from sojourn import Dispatcher
from sojourn.adapters.asgi import SojournMiddleware

# Built here, a wrong setting stops the server. FastAPI builds its middleware only once serving.
dispatcher = Dispatcher(
    slots=8, timeout=30, classes={"health": {"match": "/healthz", "bypass": True}}
)
app = FastAPI()
app.add_middleware(SojournMiddleware, dispatcher=dispatcher, metrics_path="/metrics")


@app.get("/healthz")
async def health():
    return {"waiting": dispatcher.stats().waiting}


@app.get("/users/{number}")
async def user(number: int):
    await asyncio.sleep(0.005)
    return {"user": number}


@app.get("/report")
async def report():
    await asyncio.sleep(0.2)
    return {"report": "done"}
