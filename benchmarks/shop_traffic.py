"""Generated traffic of a small web shop: Poisson arrivals, and log-normal times by route."""

import numpy as np

from sojourn.simulation.trace import Trace

SLOTS = 8
LOAD = 0.9
ROUTES = {
    # key: (share of requests, mean service in seconds)
    "GET /static/app.js": (0.30, 0.004),
    "GET /products/{id}": (0.35, 0.030),
    "POST /cart": (0.15, 0.060),
    "GET /search?q={id}": (0.15, 0.300),
    "GET /invoices/{id}.pdf": (0.05, 1.200),
}
_SIGMA = 0.5


def generate(requests: int, seed: int = 1) -> Trace:
    """Keys are those of `ROUTES`, with `{id}` left for the caller to fill."""
    rng = np.random.default_rng(seed)
    shares, means = np.array(list(ROUTES.values())).T
    route = rng.choice(len(ROUTES), requests, p=shares)
    service = means[route] * rng.lognormal(-(_SIGMA**2) / 2, _SIGMA, requests)
    arrival = np.cumsum(rng.exponential(shares @ means / (LOAD * SLOTS), requests))
    keys = list(ROUTES)
    return Trace(arrival - arrival[0], service, [keys[index] for index in route])
