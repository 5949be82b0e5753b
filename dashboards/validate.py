"""Checks what is not run here against its schema: `python -m dashboards.validate`.

Grafana publishes its schema as TypeScript, so that part needs npm and the network.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jsonschema import Draft7Validator  # type: ignore[import-untyped]

_HERE = Path(__file__).parent
_PACKAGES = ("@grafana/schema@13.2.3", "ts-json-schema-generator@2.4.0")
_TYPES = {
    "dashboard": ("dashboard", "Dashboard"),
    "stat": ("composable/stat/panelcfg", "Options"),
    "timeseries": ("composable/timeseries/panelcfg", "Options"),
    "timeseries fields": ("composable/timeseries/panelcfg", "FieldConfig"),
}


def compose_problems(path: Path) -> list[str]:
    return _complaints("check_jsonschema", "--builtin-schema=vendor.compose-spec", str(path))


def kubernetes_problems(path: Path) -> list[str]:
    return _complaints("kubernetes_validate", "--strict", str(path))


def _complaints(*module: str) -> list[str]:
    result = subprocess.run([sys.executable, "-m", *module], capture_output=True, text=True)
    return [result.stdout + result.stderr] if result.returncode else []


def grafana_schemas() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: str) -> bytes:
            return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout

        run("npm", "install", "--prefix", ".", "--ignore-scripts", *_PACKAGES)
        schemas = {}
        for kind, (module, name) in _TYPES.items():
            path = f"node_modules/@grafana/schema/dist/types/raw/{module}/x/types.gen.d.ts"
            options = ("--no-type-check", "--path", path, "--type", name)
            schemas[kind] = json.loads(run("npx", "ts-json-schema-generator", *options))
        return schemas


def grafana_problems(path: Path, schemas: dict[str, Any]) -> list[str]:
    return [
        f"{path.name}, {kind}, {error.json_path}: {error.message[:200]}"
        for kind, part in _parts(path)
        for error in Draft7Validator(schemas[kind]).iter_errors(part)
    ]


def _parts(path: Path) -> Iterator[tuple[str, Any]]:
    board = json.loads(path.read_text("utf-8"))
    yield "dashboard", board
    for panel in board["panels"]:
        if panel["type"] != "row":
            yield panel["type"], panel["options"]
        if panel["type"] == "timeseries":
            yield "timeseries fields", panel["fieldConfig"]["defaults"]["custom"]


def main() -> None:
    problems = compose_problems(_HERE / "compose.yml")
    problems += kubernetes_problems(_HERE / "kubernetes.yml")
    problems += kubernetes_problems(_HERE / "autoscaler.yml")
    schemas = grafana_schemas()
    boards = sorted(_HERE.glob("grafana/*.json"))
    for path in boards:
        problems += grafana_problems(path, schemas)
    if problems:
        sys.exit("\n".join(problems))
    print(f"The compose file, the manifests and {len(boards)} dashboards match their schemas.")


if __name__ == "__main__":
    main()
