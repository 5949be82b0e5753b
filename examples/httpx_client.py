"""Calls an API at most four at a time, from asyncio and then from threads.

uvicorn examples.fastapi_app:app --port 8000
python -m examples.httpx_client http://localhost:8000
"""

import asyncio
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx

from sojourn.adapters.httpx import AsyncSojournTransport, SojournTransport

PATHS = ["/report", *(f"/users/{number}" for number in range(9))] * 2


async def from_asyncio(url):
    async with httpx.AsyncClient(base_url=url, transport=AsyncSojournTransport(slots=4)) as client:
        return await asyncio.gather(*map(client.get, PATHS))


def from_threads(url):
    client = httpx.Client(base_url=url, transport=SojournTransport(slots=4))
    with client, ThreadPoolExecutor(len(PATHS)) as threads:
        return list(threads.map(client.get, PATHS))


if __name__ == "__main__":
    for responses in (asyncio.run(from_asyncio(sys.argv[1])), from_threads(sys.argv[1])):
        print(dict(Counter(response.status_code for response in responses)))
