"""With nothing set, the middleware finds the size of a pool of real PostgreSQL connections."""

import asyncio
import contextlib
import os
import shutil
import subprocess
import tempfile
from collections import deque
from pathlib import Path

import asyncpg
import httpx
import pytest
from fastapi import FastAPI

from sojourn.adapters.asgi import SojournMiddleware
from tests.conftest import lacking
from tests.waiting import eventually

POOL, CLIENTS = 4, 32


@pytest.fixture
def postgres():
    """The folder that holds its socket."""
    debian = os.pathsep.join(map(str, Path("/usr/lib/postgresql").glob("*/bin")))
    if not (initdb := shutil.which("initdb") or shutil.which("initdb", path=debian)):
        lacking("PostgreSQL is not installed")
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        if user:
            shutil.chown(folder, user)

        def run(*command):
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        control = (Path(initdb).with_name("pg_ctl"), "-D", folder)
        run(initdb, "--no-sync", "--auth=trust", "--username=shop", "--locale=C", folder)
        run(*control, "-l", "log", "-o", f"-k {folder} -h '' -F", "start")
        try:
            yield folder
        finally:
            run(*control, "-m", "immediate", "stop")


async def test_the_queue_moves_from_the_pool_to_the_dispatcher(postgres):
    app, inside, crowds = FastAPI(), [], deque(maxlen=100)

    @app.get("/{page}")
    async def query(page: str):
        inside.append(page)
        crowds.append(len(inside))
        try:
            await pool.execute("select pg_sleep($1)", 0.03 if page == "search" else 0.015)
        finally:
            inside.pop()

    async def client(page):
        while not done.is_set():
            assert (await http.get(page)).status_code == 200

    limited, done = SojournMiddleware(app), asyncio.Event()
    async with contextlib.AsyncExitStack() as stack:
        making = asyncpg.create_pool(
            host=postgres, user="shop", database="postgres", min_size=POOL, max_size=POOL
        )
        pool = await stack.enter_async_context(making)
        stack.push_async_callback(limited.dispatcher.aclose)
        http = httpx.AsyncClient(transport=httpx.ASGITransport(limited), base_url="http://shop")
        group = await stack.enter_async_context(asyncio.TaskGroup())
        stack.callback(done.set)
        for page in ("/item", "/search") * (CLIENTS // 2):
            group.create_task(client(page))
        await eventually(lambda: max(crowds, default=0) > 4 * POOL)
        await eventually(lambda: min(crowds) >= POOL - 1 and max(crowds) <= 2 * POOL)
        assert limited.dispatcher.stats().waiting >= CLIENTS / 2
