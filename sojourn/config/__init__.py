"""Settings: one model for the YAML file, the command line and keyword arguments."""

import os
from typing import Any

from sojourn.config.loader import load
from sojourn.config.model import POLICIES, Config

__all__ = ["POLICIES", "Config", "load", "load_config"]


def load_config(path: str | os.PathLike[str] | None = None, /, **overrides: Any) -> Config:
    """The file's settings, if there is a file, under `overrides`. Raises ConfigError."""
    return load(Config, path, overrides)
