"""The demo's traffic: a web shop that is usually busy and now and then too busy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn.simulation.trace import Trace

__all__ = ["BAD_DAY", "BUSY", "OVERLOAD", "SLOTS", "Scenario", "generate", "route_of"]

SLOTS = 8
_ROUTES = {
    # key: (share of requests, mean service in seconds)
    "GET /static/{}.js": (0.35, 0.003),
    "GET /products/{}": (0.35, 0.012),
    "POST /cart": (0.14, 0.025),
    "GET /search?q={}": (0.12, 0.100),
    "GET /invoices/{}.pdf": (0.04, 0.400),
}
_SIGMA = 0.5
# For the first two seconds of every five, requests come at twice the rate of the other three.
_PERIOD, _BURST, _SURGE = 5.0, 2.0, 2.0


@dataclass(frozen=True)
class Scenario:
    load: float
    within: float | None
    """The latency target that the proxies are given."""
    patience: float
    """The seconds after which a client leaves, which they are not told."""

    @property
    def settings(self) -> dict[str, Any]:
        return {"slots": SLOTS} | ({"target": {"within": self.within}} if self.within else {})


BUSY = Scenario(load=0.9, within=0.5, patience=120.0)
OVERLOAD = Scenario(load=2.0, within=None, patience=1.0)
BAD_DAY = Scenario(load=0.5, within=None, patience=1.0)


def generate(seconds: float, seed: int = 1, load: float = BUSY.load) -> Trace:
    """Poisson arrivals whose rate alternates, and log-normal service times by route."""
    rng = np.random.default_rng(seed)
    shares, means = np.array(list(_ROUTES.values())).T
    mean_rate = load * SLOTS / (shares @ means)
    peak_rate = mean_rate * _PERIOD / (_BURST + (_PERIOD - _BURST) / _SURGE)
    arrival = np.sort(rng.uniform(0, seconds, rng.poisson(peak_rate * seconds)))
    arrival = arrival[(arrival % _PERIOD < _BURST) | (rng.random(len(arrival)) < 1 / _SURGE)]
    count, names = len(arrival), list(_ROUTES)
    route = rng.choice(len(names), count, p=shares)
    service = means[route] * rng.lognormal(-(_SIGMA**2) / 2, _SIGMA, count)
    ids = rng.integers(1, 100_000, count)
    keys = [names[index].format(number) for index, number in zip(route, ids, strict=True)]
    return Trace(arrival, service, keys)


def route_of(key: str) -> str:
    """The route of a generated key, for people to read."""
    name = next(name for name in _ROUTES if key.startswith(name.partition("{")[0]))
    return name.format("*")
