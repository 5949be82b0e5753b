"""The proxy before a real server that batches: llama.cpp's, with SmolLM2-135M and 4 slots.

It needs Linux, two free cores, `llama-server` on the PATH (conda-forge's llama.cpp has it), and
`pip install gguf huggingface_hub`. The model, 270 MB, is fetched on the first run.

Two servers run at once, on a core each, and get the same chats, with `max_tokens` from 4 to 64. One
keeps its own queue, and the other is behind the proxy. Arrivals are random, at 0.9 of the rate that
the servers were just measured to reach. With `--clients`, so many each wait for an answer instead,
which keeps the servers full. The proxy starts cold, and its warm-up counts.
"""

import argparse
import asyncio
import os
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

import aiohttp
import numpy as np

from benchmarks.limit_model import Phase, Service
from benchmarks.llm import LOAD
from benchmarks.llm_model import STORY
from sojourn.config import load_config
from sojourn.demo import processes
from sojourn.replay import replay
from sojourn.simulation.trace import Trace

PARALLEL, LIMITS = 4, (4, 8, 16, 32, 64)


def chats(seed):
    rng, words = np.random.default_rng(seed), STORY.split()
    for index in count():
        start = rng.integers(len(words) - 12)
        prompt = "Go on with this story: " + " ".join(words[start : start + rng.integers(8, 13)])
        messages = [{"role": "user", "content": prompt}]
        yield {"messages": messages, "max_tokens": int(rng.choice(LIMITS)), "seed": index}


def serve(stack, model, core):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = f"--threads 1 --parallel {PARALLEL} --ctx-size 2048 --threads-http 64 --port {port}"
    command = ["taskset", "-c", str(core), "llama-server", "-m", model, *options.split()]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    stack.callback(stack.enter_context(subprocess.Popen(command, **quiet)).kill)
    return f"http://127.0.0.1:{port}"


async def ready(session, url):
    for _ in range(600):
        with suppress(aiohttp.ClientError):
            async with session.get(url + "/health"):
                return
        await asyncio.sleep(0.1)
    raise SystemExit("llama-server did not start.")


async def ask(session, url, body):
    """The seconds that it took, and its `max_tokens`."""
    start = time.monotonic()
    async with session.post(url + "/v1/chat/completions", json=body) as response:
        await response.read()
    return time.monotonic() - start, body["max_tokens"]


async def saturate(session, url, seed, seconds, clients):
    answers, bodies, end = [], chats(seed), time.monotonic() + seconds

    async def client():
        while time.monotonic() < end:
            answers.append(await ask(session, url, next(bodies)))

    await asyncio.gather(*(client() for _ in range(clients)))
    return answers, time.monotonic() - end + seconds


async def arrive(session, url, seed, seconds, rate):
    start, sent = time.monotonic(), []
    times = np.sort(np.random.default_rng(seed).uniform(0, seconds, round(rate * seconds)))
    for at, body in zip(times, chats(seed), strict=False):
        await asyncio.sleep(start + at - time.monotonic())
        sent.append(asyncio.create_task(ask(session, url, body)))
    return await asyncio.gather(*sent), time.monotonic() - start


def rate_of(answers, seconds):
    """Requests a second, had they been of the mean length."""
    return sum(tokens for _, tokens in answers) / np.mean(LIMITS) / seconds


async def watch(session, proxy, limits):
    while True:
        async with session.get(f"http://127.0.0.1:{proxy.admin_port}/status.json") as response:
            limits.append((await response.json())["slots"])
        await asyncio.sleep(5)


async def compare(servers, proxy, options):
    connector = aiohttp.TCPConnector(limit=0, force_close=True)
    async with aiohttp.ClientSession(connector=connector, raise_for_status=True) as session:
        await asyncio.gather(*(ready(session, url) for url in servers))
        play, pace, limits = saturate, options.clients, []
        if not options.clients:
            trials = (saturate(session, url, 99, options.seconds / 9, 6) for url in servers)
            rates = [rate_of(*trial) for trial in await asyncio.gather(*trials)]
            play, pace = arrive, LOAD * np.mean(rates)
        watcher = asyncio.create_task(watch(session, proxy, limits))
        sides = (servers[0], proxy.url)
        runs = await asyncio.gather(
            *(play(session, url, options.seed, options.seconds, pace) for url in sides)
        )
        watcher.cancel()
    print("| queue | requests | a second | response: mean | p50 | p99 |\n|---|" + "--:|" * 5)
    for name, run in zip(("the server's", f"slots: {options.slots}"), runs, strict=True):
        times = np.array(run[0])[:, 0]
        cells = (rate_of(*run), times.mean(), *np.quantile(times, [0.5, 0.99]))
        print(f"| {name} | {len(times)} |", " | ".join(f"{cell:.2f}" for cell in cells), "|")
    print("\nThe limit, every 5 s:", *limits)


def modelled():
    """Whether the predictor and the replay hold where each job in a batch slows the others."""
    routes = {f"POST /{tokens}": (1, tokens / np.mean(LIMITS)) for tokens in LIMITS}
    print("| batch | each slows the rest by | predicted ÷ real | auto ÷ FCFS | in the replay |")
    print("|--:|--:|--:|--:|--:|")
    for size, contention in (4, 0.4), (16, 0.1):
        phase = Phase(6000 / size * (1 + contention * (size - 1)), size, load=LOAD, routes=routes)
        live, replayed = {}, {}
        for policy in "fcfs", "auto":
            service = Service(size, contention=contention, unit=1, policy=policy, isolate=False)
            calls = sorted(service.play([phase]).calls, key=lambda call: call.arrival)
            times = [(each.arrival, each.started, each.done, each.predicted) for each in calls]
            came, started, done, predicted = np.array(times).T
            if policy == "fcfs":
                trace = Trace(came, done - started, keys=[call.key for call in calls])
            config = load_config(slots=size, policy=policy, isolate=False)
            live[policy], replayed[policy] = (done - came).mean(), replay(trace, config).sojourns
        cells = (
            predicted.mean() / (done - started).mean(),
            live["auto"] / live["fcfs"],
            replayed["auto"].mean() / replayed["fcfs"].mean(),
        )
        print(f"| {size} | {contention:.0%} |", " | ".join(f"{cell:.2f}" for cell in cells), "|")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", default="auto")
    parser.add_argument("--clients", type=int)
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--seed", type=int, default=0, help="an odd one swaps the cores")
    parser.add_argument("--model", type=Path, help="where to keep the model's file")
    parser.add_argument("--modelled", action="store_true", help=modelled.__doc__)
    options = parser.parse_args()
    if options.modelled:
        modelled()
        return
    with ExitStack() as stack:
        model = options.model or Path(stack.enter_context(tempfile.TemporaryDirectory()), "gguf")
        if not model.exists():
            from benchmarks.gguf_model import write

            write(model)
        cores = sorted(os.sched_getaffinity(0))[:2][:: -1 if options.seed % 2 else 1]
        servers = [serve(stack, model, core) for core in cores]
        proxy = processes.proxy("--upstream", servers[1], "--slots", options.slots)
        asyncio.run(compare(servers, stack.enter_context(proxy), options))


if __name__ == "__main__":
    main()
