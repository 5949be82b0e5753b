"""Who is answered in time on a bad day, under `auto` and under the best that can be set by hand.

Each day befalls three generated services, in virtual time. A cell has the percentage answered
within the service's limit, among the requests that arrive during the trouble, for each of the day's
two groups. Clients leave at the limit, which no one is told. In the lasting overload they stay, and
the limit is sojourn's target.

`auto` has no setting but its slots. Each peer has, for each day and service, the settings that give
the highest sum of the two groups in hindsight: all have a timeout, adaptive LIFO its two times, and
the bulkhead its size. The bulkhead is also told who the trouble is. It holds the second group.

The last table has what the reserve costs: long jobs never run out, and short ones, a 500th as long,
ask for some of the slots.
"""

import argparse
from dataclasses import replace
from itertools import product
from math import inf

import numpy as np

from benchmarks import bad_traffic, peer_queues
from benchmarks.bad_traffic import Day, Service
from benchmarks.gain import row
from sojourn.config import load_config
from sojourn.replay import replay
from sojourn.simulation.trace import Trace

SERVICES = (
    Service(
        "an API",
        slots=48,
        routes={
            "GET /keys": (40, 0.008),
            "GET /users": (30, 0.015),
            "PUT /users": (15, 0.03),
            "GET /feed": (12, 0.06),
            "POST /query": (3, 0.15),
        },
        limit=0.6,
        tenants=200,
        spans=(8, 14, 2),
    ),
    Service(
        "a site",
        slots=12,
        routes={
            "GET /logo": (35, 0.025),
            "GET /story": (38, 0.09),
            "POST /comment": (10, 0.12),
            "GET /find": (13, 0.35),
            "POST /subscribe": (4, 1.1),
        },
        limit=5.0,
    ),
    Service(
        "a render farm",
        slots=4,
        routes={
            "thumbnail": (45, 4.0),
            "waveform": (20, 7.0),
            "preview": (20, 15.0),
            "captions": (10, 30.0),
            "film": (5, 100.0),
        },
        limit=600.0,
        tenants=5,
        spans=(25, 40, 4),
    ),
)
PEERS = ("FCFS", "with a timeout", "adaptive LIFO", "fair queuing", "a bulkhead")
OURS = {"`isolate: false`": {"isolate": False}, "`auto`": {}}
_TIMEOUTS = (0.03, 0.1, 0.25, 0.5, 0.75)  # of the limit


def days(service: Service, seed: int = 0):
    """Each one's name, the day, and whether clients leave."""
    rng, (cheap, common, middling, dear, dearest) = np.random.default_rng(seed), service.by_size
    nameless = replace(service, tenants=0)
    for name, load, leave in (("rush", 2.0, True), ("lasting overload", 1.3, False)):
        day = bad_traffic.rush(rng, nameless, load)
        yield (
            f"{name}: the rest, the dearest route",
            replace(day, culprit=day.routes == dearest),
            leave,
        )
    yield "tenant flood: the rest, it", bad_traffic.tenant_flood(rng, service, 1.5, common), True
    yield "route flood: the rest, it", bad_traffic.route_flood(rng, nameless, 1.5, cheap), True
    yield "new paths: the rest, they", bad_traffic.new_paths(rng, nameless, 1.5, common), True
    yield "new tenants: the rest, they", bad_traffic.new_tenants(rng, service, 1.5, dear), True
    slow = bad_traffic.slow_dependency(rng, service, 4.0, middling)
    yield "slow dependency: the rest, it", slow, True


def shares(day: Day, times: np.ndarray) -> np.ndarray:
    in_time, during = times <= day.service.limit, day.during
    return np.array([in_time[during & group].mean() for group in (~day.culprit, day.culprit)])


def contest(day: Day, leave: bool) -> list[np.ndarray]:
    """The groups' shares under each of `PEERS` and `OURS`."""
    trace, slots, limit = day.trace, day.service.slots, day.service.limit
    given, patience = (trace.arrival, trace.service, slots), limit if leave else inf
    timeouts = [limit * share for share in _TIMEOUTS]
    sizes = sorted({max(round(slots * share / 16), 1) for share in (0, 1, 2, 3, 4, 5, 6, 8)})
    tenants = trace.flows or [""] * len(trace)
    tried = (
        [peer_queues.fcfs(*given, patience)],
        (peer_queues.fcfs(*given, each) for each in timeouts),
        (peer_queues.adaptive_lifo(*given, patience, *t) for t in product(timeouts[::2], repeat=2)),
        (peer_queues.fair_queuing(*given, each, tenants) for each in timeouts),
        (peer_queues.bulkheads(*given, t, day.culprit, n) for t, n in product(timeouts, sizes)),
    )
    results = [max((shares(day, times) for times in each), key=sum) for each in tried]
    for settings in OURS.values():
        config = load_config(slots=slots, **settings, target={} if leave else {"within": limit})
        results.append(
            shares(day, replay(trace, config, patience=limit if leave else None).sojourns)
        )
    return results


def reserve_cost(slots: int, short_load: float, long_jobs: int) -> list[str]:
    """Without the reserve and with it: the share of slot time used, and short jobs' mean wait."""
    rng, long, short = np.random.default_rng(0), 50.0, 0.1
    end = long_jobs * long / slots
    means = np.repeat([long, short], [round(1.5 * long_jobs), round(short_load * long_jobs * 500)])
    rng.shuffle(means)
    arrival = np.sort(rng.uniform(0, end, len(means)))
    work = means * rng.lognormal(-0.08, 0.4, len(means))
    trace = Trace(arrival, work, ["export" if mean == long else "page" for mean in means])
    used, waited = [], []
    for settings in OURS.values():
        waits = replay(trace, load_config(slots=slots, **settings)).waits
        starts = arrival + waits
        busy = (starts + work).clip(end / 2, end) - starts.clip(end / 2, end)
        used.append(f"{busy.sum() / (slots * end / 2):.0%}")
        waited.append(f"{waits[(means == short) & (arrival > end / 2)].mean():.2f}")
    return used + waited


def _cells(results) -> list[str]:
    return ["{:.0f}, {:.0f}".format(*100 * each) for each in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    by_day = {}
    row("service", "day", *PEERS, *OURS)
    row(*["---"] * 9)
    for service in SERVICES[-1:] if quick else SERVICES:
        for name, day, leave in days(service):
            by_day.setdefault(name, []).append(results := contest(day, leave))
            row(service.name, name, *_cells(results))
    for name, results in by_day.items():
        row("their mean", name, *_cells(np.mean(results, axis=0)))

    print()
    row("slots", "short jobs ask for", "used: no reserve", "with it", "their wait, s", "with it")
    row(*["---"] * 6)
    for slots, load in [(4, 0.25)] if quick else product((4, 16, 64), (0.05, 0.25)):
        row(slots, f"{load:.0%}", *reserve_cost(slots, load, max(200, 8 * slots)))


if __name__ == "__main__":
    main()
