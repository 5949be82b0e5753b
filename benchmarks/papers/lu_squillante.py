"""Lu and Squillante: LTFS against fixed priority and SRPT"""

import math
from itertools import product

import numpy as np

from benchmarks.papers.bench import Bench
from sojourn.runtime.plan import Plan
from sojourn.simulation.summary import mean_of, summarise
from sojourn.simulation.workloads import JobClass, Workload
from sojourn.theory import (
    Sizes,
    best_partition,
    class_decay_rates,
    decay_rate,
    ltfs_wait_moments,
    sojourn_moments,
)
from sojourn.theory.partitions import best_slopes

TWO = Workload(
    0.4, (JobClass("1", 0.5, Sizes.exponential(1)), JobClass("2", 0.5, Sizes.exponential(2)))
)
SHARES, MEANS = (0.8, 0.14, 0.06), (1, 20, 1000)
# By the squared coefficient of variation within a class.
SHAPES = {
    0: Sizes.constant,
    1: Sizes.exponential,
    4: lambda mean: Sizes.lognormal(mean, math.sqrt(math.log(5))),
}


def run(bench: Bench) -> None:
    two_classes(bench)
    three_classes(bench)
    partitions(bench)


def two_classes(bench: Bench) -> None:
    sizes = [c.sizes for c in TWO.classes]
    ratios = np.linspace(0.1, 0.9, 9)
    theory = np.array(
        [ltfs_wait_moments([0.2, 0.2], [s.moments for s in sizes], [1, r])[1] for r in ratios]
    )
    runs = (bench.run(Plan("ltfs"), TWO, 2_000_000, class_slopes=[1, r]) for r in ratios)
    measured = [[mean_of(run.wait[run.which == k] ** 2) for k in (0, 1)] for run in runs]
    decay = np.array([class_decay_rates("ltfs", [0.2, 0.2], sizes, [1, r]) for r in ratios])
    bench.table(
        "Two classes: second moments of the wait, and the decay rate of the slower class.",
        ["b₂/b₁", "E[W₁²]", "simulated", "E[W₂²]", "simulated", "decay rate"],
        [
            [ratios[i], theory[i, 0], measured[i][0], theory[i, 1], measured[i][1], decay[i, 1]]
            for i in range(0, 9, 2)
        ],
    )
    others = {
        "fcfs": decay_rate("fcfs", TWO.rate, TWO.sizes),
        "priority": min(class_decay_rates("priority", [0.2, 0.2], sizes, [2, 1])),
        "srpt": decay_rate("srpt", TWO.rate, TWO.sizes),
    }
    bench.table("Decay rates of the other policies.", list(others), [list(others.values())])
    with bench.plot("two-classes", 2) as (left, right):
        for k in (0, 1):
            left.plot(ratios, theory[:, k], f"C{k}", label=f"class {k + 1}")
            values, margins = np.array([(m[k].value, m[k].margin) for m in measured]).T
            left.errorbar(ratios, values, margins, fmt=f"C{k}o", markersize=3)
        left.set(xlabel="b₂ / b₁", ylabel="E[W²]", title="Closed form (lines) and simulation")
        right.plot(ratios, decay[:, 1], "C0", label="ltfs")
        for k, (name, rate) in enumerate(others.items(), 1):
            right.axhline(rate, color=f"C{k}", linestyle="--", label=name)
        right.set(xlabel="b₂ / b₁", ylabel="decay rate", title="Higher is a lighter tail")


def three_classes(bench: Bench) -> None:
    loads = np.arange(1, 20) / 20
    figures = {
        (scv, load): _against_srpt(SHAPES[scv], load) for scv, load in product(SHAPES, loads)
    }
    bench.table(
        "Three classes: the sojourn time, with the slopes that bring LTFS's mean nearest SRPT's.",
        ["SCV in a class", "load", "SRPT mean", "LTFS mean", "SRPT sd", "LTFS sd"],
        [[*key, *figures[key].T.ravel()] for key in product(SHAPES, (0.3, 0.7, 0.95))],
    )
    _simulated(bench)
    with bench.plot("three-classes", 2) as axes:
        for panel, a in zip(axes, (0.25, 0.5), strict=True):
            for k, scv in enumerate(SHAPES):
                mean, sd = np.array([figures[scv, load] for load in loads]).T
                srpt, ltfs = mean**a - sd
                panel.plot(loads, srpt, f"C{k}--", label=f"srpt, SCV {scv}")
                panel.plot(loads, ltfs, f"C{k}", label=f"ltfs, SCV {scv}")
            panel.set(xlabel="load", ylabel=f"E[T]^{a} − sd", yscale="symlog")
            panel.set_title(f"The paper's utility, a = {a}, b = 1")


