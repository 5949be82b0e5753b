"""`sojourn replay`: what each policy would have done to logged traffic."""

import sys
from functools import partial
from typing import Any

import click

from sojourn.errors import InputError
from sojourn.runtime.queues import DISCIPLINES
from sojourn.text.durations import parse_duration


def _files(ctx: click.Context, _: click.Parameter, files: tuple[str, ...]) -> tuple[str, ...]:
    if not files and sys.stdin.isatty():
        raise click.UsageError("name a log file, or pipe one in", ctx)
    return files or ("-",)


def _speedup(_: click.Context, __: click.Parameter, value: float) -> float:
    if not 1e-6 <= value <= 1e6:  # NaN too
        raise click.BadParameter("should be a positive factor, such as 1.5")
    return value


def _time(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        seconds = parse_duration(text)
    except InputError as error:
        raise click.BadParameter(str(error)) from None
    if not seconds:
        raise click.BadParameter("should be more than zero")
    return seconds


def _fields(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    fields = {}
    for pair in pairs:
        role, _equals, name = pair.partition("=")
        if not name:
            raise click.BadParameter(f"{pair!r} should be ROLE=NAME, such as service=took:ms")
        fields[role.strip().lower()] = name
    return fields


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, callback=_files)
@click.option(
    "--slots",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help="Requests served at once. By default from --config, or else inferred from the log.",
)
@click.option(
    "--within",
    metavar="TIME",
    callback=_time,
    help="Have auto answer as many requests as it can within TIME, such as 2s, "
    "and show the share that is late.",
)
@click.option(
    "--patience",
    metavar="TIME",
    callback=_time,
    help="Make each client leave TIME after it arrives, and show the share that is answered. "
    "No policy is told TIME.",
)
@click.option(
    "--policy",
    "policies",
    multiple=True,
    metavar="P",
    help=f"A policy to replay; may be repeated. By default fcfs and auto. "
    f"One of: auto, {', '.join(DISCIPLINES)}.",
)
@click.option("--config", metavar="FILE", help="A YAML config with classes, targets or limits.")
@click.option(
    "--speedup",
    default=1.0,
    metavar="X",
    callback=_speedup,
    help="Make requests arrive X times as fast.",
)
@click.option(
    "--quantum",
    metavar="TIME",
    help="Let requests be paused after each TIME of work, such as 10ms. "
    "Without it, preemptive policies cannot preempt.",
)
@click.option(
    "--latency-target",
    metavar="STAT=TIME",
    help="Find the fewest slots on which each policy meets a target, such as p99=500ms.",
)
@click.option("--log-format", metavar="TEXT", help="The nginx log_format or Apache LogFormat.")
@click.option(
    "--field",
    "fields",
    multiple=True,
    metavar="ROLE=NAME[:UNIT]",
    callback=_fields,
    help="Where a line keeps a value, such as service=took:ms or flow=tenant; may be repeated.",
)
@click.option(
    "--exact", is_flag=True, help="Learn and plan as often as a live service, even on a long log."
)
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON, in seconds.")
@click.option(
    "--html",
    type=click.Path(dir_okay=False, writable=True),
    help="Also write a report, as one self-contained page.",
)
@click.option(
    "--haproxy-map",
    metavar="FILE",
    type=click.Path(dir_okay=False, readable=False),
    help="Also write a map of priority offsets for HAProxy, and say how to load it.",
)
def command(as_json: bool, haproxy_map: str | None, **options: Any) -> None:
    """Show what each policy would have done to logged traffic.

    Reads the access logs of most servers, proxies and clouds, and CSV, plain or compressed, and
    detects which. "-" is standard input.
    """
    from sojourn.replay.report import plain
    from sojourn.replay.session import Options, Session

    with Session(Options(**options), say=partial(click.echo, err=True)) as session:
        if haproxy_map is not None:
            from sojourn.haproxy import once

            once.check_map(haproxy_map, session.config)
        log = session.read()
        comparison = session.compare(log)
        click.echo((plain.as_json if as_json else plain.as_text)(comparison, log))
        session.write_report(comparison, log)
        if comparison.failure:
            raise click.ClickException(f"the figures cannot be trusted: {comparison.failure}")
        if haproxy_map is not None:
            trace, config = comparison.trace, comparison.config
            click.echo(once.write_map(trace, config, haproxy_map, log.sizes_are_lengths), err=True)
