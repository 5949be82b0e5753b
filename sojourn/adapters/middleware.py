"""What the middleware for ASGI, WSGI and aiohttp have in common: their arguments."""

from abc import abstractmethod
from typing import Generic, TypeVar, Unpack

from sojourn.adapters.options import (
    Adapter,
    ConfigPath,
    FeaturesOf,
    NameOf,
    WithinOf,
    method_and_path,
)
from sojourn.adapters.pages import pages_from
from sojourn.dispatch.base import BaseDispatcher
from sojourn.dispatch.settings import Settings

__all__ = ["Middleware"]

A = TypeVar("A")
D = TypeVar("D", bound=BaseDispatcher)
R = TypeVar("R")


class Middleware(Adapter[D, R], Generic[A, D, R]):
    """Stands before an app of type A, whose requests are of type R."""

    def __init__(
        self,
        app: A,
        *,
        dispatcher: D | None = None,
        config: ConfigPath | None = None,
        key: NameOf[R] = method_and_path,
        cls: NameOf[R] | None = None,
        flow: NameOf[R] | None = None,
        within: WithinOf[R] | None = None,
        features: FeaturesOf[R] | None = None,
        metrics_path: str | None = None,
        metrics_dir: ConfigPath | None = None,
        metrics_names: bool = False,
        status_path: str | None = None,
        **options: Unpack[Settings],
    ) -> None:
        super().__init__(dispatcher, config, options, key, cls, flow, within, features)
        self.app = app
        self._by_route = key is method_and_path
        self._pages = pages_from(
            self.dispatcher, metrics_path, status_path, metrics_dir, metrics_names
        )
        self._set_up()

    @abstractmethod
    def _set_up(self) -> None:
        """Make what this kind of server alone needs."""
