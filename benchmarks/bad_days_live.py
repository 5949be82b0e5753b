"""A flood and a slow dependency over sockets: the proxy beside HAProxy with a backend a route.

Traffic is generated and played open loop, and clients leave at the limit. Each proxy has its own
upstream, with as many workers as there are slots, and all of a day's proxies run at once. A cell
has the percentage answered, among the requests that arrive during the trouble: of the innocent,
and then of the tenant or route that is the trouble. The calm day has the mean response time.

sojourn has no setting but its slots, and starts cold. HAProxy has one queue with a timeout of half
the limit; or else a `maxconn` for each route and a `timeout queue` that are the best in virtual
time, for the calm day or for that very day.
"""

import argparse
import asyncio
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from benchmarks import bad_traffic, peer_queues, peers
from benchmarks.bad_days import shares
from benchmarks.bad_traffic import Day, Service
from benchmarks.gain import row
from sojourn.demo import processes
from sojourn.demo.load import play
from sojourn.proxy.server import run

SERVICE = Service(
    "a site",
    slots=24,
    routes={
        "GET /story": (55, 0.05),
        "POST /comment": (15, 0.08),
        "GET /related": (10, 0.1),
        "GET /find": (17, 0.2),
        "POST /subscribe": (3, 0.5),
    },
    limit=2.0,
    load=0.6,
    spans=(7, 20, 0),
)
_TIMEOUTS = (0.1, 0.25, 0.5, 0.75)  # of the limit


def best_split(day: Day, timeout: float) -> tuple[float, dict[str, int]]:
    """The most innocent requests that a split of the slots answers, and that split.

    Of splits that answer as many, it is the one with the least waiting.
    """
    trace, slots, counted = day.trace, day.service.slots, day.during & ~day.culprit
    best = {0: (0.0, {})}  # by the slots given out so far
    for route in day.service.routes:
        own, worth = day.routes == route, {}
        for many in range(1, slots):
            times = peer_queues.fcfs(trace.arrival[own], trace.service[own], many, timeout)
            in_time = times <= day.service.limit
            speed = np.sum(1 - times[in_time] / day.service.limit)
            worth[many] = np.sum(in_time & counted[own]) + 0.01 * speed
        options = [
            (given + many, (score + worth[many], {**split, route: many}))
            for given, (score, split) in best.items()
            for many in worth
        ]
        best = dict(sorted(options, key=lambda each: each[1][0]))
    return best[slots]


def hand_set(day: Day) -> tuple[dict[str, int], float]:
    timeouts = [share * day.service.limit for share in _TIMEOUTS]
    tried = {timeout: best_split(day, timeout) for timeout in timeouts}
    timeout = max(tried, key=lambda each: tried[each][0])
    return tried[timeout][1], timeout


def contest(day: Day, usual: tuple[dict[str, int], float]) -> list[np.ndarray]:
    """Response times under each proxy, NaN where no answer came."""
    slots, limit = day.service.slots, day.service.limit
    starters = (
        lambda port: peers.haproxy(port, slots, queue_timeout=limit / 2),
        lambda port: peers.haproxy_by_route(port, *usual),
        lambda port: peers.haproxy_by_route(port, *hand_set(day)),
        lambda port: processes.proxy("--upstream", f"http://127.0.0.1:{port}", f"--slots={slots}"),
    )
    with ExitStack() as stack:
        ports = []
        for start in starters:
            record = stack.enter_context(tempfile.NamedTemporaryFile())
            pool = [sys.executable, "-m", "benchmarks.worker_pool", "@PORT", str(slots)]
            upstream = stack.enter_context(peers.server([*pool, record.name]))
            ports.append(stack.enter_context(start(upstream.port)).port)

        async def play_all():
            return await asyncio.gather(*(play(day.trace, port, limit) for port in ports))

        results = run(play_all())
    if (lag := max(each.lags.max() for each in results)) > limit / 10:
        print(f"The machine was busy: the sender was up to {lag:.2f} s late.", file=sys.stderr)
    return [np.where(each.statuses == 200, each.sojourns, np.nan) for each in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    service = replace(SERVICE, spans=(1, 2, 0)) if parser.parse_args().quick else SERVICE
    rng = np.random.default_rng(0)
    calm = bad_traffic.rush(rng, service, service.load)
    usual = hand_set(calm)
    days = {
        "tenant flood": bad_traffic.tenant_flood(rng, service, 1.5, "GET /find"),
        "route flood": bad_traffic.route_flood(rng, replace(service, tenants=0), 1.5, "GET /find"),
        "slow dependency": bad_traffic.slow_dependency(rng, service, 5.0, "GET /related"),
    }
    row("day", "HAProxy, one queue", "split for a calm day", "split for this day", "sojourn")
    row(*["---"] * 5)
    row("calm", *(f"{np.nanmean(times) * 1000:.0f} ms" for times in contest(calm, usual)))
    for name, day in days.items():
        cells = ("{:.0f}, {:.0f}".format(*100 * shares(day, each)) for each in contest(day, usual))
        row(name, *cells)


if __name__ == "__main__":
    main()
