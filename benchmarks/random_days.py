"""Looks for a group that asks for less than its share, and does clearly worse than under FCFS.

Each seed draws a service (routes, sizes, tenants, slots), a kind of trouble, and clients who stay,
have a target or leave. A group is a tenant, or a route without a flooding tenant's requests. It is
*modest* if it asks for under 0.8 of the max-min fair share, worked out from the true work. It
*loses* if its share of answers in time is lower than FCFS's by 0.1 and by three standard errors.
"""

import argparse
from dataclasses import replace

import numpy as np

from benchmarks import bad_traffic
from benchmarks.bad_traffic import Day, Service
from sojourn.config import load_config
from sojourn.replay import replay

CLIENTS = ("stay", "target", "leave", "leave at random")
_FEWEST = 30  # requests, for a group to be judged


def draw(seed: int, calm_requests: int = 2000) -> tuple[str, Day, str]:
    """The trouble in words, the day, and what its clients do."""
    rng = np.random.default_rng(seed)
    count, unit = rng.integers(2, 13), 10 ** rng.uniform(-2.3, 1)
    means = unit * rng.lognormal(0, rng.uniform(0.3, 1.5), count)
    weights = rng.lognormal(0, 1, count) * means ** -rng.uniform(0, 1)
    service = Service(
        name=f"seed {seed}",
        slots=int(rng.choice([2, 4, 8, 16, 32, 64])),
        routes={f"GET /{'ghijklmnopqr'[n] * 3}": (weights[n], means[n]) for n in range(count)},
        limit=means.max() * rng.uniform(3, 12),
        tenants=int(rng.choice([0, 0, 3, 12, 200])),
        sigma=rng.uniform(0.2, 1.0),
        load=rng.uniform(0.3, 0.85),
    )
    a_limit = service.load * service.slots * service.limit / service.mean
    calm = max(calm_requests / a_limit, 3)
    service = replace(service, spans=(calm, calm * rng.uniform(0.7, 2), calm / 2))
    route = str(rng.choice(list(service.routes)))
    floods = bad_traffic.FLOODS[0 if service.tenants else 2 :]
    kind = rng.choice([bad_traffic.rush, bad_traffic.slow_dependency, *floods])
    if kind is bad_traffic.rush:
        trouble = (rng.uniform(0.95, 2.5),)
    elif kind is bad_traffic.slow_dependency:
        trouble = (10 ** rng.uniform(-0.7, 1), route)
    else:  # a flood has at most eight times the usual requests
        most = 8 * service.load * service.routes[route][1] / service.mean
        trouble = (min(rng.uniform(0.3, 3), most), route)
    words = f"{kind.__name__} {trouble[0]:.2f} {''.join(trouble[1:])}".strip()
    return words, kind(rng, service, *trouble), str(rng.choice(CLIENTS))


def in_time(day: Day, clients: str, **settings) -> np.ndarray:
    """Whether each request is answered within the limit, or before its client leaves."""
    limit = day.service.limit
    if clients == "leave at random":
        limit = limit * np.random.default_rng(0).exponential(1, len(day.trace))
    if clients == "target":
        settings["target"] = {"within": limit}
    # Where jobs take minutes, solving each second would take nearly all of the search's time.
    settings["controller"] = {"interval": max(day.service.end / 60, 1.0)}
    config = load_config(slots=day.service.slots, **settings)
    return (
        replay(day.trace, config, patience=limit if "leave" in clients else None).sojourns <= limit
    )


def modest(day: Day) -> dict[str, np.ndarray]:
    """The requests during the trouble of each group that asks for less than its share."""
    (start, end), during = day.service.trouble, day.during
    busy = day.trace.service * during / (end - start)

    def below_share(names):
        asks = {str(name): busy[names == name].sum() for name in np.unique(names[during])}
        left, level = day.service.slots, np.inf
        for place, asked in enumerate(sorted(asks.values())):
            if asked * (len(asks) - place) > left:
                level = left / (len(asks) - place)
                break
            left -= asked
        return [name for name, asked in asks.items() if asked < 0.8 * level]

    innocent = during & ~day.culprit
    groups = {name: innocent & (day.routes == name) for name in below_share(day.routes)}
    if day.service.tenants:
        names = below_share(day.tenants)
        groups |= {f"tenant {name}": during & (day.tenants == name) for name in names}
        groups["the modest tenants"] = during & np.isin(day.tenants, names)
    return {name: group for name, group in groups.items() if group.sum() >= _FEWEST}


def losers(day: Day, clients: str, **settings) -> list[str]:
    fcfs, ours = in_time(day, clients, policy="fcfs"), in_time(day, clients, **settings)
    found = []
    for name, group in modest(day).items():
        before, after, count = fcfs[group].mean(), ours[group].mean(), group.sum()
        error = np.sqrt((before * (1 - before) + after * (1 - after)) / count)
        if before - after > max(0.1, 3 * error):
            found.append(f"{name}: {after:.2f} of {count}, and {before:.2f} under FCFS")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 300), metavar=("FROM", "TO"))
    options = parser.parse_args()
    seeds, bad = range(*(0, 3) if options.quick else options.seeds), 0
    for seed in seeds:
        trouble, day, clients = draw(seed)
        if found := losers(day, clients):
            bad, service = bad + 1, day.service
            print(
                f"- seed {seed}, {service.slots} slots, {service.tenants} tenants, {trouble}, "
                f"{clients}: {'; '.join(found[:4])}",
                flush=True,
            )
    print(f"\nA modest group loses on {bad} of {len(seeds)} days.")


if __name__ == "__main__":
    main()
