"""The search for a limit beside other limiters, before a modelled service, on a virtual clock.

Time is counted in mean jobs. In the first table clients keep the service full, and a cell has the
share of its capacity that is used, then how many times its own work a call takes, then any share
refused, from 40 jobs' time after the last change. In the second, requests arrive at random and
their clients leave after 30; a cell has the share that is answered, under the default policy.

Each figure is a mean over the seeds. AIMD's timeout is set by hand, to 1.5 of the first mean jobs.
The best fixed limit is chosen in hindsight, for the last phase alone.
"""

import argparse
import logging
from functools import partial

import numpy as np

from benchmarks.limit_model import SHOP, Phase, Service, beyond_workers
from benchmarks.limit_rules import Aimd, Gradient2, Vegas

LIMITERS = {"auto": "auto", "Gradient2": Gradient2, "Vegas": Vegas, "AIMD": partial(Aimd, 0.15)}
WIDE = {"GET /": (90, 0.05), "GET /item": (9, 2.5), "GET /export": (1, 75)}
CHEAP, DEAR = {"GET /a": (9, 0.3), "GET /b": (1, 3)}, {"GET /a": (1, 0.3), "GET /b": (9, 3)}
cap = partial(Phase, 140, refuses=beyond_workers)
shop = partial(Phase, routes=SHOP)
FULL = {
    "2 workers": ([Phase(140, 2)], {}),
    "1,000 workers": ([Phase(80, 1000)], {}),
    "8 workers, then 48": ([Phase(140, 8), Phase(140, 48)], {}),
    "48, then 8, sharing a processor": ([Phase(140, 48), Phase(140, 8)], {"shares": True}),
    "three times as slow": ([Phase(140, 24), Phase(140, 24, slowness=3)], {}),
    "refuses beyond 24, then 10": ([cap(24), cap(10)], {}),
    "the mix turns dear": ([Phase(140, 16, routes=CHEAP), Phase(400, 16, routes=DEAR)], {}),
    "heavy tail, for long": ([Phase(500, 16), Phase(2000, 16)], {"spread": 1.5}),
    "1 % of jobs are most of the work": ([Phase(1500, 8, routes=WIDE)] * 2, {}),
    "each job slows the rest by 10 %": ([Phase(140, 16), Phase(400, 16)], {"contention": 0.1}),
    "4 processes, 32 workers": ([Phase(300, 32), Phase(500, 32)], {"processes": 4}),
}
OUTAGE = {"routes": {**SHOP, "GET /reviews": (5, 0.5)}, "load": 0.6}
OPEN = {
    "a rush at twice capacity": ([shop(200, 8, load=0.6), shop(600, 8, load=2)], {}),
    "the same, sharing a processor": (
        [shop(200, 8, load=0.6), shop(600, 8, load=2)],
        {"shares": True},
    ),
    "a cold start, 400 workers": ([shop(45, 400, load=0.7)], {}),
    "other routes, while one is 400 times as slow": (
        [Phase(200, 16, **OUTAGE), Phase(400, 16, **OUTAGE, outside={"GET /reviews": 400})],
        {},
    ),
}


def full(limiter, phases, settings, seeds):
    runs = (Service(limiter, seed=seed, **settings).play(phases) for seed in seeds)
    used, stretch, refused = np.mean([run.figures(settle=40) for run in runs], axis=0)
    return f"{used:.0%}, {stretch:.1f}" + f", {refused:.0%}" * bool(refused)


def answered(limiter, phases, settings, seeds):
    shares = []
    for seed in seeds:
        service = Service(limiter, seed=seed, spread=0.5, patience=30, policy="auto", **settings)
        service.play(phases)
        last = service.now - service.patience
        calls = [call for call in service.asked if service.began <= call.arrival < last]
        calls = [call for call in calls if call.key not in service.phase.outside]
        shares.append(np.mean([call.done - call.arrival <= service.patience for call in calls]))
    return np.mean(shares)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    logging.disable()
    head = "| | " + " | ".join(LIMITERS) + " | best fixed |\n|---|" + "--:|" * (len(LIMITERS) + 1)
    print(head)
    for name, (phases, settings) in list(FULL.items())[: 1 if quick else None]:
        best = phases[-1].workers // settings.get("processes", 1)
        seeds = range(1 if quick or best > 100 else 3)
        cells = (full(each, phases, settings, seeds) for each in (*LIMITERS.values(), best))
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    print("\n" + head)
    for name, (phases, settings) in list(OPEN.items())[: 0 if quick else None]:
        share = partial(answered, phases=phases, settings=settings, seeds=range(2))
        best = max(share(round(phases[-1].workers * factor)) for factor in (1, 1.15, 16))
        cells = (f"{each:.0%}" for each in (*map(share, LIMITERS.values()), best))
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
