"""A real `sojourn proxy` in front of a real upstream, and bursts of requests for it."""

import asyncio
import json
from collections import Counter
from contextlib import contextmanager

import httpx
import numpy as np

from sojourn.demo import load, processes
from sojourn.simulation.trace import Trace
from tests.waiting import until

SLOTS = 2
# The first plan waits for the solver to compile.
PATIENCE = 120
_HTTP = httpx.Client(timeout=30, trust_env=False, headers={"Connection": "close"})


def get(port, path, **parameters):
    return _HTTP.get(f"http://127.0.0.1:{port}{path}", params=parameters)


class Loaded:
    def __init__(self, running, upstream, quick, slow):
        self.running, self.upstream = running, upstream
        self.admin = running.admin_port
        self.statuses = Counter()
        self._keys = [slow, slow, quick, quick, quick, quick] * 8
        self._service = np.array([0.001 if key == quick else 0.03 for key in self._keys])

    def burst(self):
        """All at once, so that they queue however slow the machine is."""
        trace = Trace(np.zeros(len(self._keys)), self._service, self._keys)
        self.statuses.update(asyncio.run(load.play(trace, self.running.port)).statuses.tolist())

    def status(self):
        return get(self.admin, "/status.json").json()

    def learn(self):
        """Send bursts until the controller has cut the requests into size classes."""

        def learned():
            self.burst()
            return any(cls["predicted_up_to"] for cls in self.status()["classes"])

        until(learned, PATIENCE)


@contextmanager
def proxy(folder, quick="GET /quick", slow="GET /slow", **settings):
    config = folder / "sojourn.yaml"
    config.write_text(json.dumps({"slots": SLOTS, **settings}))
    with (
        processes.upstream() as upstream,
        processes.proxy("--upstream", upstream.url, "--config", str(config)) as running,
    ):
        yield Loaded(running, upstream, quick, slow)
