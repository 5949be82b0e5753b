"""Gupta and Hemachandra: controlling the variance of the wait"""

import numpy as np

from benchmarks.papers.bench import Bench
from sojourn.runtime.plan import Plan
from sojourn.simulation.summary import mean_of
from sojourn.simulation.workloads import Workload
from sojourn.theory import (
    Sizes,
    delta_for_least_cost,
    delta_for_least_third_moment,
    parameter_for_variance,
    sojourn_moments,
)
from sojourn.theory.orders import order_wait_moments

SIZES, RATE, JOBS = Sizes.exponential(1), 0.7, 4_000_000
MM1 = Workload.poisson(RATE, SIZES)
POLICIES = ("fcfs", "random", "random-insertion", "two-level", "rap", "lcfs")
PREEMPTIVE = ("ps", "preemptive-lcfs", "lrpt")


def variance(policy: str, rate: float = RATE) -> float:
    mean, square = sojourn_moments(policy, rate, SIZES)
    return square - mean**2


def run(bench: Bench) -> None:
    rows = []
    for policy in POLICIES + PREEMPTIVE:
        sojourn = bench.run(Plan(policy), MM1, JOBS).sojourn
        rows.append([policy, variance(policy), mean_of((sojourn - sojourn.mean()) ** 2)])
    bench.table("The sojourn time, M/M/1 at load 0.7.", ["policy", "variance", "simulated"], rows)

    rows = []
    for target in (12, 20, 30, 45):
        rows.append([target])
        for policy in ("delta", "impolite"):
            parameter = parameter_for_variance(policy, RATE, SIZES.moments, target)
            wait = bench.run(Plan(policy, parameter=parameter), MM1, JOBS).wait
            rows[-1] += [parameter, mean_of((wait - wait.mean()) ** 2)]
    header = ["target", "δ", "simulated", "impolite p", "simulated"]
    bench.table("P1: the parameter that gives the wait a target variance.", header, rows)
    bench.table(
        "P2 and P3: the best δ.",
        ["P2, unfairness 1 − δ", "P3, E[W²] ≤ 30", "P3, 20 ≤ E[W²] ≤ 30"],
        [
            [
                delta_for_least_cost(RATE, 1, 1, lambda δ: 1 - δ),
                delta_for_least_third_moment(RATE, 1, at_most=30),
                delta_for_least_third_moment(RATE, 1, at_most=30, at_least=20),
            ]
        ],
    )

    with bench.plot("variance", 2) as (left, right):
        fine, coarse = np.linspace(0, 1, 101), np.linspace(0, 1, 6)
        for k, policy in enumerate(("delta", "impolite", "two-level")):
            theory = [order_wait_moments(policy, RATE, SIZES.moments, p)[1] for p in fine]
            left.plot(fine, theory, f"C{k}", label=policy)
            runs = (bench.run(Plan(policy, parameter=p), MM1, JOBS) for p in coarse)
            left.plot(coarse, [np.mean(done.wait**2) for done in runs], f"C{k}o", markersize=3)
        left.set(xlabel="parameter", ylabel="E[W²]", title="Closed form (lines) and simulation")
        loads = np.linspace(0.02, 0.9, 45)
        for k, policy in enumerate(("fcfs", "random", "rap", *PREEMPTIVE), 3):
            ratios = [variance(policy, load) / variance("lcfs", load) for load in loads]
            right.plot(loads, ratios, f"C{k}", label=policy)
        right.axhline(1, color="k", linewidth=0.8)
        right.axvline((3 - 5**0.5) / 2, color="k", linestyle=":", label="(3 − √5) / 2")
        right.set(xlabel="load", ylabel="Var T over that of lcfs", yscale="log")
        right.set_title("Preemption leaves the range")
