"""The arguments that every adapter takes for its dispatcher and its metrics."""

import logging
import os
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from sojourn.config import Config, load_config
from sojourn.errors import ConfigError

if TYPE_CHECKING:
    from sojourn.adapters.prometheus import Page, Source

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
    if not isinstance(dispatcher, kind):
        raise TypeError(f"dispatcher should be a {kind.__name__}, not {type(dispatcher).__name__}")
    if config is not None or options:
        raise TypeError("pass either a dispatcher or the settings for one, not both")
    return dispatcher


def metrics_from(
    dispatcher: "Source", path: str | None, directory: ConfigPath | None
) -> "Page | None":
    """The page for `metrics_path` and `metrics_dir`, if one is wanted."""
    if path is None:
        if directory is not None:
            raise ConfigError("metrics_dir: needs a metrics_path, such as '/metrics'")
        return None
    if not path.startswith("/"):
        raise ConfigError(f"metrics_path: should start with '/', not {path!r}")
    from sojourn.adapters.prometheus import Page

    return Page(dispatcher, directory)


def warn_of_link(config: Config) -> None:
    """For adapters that cannot pace a body. Not an error, as one file may serve several."""
    if config.link is not None:
        logging.getLogger("sojourn").warning(
            "link is ignored here: only the ASGI middleware and the proxy pace response bodies"
        )
