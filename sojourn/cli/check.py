import click


@click.command()
@click.argument("file")
def command(file: str) -> None:
    """Check a config file."""
    from sojourn.config import load_config

    config = load_config(file)
    click.echo(f"{file} is valid.")
    click.echo(config.model_dump_json(exclude_unset=True, indent=2))
