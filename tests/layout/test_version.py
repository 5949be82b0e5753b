import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_image_is_tagged_with_the_version_of_the_package():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    for name in ("Dockerfile", "kubernetes.yml"):
        text = (ROOT / "dashboards" / name).read_text()
        assert set(re.findall(r"sojourn:(\d[\d.]*)", text)) == {version}
