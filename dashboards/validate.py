"""Checks the dashboards against Grafana's own schema: `python -m dashboards.validate`.

Grafana publishes it as TypeScript, so this needs npm and the network, and is not among the tests.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jsonschema import Draft7Validator  # type: ignore[import-untyped]

from dashboards.generate import FOLDER

_PACKAGES = ("@grafana/schema@13.2.3", "ts-json-schema-generator@2.4.0")
_TYPES = {
    "dashboard": ("dashboard", "Dashboard"),
    "stat": ("composable/stat/panelcfg", "Options"),
    "timeseries": ("composable/timeseries/panelcfg", "Options"),
    "timeseries fields": ("composable/timeseries/panelcfg", "FieldConfig"),
}


def _schemas(folder: str) -> dict[str, Any]:
    def run(*command: str) -> bytes:
        return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout

    run("npm", "install", "--prefix", ".", "--ignore-scripts", *_PACKAGES)
    schemas = {}
    for kind, (module, name) in _TYPES.items():
        path = f"node_modules/@grafana/schema/dist/types/raw/{module}/x/types.gen.d.ts"
        options = ("--no-type-check", "--path", path, "--type", name)
        schemas[kind] = json.loads(run("npx", "ts-json-schema-generator", *options))
    return schemas


def _parts(path: Path) -> Iterator[tuple[str, Any]]:
    board = json.loads(path.read_text("utf-8"))
    yield "dashboard", board
    for panel in board["panels"]:
        if panel["type"] != "row":
            yield panel["type"], panel["options"]
        if panel["type"] == "timeseries":
            yield "timeseries fields", panel["fieldConfig"]["defaults"]["custom"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        schemas = _schemas(folder)
    paths = sorted(FOLDER.glob("*.json"))
    problems = [
        f"{path.name}, {kind}, {error.json_path}: {error.message[:200]}"
        for path in paths
        for kind, part in _parts(path)
        for error in Draft7Validator(schemas[kind]).iter_errors(part)
    ]
    if problems:
        sys.exit("\n".join(problems))
    print(f"{len(paths)} dashboards match the schema of {_PACKAGES[0]}")


if __name__ == "__main__":
    main()
