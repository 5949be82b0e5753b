"""The options that `sojourn simulate` and `sojourn solve` share."""

from collections.abc import Callable
from typing import Any

import click

MAX_JOBS = 20_000_000


def _load(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 1e-9 <= value <= 1e9:  # NaN too
        raise click.BadParameter("should be above 0 and below 1, such as 0.8")
    return value


def workload_options(command: Callable[..., Any]) -> Callable[..., Any]:
    options = [
        click.argument("workload", required=False),
        click.option("--config", metavar="FILE", help="A dispatcher's YAML config."),
        click.option("--slots", type=int, metavar="N", help="Instead of the number in a file."),
        click.option(
            "--load",
            type=float,
            metavar="X",
            callback=_load,
            help="Set the arrival rate so that the slots are busy this share of the time.",
        ),
        click.option(
            "--jobs",
            type=click.IntRange(1000, MAX_JOBS),
            metavar="N",
            help="How many jobs to simulate.",
        ),
        click.option("--seed", type=click.IntRange(0), metavar="N", help="Another random run."),
    ]
    for option in reversed(options):
        command = option(command)
    return command
