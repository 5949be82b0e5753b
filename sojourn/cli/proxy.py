"""`sojourn proxy`: the sidecar."""

import logging
from typing import Any

import click


def _given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value not in (None, (), {})}


@click.command()
@click.option(
    "--upstream",
    multiple=True,
    metavar="URL",
    help="http://HOST:PORT, https://HOST:PORT or unix:PATH; may be repeated.",
)
@click.option(
    "--slots", metavar="N", help="Requests at the upstreams at once, in all. By default auto."
)
@click.option("--listen", metavar="HOST:PORT", help="For clients. By default 127.0.0.1:8080.")
@click.option(
    "--admin",
    metavar="HOST:PORT",
    help="For /metrics, /healthz, /readyz and the status page. By default 127.0.0.1:8081.",
)
@click.option("--policy", metavar="P", help="The order of service. By default auto.")
@click.option("--config", metavar="FILE", help="A YAML config. The other options outrank it.")
@click.option("--redis", metavar="URL", help="Share the slots with others through this Redis.")
@click.option("--dry-run", is_flag=True, help="Queue and refuse nothing, and learn.")
def command(
    upstream: tuple[str, ...],
    slots: str | None,
    listen: str | None,
    admin: str | None,
    policy: str | None,
    config: str | None,
    redis: str | None,
    dry_run: bool,
) -> None:
    """Queue and schedule HTTP requests in front of a service.

    SIGTERM drains and exits. SIGHUP reloads the config and reopens the access log.
    """
    if config is None and not upstream:
        raise click.UsageError("give --upstream URL, or a --config that has it")
    from sojourn.config import load_config
    from sojourn.proxy.server import run, serve

    overrides = _given(
        slots=slots,
        policy=policy,
        dry_run=dry_run or None,
        proxy=_given(upstream=upstream, listen=listen, admin=admin),
        redis=_given(url=redis),
    )
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("sojourn").setLevel(logging.INFO)
    run(serve(lambda: load_config(config, **overrides)))
