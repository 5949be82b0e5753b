"""Chooses the engine for a config."""

from collections.abc import Callable

from sojourn.config import Config
from sojourn.controllers.solver import ProcessSolver
from sojourn.engine import Engine

Post = Callable[[Callable[[float], None]], None]
"""From any thread, has a function called with the time, where it is safe to touch the engine."""


def make_engine(config: Config, post: Post) -> Engine:
    return Engine(config, ProcessSolver())
