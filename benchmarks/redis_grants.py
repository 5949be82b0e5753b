"""Grants a second through Redis: sojourn beside a plain Redis semaphore.

    python -m benchmarks.redis_grants [--quick]

It starts its own `redis-server` on loopback, which competes for the same cores. In each of 1, 2
and 4 processes, 1 or 32 uvloop tasks take one of 8 slots, yield once and release it. sojourn runs
with `auto`, over eight keys. The semaphore is the least that Redis allows: a list of 8 tokens,
taken with BLPOP and returned with RPUSH through redis-py's asyncio client, with no lease and no
choice of order. Each figure is the median of alternating runs, counted after a warm-up.

CPU is the time that the processes and Redis spend on a grant, which other work on the machine
disturbs less than it does the rate. It leaves out the one solver process of sojourn's pool.
"""

import argparse
import asyncio
import contextlib
import multiprocessing
import shutil
import socket
import statistics
import subprocess
import tempfile
import time

import numpy as np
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

        clients = asyncio.gather(*(client() for _ in range(tasks)))
        await asyncio.sleep(warm_up)
        own, server = time.process_time(), redis_cpu(url)
        grants = sum(await clients)
        return grants, time.process_time() - own, redis_cpu(url) - server


def redis_cpu(url):
    with redis.from_url(url) as client:
        used = client.info("cpu")
    return used["used_cpu_sys"] + used["used_cpu_user"]


def worker(barrier, results, *arguments):
    barrier.wait()
    results.put(uvloop.run(count_grants(*arguments)))


def measure(peer, url, processes, tasks, warm_up, seconds):
    """Grants a second, and microseconds of CPU a grant."""
    context = multiprocessing.get_context("spawn")
    barrier, results = context.Barrier(processes), context.Queue()
    arguments = (barrier, results, peer, url, tasks, warm_up, seconds)
    workers = [context.Process(target=worker, args=arguments) for _ in range(processes)]
    for process in workers:
        process.start()
    grants, own, server = zip(*(results.get(timeout=120) for _ in workers), strict=True)
    for process in workers:
        process.join()
    return sum(grants) / seconds, (sum(own) + statistics.mean(server)) * 1e6 / max(sum(grants), 1)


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


def row(url, processes, tasks, quick):
    repeats, warm_up, seconds = (1, 0.5, 0.5) if quick else (3, 2.0, 2.0)
    runs = [
        [measure(peer, url, processes, tasks, warm_up, seconds) for peer in (semaphore, sojourn)]
        for _ in range(repeats)
    ]
    (plain, plain_cpu), (ours, our_cpu) = np.median(runs, axis=0)
    return (
        f"| {processes} | {tasks} | {plain:,.0f} | {ours:,.0f} | {ours / plain:.2f} "
        f"| {plain_cpu:.0f} µs | {our_cpu:.0f} µs |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one short run of one setting")
    quick = parser.parse_args().quick
    if shutil.which("redis-server") is None:
        raise SystemExit("redis-server is not installed")
    settings = [(1, 32)] if quick else [(n, tasks) for tasks in (1, 32) for n in (1, 2, 4)]
    print(
        "| processes | tasks in each | semaphore, grants/s | sojourn, grants/s | ratio "
        "| semaphore, CPU | sojourn, CPU |"
    )
    print("|---:" * 7 + "|")
    with redis_server() as url:
        for processes, tasks in settings:
            print(row(url, processes, tasks, quick), flush=True)


if __name__ == "__main__":
    main()
