from pathlib import Path

import click

from benchmarks.papers import boxma_zwart, guo_matta, gupta_hemachandra, lu_squillante, yang
from benchmarks.papers.bench import Bench

PAPERS = {
    "lu-squillante": lu_squillante,
    "guo-matta": guo_matta,
    "gupta-hemachandra": gupta_hemachandra,
    "boxma-zwart": boxma_zwart,
    "yang": yang,
}


@click.command()
@click.argument("papers", nargs=-1, type=click.Choice(list(PAPERS)))
@click.option(
    "--out",
    default="build/papers",
    show_default=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the plots.",
)
@click.option("--quick", is_flag=True, help="A smoke run, a hundredth as long.")
def main(papers: tuple[str, ...], out: Path, quick: bool) -> None:
    """Reproduce the papers' experiments: tables in Markdown, and plots. By default, all."""
    out.mkdir(parents=True, exist_ok=True)
    for name in papers or PAPERS:
        click.echo(f"## {PAPERS[name].__doc__}\n")
        PAPERS[name].run(Bench(out, 0.01 if quick else 1.0))


if __name__ == "__main__":
    main()