def _simulated(bench: Bench) -> None:
    """Check the closed forms, and show how much of SRPT's lead is only preemption."""
    parts = [Sizes.exponential(mean) for mean in MEANS]
    classes = tuple(map(JobClass, "123", SHARES, parts))
    workload = Workload(0.7 / np.dot(SHARES, MEANS), classes)
    rates = np.multiply(workload.rate, SHARES)
    slopes = best_slopes(rates, [p.moments for p in parts], lambda m, sd: m).slopes
    rows = []
    for policy in ("fcfs", "ltfs", "preemptive-ltfs", "srpt"):
        done = bench.run(Plan(policy), workload, 4_000_000, class_slopes=slopes)
        found = summarise(done.sojourn, done.service)
        rows.append([policy, found.mean, found.sd])
    bench.table("Three classes, simulated: SCV 1, load 0.7.", ["policy", "mean", "sd"], rows)


def _against_srpt(shape, load: float) -> np.ndarray:
    """Rows for SRPT and LTFS, of the mean and the sd."""
    parts = [shape(mean) for mean in MEANS]
    sizes = Sizes.mixture(parts, SHARES)
    rate = load / sizes.mean
    mean, square = sojourn_moments("srpt", rate, sizes)
    ltfs = best_slopes(np.multiply(rate, SHARES), [p.moments for p in parts], lambda m, sd: m)
    return np.array([[mean, math.sqrt(square - mean**2)], [ltfs.mean, ltfs.sd]])


def partitions(bench: Bench) -> None:
    workload = Workload.poisson(0.6, TWO.sizes)
    rate, sizes, counts = workload.rate, workload.sizes, (1, 2, 3, 4, 6, 8)
    designs = {
        policy: [best_partition(rate, sizes, count, policy=policy) for count in counts]
        for policy in ("ltfs", "priority", "preemptive-priority")
    }
    rows = []
    for count, design, fixed in zip(counts[:4], designs["ltfs"], designs["priority"], strict=False):
        done = bench.run(Plan("ltfs", design.thresholds, design.slopes), workload, 4_000_000)
        found = summarise(done.sojourn, done.service)
        cuts, slopes = (
            ", ".join(f"{x:.3g}" for x in v) for v in (design.thresholds, design.slopes)
        )
        figures = design.mean, found.mean, design.sd, found.sd, fixed.mean, fixed.sd
        rows.append([count, cuts or "-", slopes, *figures])
    bench.table(
        "The partitions that minimise mean + sd of the sojourn time, at load 0.9.",
        ["K", "thresholds", "slopes", "mean", "simulated", "sd", "simulated", "FP mean", "FP sd"],
        rows,
    )
    mean, square = sojourn_moments("srpt", rate, sizes)
    sd = math.sqrt(square - mean**2)
    bench.table("SRPT on the same workload.", ["mean", "sd"], [[mean, sd]])
    with bench.plot("partitions", 2) as (left, right):
        for policy, found in designs.items():
            left.plot(counts, [d.mean + d.sd for d in found], "o-", label=policy)
        left.axhline(mean + sd, color="C3", linestyle="--", label="srpt")
        left.set(xlabel="size classes", ylabel="mean + sd", title="The best partition")
        for k, count in enumerate((2, 4)):
            frontier = [
                best_partition(rate, sizes, count, lambda m, s, w=w: m + w * (s - m))
                for w in np.linspace(0, 1, 9)
            ]
            points = [d.mean for d in frontier], [d.sd for d in frontier]
            right.plot(*points, f"C{4 + k}.-", label=f"ltfs, {count} classes")
        right.plot(mean, sd, "C3s", label="srpt")
        right.plot(designs["ltfs"][0].mean, designs["ltfs"][0].sd, "k^", label="fcfs")
        right.set(xlabel="mean", ylabel="sd", title="The frontier of sojourn times")
