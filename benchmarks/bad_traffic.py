"""Generated services, and the kinds of bad day that befall them.

A day has a calm, then the trouble, and then a calm again. Its length is counted in *limits*, the
time within which an answer must come, so the same day can befall a service of any speed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sojourn.simulation.trace import Trace

FLOODER = "flooder"
_LETTERS = np.array(list("ghijklmnopqrstuvwxyz"))  # no hex digit, so no word looks like an id


@dataclass(frozen=True)
class Service:
    name: str
    slots: int
    routes: dict[str, tuple[float, float]]
    """Each one's weight among the requests, and its mean seconds of work."""
    limit: float
    tenants: int = 12
    """The nth sends 1/n as much as the first. With 0, requests name none."""
    sigma: float = 0.6
    """Of the logarithm of work, within a route."""
    load: float = 0.65
    """On a calm day."""
    spans: tuple[float, float, float] = (12, 20, 4)
    """The limits that the calm, the trouble and the calm after it last."""

    @property
    def trouble(self) -> tuple[float, float]:
        return self.spans[0] * self.limit, sum(self.spans[:2]) * self.limit

    @property
    def end(self) -> float:
        return sum(self.spans) * self.limit

    @property
    def by_size(self) -> list[str]:
        return sorted(self.routes, key=lambda key: self.routes[key][1])

    @property
    def mean(self) -> float:
        weights, means = np.array(list(self.routes.values())).T
        return weights @ means / weights.sum()


@dataclass(frozen=True)
class Day:
    service: Service
    trace: Trace
    routes: NDArray[np.str_]
    """Each request's route, with all paths that never repeat as one."""
    tenants: NDArray[np.str_]
    """Each request's tenant, with all that never return as one."""
    culprit: NDArray[np.bool_]
    """The requests of the tenant or the route that is the trouble."""

    @property
    def during(self) -> NDArray[np.bool_]:
        start, end = self.service.trouble
        return (start <= self.trace.arrival) & (self.trace.arrival < end)


def _stream(rng, service, load, span, routes=None, tenant=None):
    """Poisson arrivals that offer `load` times the capacity, as columns."""
    routes = routes or service.routes
    weights, means = np.array(list(routes.values())).T
    weights = weights / weights.sum()
    count = rng.poisson(load * service.slots * (span[1] - span[0]) / (weights @ means))
    route = rng.choice(len(routes), count, p=weights)
    work = means[route] * rng.lognormal(-(service.sigma**2) / 2, service.sigma, count)
    if tenant is not None or not service.tenants:
        tenants = np.full(count, tenant if service.tenants else "")
    else:
        odds = 1 / np.arange(1, service.tenants + 1)
        tenants = np.char.add("t", rng.choice(len(odds), count, p=odds / odds.sum()).astype(str))
    return rng.uniform(*span, count), work, np.array(list(routes))[route], tenants


def _day(rng, service, extra=None, culprit=lambda routes, tenants: routes == "", slow=None):
    streams = [_stream(rng, service, service.load, (0, service.end)), *([extra] if extra else [])]
    columns = [np.concatenate(each) for each in zip(*streams, strict=True)]
    arrival, work, routes, tenants = (each[np.argsort(columns[0])] for each in columns)
    if slow is not None:
        start, end = service.trouble
        work[culprit(routes, tenants) & (start <= arrival) & (arrival < end)] *= slow

    def spelled(names):
        return [
            name.replace("*", "".join(rng.choice(_LETTERS, 9))) if "*" in name else name or None
            for name in names.tolist()
        ]

    trace = Trace(
        arrival, work, spelled(routes), flows=spelled(tenants) if service.tenants else None
    )
    return Day(service, trace, routes, tenants, culprit(routes, tenants))


def rush(rng, service: Service, load: float) -> Day:
    """Every route and tenant grows alike, to `load` in all."""
    return _day(rng, service, _stream(rng, service, load - service.load, service.trouble))


def tenant_flood(rng, service: Service, load: float, route: str, name: str = FLOODER) -> Day:
    """One more tenant adds `load` on `route`."""
    flood = _stream(rng, service, load, service.trouble, {route: service.routes[route]}, name)
    return _day(rng, service, flood, lambda _, tenants: tenants == name)


def new_tenants(rng, service: Service, load: float, route: str) -> Day:
    """Each request of the flood names a tenant never seen before."""
    return tenant_flood(rng, service, load, route, "*")


def route_flood(rng, service: Service, load: float, route: str) -> Day:
    """The usual tenants add `load` on `route`."""
    flood = _stream(rng, service, load, service.trouble, {route: service.routes[route]})
    return _day(rng, service, flood, lambda routes, _: routes == route)


def new_paths(rng, service: Service, load: float, route: str) -> Day:
    """They add `load` on paths that never repeat, and that cost what `route` does."""
    flood = _stream(rng, service, load, service.trouble, {"GET /*": service.routes[route]})
    return _day(rng, service, flood, lambda routes, _: routes == "GET /*")


def slow_dependency(rng, service: Service, limits: float, route: str) -> Day:
    """`route`'s work becomes `limits` times the limit."""
    factor = limits * service.limit / service.routes[route][1]
    return _day(rng, service, None, lambda routes, _: routes == route, factor)


FLOODS: tuple[Callable[..., Day], ...] = (tenant_flood, new_tenants, route_flood, new_paths)
