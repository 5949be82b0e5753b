"""The source of the Grafana dashboards. `python -m dashboards.generate` writes their JSON."""

from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from dashboards.generate import controller, overview

FOLDER = Path(__file__).parents[1] / "grafana"


def files() -> dict[Path, str]:
    encoder = JSONEncoder(sort_keys=True, indent=2)
    boards = (overview.build(), controller.build())
    return {FOLDER / f"{board.uid}.json": encoder.encode(board) + "\n" for board in boards}
