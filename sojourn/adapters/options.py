"""The arguments that every adapter takes for its dispatcher."""

import os
from typing import Any, Protocol, Self, TypeVar

from sojourn.config import Config, load_config

ConfigPath = str | os.PathLike[str]


class _Configurable(Protocol):
    @classmethod
    def from_config(cls, config: Config, /) -> Self: ...


D = TypeVar("D", bound=_Configurable)


def dispatcher_from(
    kind: type[D], dispatcher: D | None, config: ConfigPath | None, options: dict[str, Any]
) -> D:
    """The given dispatcher, or a new one from a file and keyword settings."""
    if dispatcher is None:
        return kind.from_config(load_config(config, **options))
    if config is not None or options:
        raise TypeError("pass either a dispatcher or the settings for one, not both")
    return dispatcher
