"""`sojourn demo`: FCFS beside auto, measured."""

import click


@click.command()
@click.option(
    "--seconds",
    type=click.IntRange(1, 3600),
    default=40,
    metavar="N",
    help="How long the load lasts. By default 40.",
)
@click.option(
    "--overload",
    is_flag=True,
    help="Send twice the work that the slots can do, from clients that leave after a second.",
)
@click.option(
    "--bad-day",
    is_flag=True,
    help="Have one tenant flood the service, and then one route's dependency slow down.",
)
def command(seconds: int, overload: bool, bad_day: bool) -> None:
    """Measure FCFS beside auto on generated traffic.

    Starts two proxies, each with an upstream, on free loopback ports, and sends both the same
    requests at the same moments.
    """
    from sojourn.demo.processes import StartError
    from sojourn.demo.run import DemoError, run_demo
    from sojourn.demo.workload import BAD_DAY, BUSY, OVERLOAD

    if overload and bad_day:
        raise click.UsageError("--overload and --bad-day are different days; choose one")
    try:
        run_demo(BAD_DAY if bad_day else OVERLOAD if overload else BUSY, seconds, click.echo)
    except (StartError, DemoError) as error:
        raise click.ClickException(str(error)) from None
