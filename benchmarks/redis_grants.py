"""Grants a second through Redis: sojourn beside a plain Redis semaphore.

    python -m benchmarks.redis_grants [--quick]

It starts its own `redis-server` on loopback, which competes for the same cores. In each of 1, 2
and 4 processes, 1 or 32 uvloop tasks take one of 8 slots, yield once and release it. sojourn runs
with `auto`, over eight keys. The semaphore is the least that Redis allows: a list of 8 tokens,
taken with BLPOP and returned with RPUSH through redis-py's asyncio client, with no lease and no
choice of order. Each figure is the median of alternating runs, counted after a warm-up.
"""

import argparse
import asyncio
import contextlib
import multiprocessing
import socket
import statistics
import subprocess
import tempfile
import time

import redis
import redis.asyncio
import uvloop

from sojourn import Dispatcher

SLOTS = 8


@contextlib.asynccontextmanager
async def semaphore(url):
    async with redis.asyncio.Redis.from_url(url) as client:

        async def job(_):
            await client.blpop(["tokens"])
            await asyncio.sleep(0)
            await client.rpush("tokens", 1)

        yield job


@contextlib.asynccontextmanager
async def sojourn(url):
    keys = [f"GET /{name}" for name in "abcdefgh"]
    async with Dispatcher(SLOTS, redis=url) as dispatcher:

        async def job(number):
            async with dispatcher.slot(keys[number % len(keys)]):
                await asyncio.sleep(0)

        yield job


async def count_grants(peer, url, tasks, warm_up, seconds):
    async with peer(url) as job:
        start = time.monotonic() + warm_up

        async def client():
            number = counted = 0
            while (now := time.monotonic()) < start + seconds:
                await job(number)
                number += 1
                counted += now >= start
            return counted

        return sum(await asyncio.gather(*(client() for _ in range(tasks))))


def worker(barrier, results, *arguments):
    barrier.wait()
    results.put(uvloop.run(count_grants(*arguments)))


def rate(peer, url, processes, tasks, warm_up, seconds):
    context = multiprocessing.get_context("spawn")
    barrier, results = context.Barrier(processes), context.Queue()
    arguments = (barrier, results, peer, url, tasks, warm_up, seconds)
    workers = [context.Process(target=worker, args=arguments) for _ in range(processes)]
    for process in workers:
        process.start()
    grants = sum(results.get(timeout=120) for _ in workers)
    for process in workers:
        process.join()
    return grants / seconds


@contextlib.contextmanager
def redis_server():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"redis://127.0.0.1:{port}"
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as server,
    ):
        try:
            while True:
                with contextlib.suppress(redis.ConnectionError), redis.from_url(url) as client:
                    client.rpush("tokens", *range(SLOTS))
                    break
                if server.poll() is not None:
                    raise SystemExit("redis-server did not start")
                time.sleep(0.05)
            yield url
        finally:
            server.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a smoke run")
    repeats, warm_up, seconds = (1, 0.5, 0.5) if parser.parse_args().quick else (3, 2.0, 2.0)
    print("| processes | tasks in each | Redis semaphore, grants/s | sojourn, grants/s | ratio |")
    print("|---:|---:|---:|---:|---:|")
    with redis_server() as url:
        for tasks in (1, 32):
            for processes in (1, 2, 4):
                setting = (url, processes, tasks, warm_up, seconds)
                runs = [
                    (rate(semaphore, *setting), rate(sojourn, *setting)) for _ in range(repeats)
                ]
                plain, ours = map(statistics.median, zip(*runs, strict=True))
                row = f"| {processes} | {tasks} | {plain:,.0f} | {ours:,.0f} | {ours / plain:.2f} |"
                print(row, flush=True)


if __name__ == "__main__":
    main()
