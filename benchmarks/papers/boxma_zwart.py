"""Boxma and Zwart: light against heavy tails"""

import math

import numpy as np

from benchmarks.papers.bench import Bench
from sojourn.runtime.plan import Plan
from sojourn.simulation.workloads import Workload
from sojourn.theory import Sizes, critical_size, decay_rate, tail_index

ALPHA, LOAD, JOBS = 2.2, 0.5, 8_000_000
LIGHT = Sizes.exponential(1)
HEAVY = Sizes.bounded_pareto(ALPHA, 1 - 1 / ALPHA, 1e9)  # the mean is 1; no run meets the bound
POLICIES = ("fcfs", "random", "lcfs", "preemptive-lcfs", "ps", "las", "srpt")
CHANCES = np.geomspace(0.5, 1e-5, 48)
FITTED = (CHANCES <= 3e-3) & (CHANCES >= 1e-4)


def run(bench: Bench) -> None:
    def tail(policy: str, sizes: Sizes, load: float = LOAD, slots: int = 1) -> np.ndarray:
        workload = Workload.poisson(load * slots / sizes.mean, sizes)
        return np.quantile(bench.run(Plan(policy), workload, JOBS, slots).sojourn, 1 - CHANCES)

    light, heavy = ({p: tail(p, sizes) for p in POLICIES} for sizes in (LIGHT, HEAVY))
    bench.table(
        f"At load {LOAD}: the decay rate with exponential sizes, and the tail index with Pareto"
        f" sizes of index {ALPHA}.",
        ["policy", "decay rate", "fitted", "tail index", "fitted"],
        [
            [
                policy,
                decay_rate(policy, LOAD, LIGHT),
                _slope(light[policy]),
                tail_index(policy, ALPHA, LOAD),
                _slope(np.log(heavy[policy])),
            ]
            for policy in POLICIES
        ],
    )
    bench.table(
        "FCFS on two slots.",
        ["load", "decay rate", "fitted", "tail index", "fitted"],
        [
            [
                load,
                decay_rate("fcfs", 2 * load, LIGHT, slots=2),
                _slope(tail("fcfs", LIGHT, load, slots=2)),
                tail_index("fcfs", ALPHA, load, slots=2),
                _slope(np.log(tail("fcfs", HEAVY, load, slots=2))),
            ]
            for load in (0.3, 0.8)
        ],
    )
    sizes = {load: critical_size(load, LIGHT) for load in (0.1, 0.3, 0.5, 0.6, 0.7, 0.9)}
    bench.table(
        "The critical size in M/M/1, below which SRPT gives a lighter tail than FCFS.",
        ["load", *map(str, sizes)],
        [
            ["critical size", *sizes.values()],
            ["jobs below it", *(f"{-math.expm1(-size):.1%}" for size in sizes.values())],
        ],
    )
    with bench.plot("tails", 2) as axes:
        for panel, tails in zip(axes, (light, heavy), strict=True):
            for policy, times in tails.items():
                panel.plot(times, CHANCES, label=policy)
            panel.set(xlabel="x", ylabel="P(T > x)", yscale="log")
        axes[0].set_title("Exponential sizes")
        axes[1].set(title=f"Pareto sizes, index {ALPHA}", xscale="log")


def _slope(x: np.ndarray) -> str:
    return f"{-np.polyfit(x[FITTED], np.log(CHANCES[FITTED]), 1)[0]:.2f}"
