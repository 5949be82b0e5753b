"""Guo and Matta: favouring young jobs when sizes are unknown"""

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


def run(bench: Bench) -> None:
    rows = []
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
                loss = done.sojourn[~short].mean() / ps.sojourn[~short].mean()
                model_loss = (times @ long) / (stretch * sizes.values @ long)
                rows.append([name, policy, stretch / θ[0], gain, θ[1] / stretch, model_loss, loss])
                panel.plot(x, times[shown], f"C{k}", label=policy)
                panel.plot(*_binned(done, edges), f"C{k}.")
            panel.set(xscale="log", yscale="log", xlabel="size", ylabel="mean sojourn time")
            panel.set_title(f"{name}: model (lines), simulation")
    header = ["sizes", "policy", "short jobs' speed-up", "simulated"]
    header += ["second level's stretch", "long jobs' time", "simulated"]
    bench.table("Relative to PS, at load 0.97, with one cut at 50.", header, rows)


def _binned(done, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts, sizes, times = (
        np.histogram(done.service, edges, weights=weights)[0]
        for weights in (None, done.service, done.sojourn)
    )
    used = counts >= 20
    return sizes[used] / counts[used], times[used] / counts[used]
