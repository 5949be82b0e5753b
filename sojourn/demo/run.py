"""Two real proxies, one first come, first served and one on auto, and the same traffic for both."""

import asyncio
import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from sojourn.demo import processes, report
from sojourn.demo.bad_day import bad_day
from sojourn.demo.load import Played, play
from sojourn.demo.workload import BAD_DAY, Scenario, generate
from sojourn.proxy.server import run
from sojourn.simulation.trace import Trace
from sojourn.text.progress import Progress

__all__ = ["DemoError", "play_to_both", "proxies", "run_demo"]

Proxies = dict[str, processes.Running]
"""By policy."""


class DemoError(Exception):
    """There is nothing fair to report. The message has what the proxy printed."""


def run_demo(scenario: Scenario, seconds: int, say: Callable[[str], None]) -> None:
    """Raises StartError or DemoError."""
    trace = bad_day(seconds) if scenario is BAD_DAY else generate(seconds, load=scenario.load)
    say(report.introduction(scenario, trace, seconds))
    with proxies(scenario) as running:
        say(f"Watch auto learn at http://127.0.0.1:{running['auto'].admin_port}/")
        played = play_to_both(running, scenario, trace)
    say(report.findings(scenario, trace, played["fcfs"], played["auto"]))


@contextmanager
def proxies(scenario: Scenario) -> Iterator[Proxies]:
    """Each has an upstream of its own. Raises StartError."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="sojourn-"))
        config = Path(folder, "sojourn.yaml")
        config.write_text(json.dumps(scenario.settings))
        running = {}
        for policy in ("fcfs", "auto"):
            upstream = stack.enter_context(processes.upstream())
            options = ("--upstream", upstream.url, "--config", str(config), "--policy", policy)
            running[policy] = stack.enter_context(processes.proxy(*options))
        yield running


def play_to_both(running: Proxies, scenario: Scenario, trace: Trace) -> dict[str, Played]:
    """Raises DemoError if a request fails, other than by its client leaving."""
    progress = Progress()
    sent = progress.task("sending", len(trace) * len(running))

    async def play_all() -> list[Played]:
        ports = (proxy.port for proxy in running.values())
        return await asyncio.gather(*(play(trace, port, scenario.patience, sent) for port in ports))

    try:
        results = dict(zip(running, run(play_all()), strict=True))
    finally:
        progress.clear()
    for policy, played in results.items():
        left = (played.statuses == 0) & (played.sojourns >= 0.99 * scenario.patience)
        if failed := np.count_nonzero((played.statuses != 200) & ~left):
            said = running[policy].output.read_text(errors="replace")[-2000:]
            raise DemoError(f"{failed} requests failed under {policy}:\n{said}")
    return results
