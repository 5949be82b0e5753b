"""Guo and Matta: favouring young jobs when sizes are unknown"""

import math

import numpy as np

from benchmarks.papers.bench import Bench
from sojourn.runtime.plan import Plan
from sojourn.simulation.workloads import Workload
from sojourn.theory import Sizes, level_stretches
from sojourn.theory.sharing import service_by_level

RATE, LEVELS, JOBS = 91.32 / 2000, (50.0,), 4_000_000
WEIGHTS = {"ml-prio": None, "ml-dps": (5.0, 1.0)}
WORKLOADS = {
    "bounded Pareto": (Sizes.bounded_pareto(1.2, 4, 200_000), 20_000),
    "4 + exponential": (Sizes.exponential(17.243, shift=4), 200),
}
# What the paper's text reports from its model: the speed-up, and the second level's stretch.
PAPER = {
    ("bounded Pareto", "ml-prio"): (15.0, 1.008),
    ("bounded Pareto", "ml-dps"): (3.25, math.nan),
    ("4 + exponential", "ml-prio"): (4.02, 8.29),
    ("4 + exponential", "ml-dps"): (1.323, math.nan),
}


def run(bench: Bench) -> None:
    gains, losses = [], []
    with bench.plot("multi-level", 2) as axes:
        for panel, (name, (sizes, largest)) in zip(axes, WORKLOADS.items(), strict=True):
            workload = Workload.poisson(RATE, sizes)
            stretch = 1 / (1 - workload.load(1))
            ps = bench.run(Plan("ps"), workload, JOBS)
            short, shown = ps.service <= LEVELS[0], sizes.values <= largest
            x, long = sizes.values[shown], sizes.chances * (sizes.values > LEVELS[0])
            edges = np.geomspace(4, largest, 22)
            panel.plot(x, stretch * x, "C2", label="ps")
            panel.plot(*_binned(ps, edges), "C2.")
            for k, (policy, weights) in enumerate(WEIGHTS.items()):
                θ = level_stretches(RATE, sizes, LEVELS, weights)
                times = θ @ service_by_level(sizes, LEVELS)
                plan = Plan(policy, levels=LEVELS, weights=weights or ())
                done = bench.run(plan, workload, JOBS)
                gain = ps.sojourn[short].mean() / done.sojourn[short].mean()
                exact_gain = stretch * ps.service[short].mean() / done.sojourn[short].mean()
                loss = done.sojourn[~short].mean() / ps.sojourn[~short].mean()
                model_loss = (times @ long) / (stretch * sizes.values @ long)
                paper_gain, paper_loss = PAPER[name, policy]
                gains.append([name, policy, paper_gain, stretch / θ[0], gain, exact_gain])
                losses.append([name, policy, paper_loss, θ[1] / stretch, model_loss, loss])
                panel.plot(x, times[shown], f"C{k}", label=policy)
                panel.plot(*_binned(done, edges), f"C{k}.")
            panel.set(xscale="log", yscale="log", xlabel="size", ylabel="mean sojourn time")
            panel.set_title(f"{name}: model (lines), simulation")
    bench.table(
        "How many times faster short jobs are than under PS, at load 0.97 with one cut at 50.",
        ["sizes", "policy", "paper", "model", "simulated", "simulated, against exact PS"],
        gains,
    )
    bench.table(
        "What long jobs pay, relative to PS.",
        ["sizes", "policy", "paper", "second level's stretch", "whole time, model", "simulated"],
        losses,
    )


def _binned(done, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts, sizes, times = (
        np.histogram(done.service, edges, weights=weights)[0]
        for weights in (None, done.service, done.sojourn)
    )
    used = counts >= 20
    return sizes[used] / counts[used], times[used] / counts[used]
