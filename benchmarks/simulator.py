"""The engine's speed on an M/M/1 queue under FCFS, as a ratio to Ciw's and SimPy's.

    pip install ciw simpy
    python -m benchmarks.simulator

Every time includes drawing the jobs and computing the mean wait, and leaves out compiling.
"""

import importlib.util
import random
import time

import click

from sojourn.runtime.plan import Plan
from sojourn.simulation.engine import POLICIES, simulate
from sojourn.simulation.workloads import Workload
from sojourn.theory import Sizes

LOAD = 0.7
GOAL = 50
WORKLOAD = Workload.poisson(LOAD, Sizes.exponential(1))


def with_sojourn(jobs: int, policy: str = "fcfs") -> float:
    trace, _ = WORKLOAD.draw(jobs)
    plan = Plan(policy, (0.5, 2.0), (9.0, 3.0, 1.0), levels=(1.0,), weights=(5.0, 1.0))
    finish, _ = simulate(plan, trace.arrival, trace.service)
    return float((finish - trace.arrival - trace.service).mean())


def with_ciw(jobs: int) -> float:
    import ciw

    ciw.seed(0)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        number_of_servers=[1],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(jobs)
    records = simulation.get_all_records()
    return sum(record.waiting_time for record in records) / len(records)


def with_simpy(jobs: int) -> float:
    import simpy

    rng, world, waits = random.Random(0), simpy.Environment(), []
    server = simpy.Resource(world)

    def job():
        arrival = world.now
        with server.request() as turn:
            yield turn
            waits.append(world.now - arrival)
            yield world.timeout(rng.expovariate(1.0))

    def source():
        for _ in range(jobs):
            yield world.timeout(rng.expovariate(LOAD))
            world.process(job())

    world.process(source())
    world.run()
    return sum(waits) / jobs


def best_of_three(run, *arguments) -> tuple[float, float]:
    """Seconds of CPU, and the result."""
    times = []
    for _ in range(3):
        began = time.process_time()
        result = run(*arguments)
        times.append(time.process_time() - began)
    return min(times), result


@click.command(help=__doc__)
@click.option("--jobs", default=100_000, type=click.IntRange(10_000), show_default=True)
@click.option("--policies", is_flag=True, help="Also compare every discipline with FCFS.")
def main(jobs: int, policies: bool) -> None:
    if not all(map(importlib.util.find_spec, ("ciw", "simpy"))):
        raise click.ClickException("the peers are missing: pip install ciw simpy")
    ours, wait = best_of_three(with_sojourn, jobs)
    click.echo(f"{jobs:,} jobs at load {LOAD}; the true mean wait is {LOAD / (1 - LOAD):.3f}")
    click.echo(f"sojourn  mean wait {wait:.3f}  {jobs / ours:12,.0f} jobs/s")
    ratios = []
    for name, run in (("Ciw", with_ciw), ("SimPy", with_simpy)):
        seconds, wait = best_of_three(run, jobs)
        ratios.append(seconds / ours)
        click.echo(
            f"{name:8} mean wait {wait:.3f}  {jobs / seconds:12,.0f} jobs/s"
            f"  sojourn is {ratios[-1]:.0f}× as fast"
        )
    for policy in [p for p in POLICIES if policies and p != "smart"]:
        click.echo(f"{policy:20} {best_of_three(with_sojourn, jobs, policy)[0] / ours:5.1f}× FCFS")
    if min(ratios) < GOAL:
        raise click.ClickException(f"the engine should be at least {GOAL}× as fast as each peer")


if __name__ == "__main__":
    main()
