"""`sojourn haproxy`: steer the queue of an HAProxy that is already there."""

import logging
import os
import re
from pathlib import Path

import click


def _address(_: click.Context, __: click.Parameter, address: str | None) -> str | None:
    from sojourn.config.proxy import host_and_port

    if address is None:
        return None
    try:
        host, port = host_and_port(address)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _name(_: click.Context, __: click.Parameter, name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.:-]+", name):
        raise click.BadParameter("should be the name after 'backend' or 'listen' in haproxy.cfg")
    return name


@click.command()
@click.option(
    "--socket",
    required=True,
    metavar="PATH",
    help="HAProxy's stats socket, of level admin; or its HOST:PORT.",
)
@click.option(
    "--backend",
    required=True,
    metavar="NAME",
    callback=_name,
    help="The backend or listen section whose queue to order.",
)
@click.option(
    "--map",
    "map_file",
    required=True,
    metavar="FILE",
    type=click.Path(dir_okay=False, readable=False, path_type=Path),
    help="Where to keep the offsets. HAProxy loads it too.",
)
@click.option(
    "--log",
    required=True,
    metavar="HOST:PORT",
    callback=_address,
    help="A free UDP port to receive HAProxy's log on, such as 127.0.0.1:5140.",
)
@click.option(
    "--admin",
    metavar="HOST:PORT",
    callback=_address,
    help="For /metrics, /healthz, /readyz and the status page. By default 127.0.0.1:8081.",
)
@click.option("--config", metavar="FILE", help="A YAML config with a target or classes.")
@click.option(
    "--print-config",
    is_flag=True,
    help="Print the lines to add to haproxy.cfg, create the map if it is missing, and exit.",
)
@click.option("--dry-run", is_flag=True, help="Show what there is to gain, and change nothing.")
def command(
    socket: str,
    backend: str,
    map_file: Path,
    log: str,
    admin: str | None,
    config: str | None,
    print_config: bool,
    dry_run: bool,
) -> None:
    """Order the queue of your own HAProxy, from beside it.

    No request passes through sojourn. It learns from HAProxy's log, and keeps a map of priority
    offsets up to date. Run it once with --print-config, add those lines and reload HAProxy, then
    run it without.
    """
    from sojourn.haproxy import mapfile, snippet
    from sojourn.haproxy.settings import read_config

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("sojourn").setLevel(logging.INFO)
    settings = read_config(config)
    if print_config:
        lines = snippet.steering(socket, backend, map_file, log)
        mapfile.check(map_file)
        if not map_file.exists():
            mapfile.write(map_file, ())
        click.echo(lines, nl=False)
        return
    import asyncio

    from sojourn.haproxy.daemon import serve
    from sojourn.haproxy.steering import Options

    dry_run = dry_run or settings.dry_run
    asyncio.run(serve(Options(socket, backend, map_file, log, admin, dry_run), settings))
    logging.shutdown()
    os._exit(0)  # a thread may be inside the compiler, and is not worth waiting for
