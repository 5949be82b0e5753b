"""The arguments that every adapter takes: for its dispatcher, and to describe a request."""

import inspect
import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Generic, Protocol, TypeVar

from sojourn.adapters.body import BodyReader
from sojourn.adapters.callers import Callers, flow_name, weighing_digests
from sojourn.config import Config, load_config
from sojourn.dispatch.arguments import GivenFeatures
from sojourn.dispatch.base import BaseDispatcher, BaseSlot
from sojourn.dispatch.settings import Settings
from sojourn.errors import ConfigError, InputError
from sojourn.runtime.job import ROUTE, Features, check_within
from sojourn.text.durations import parse_duration

ConfigPath = str | os.PathLike[str]

D = TypeVar("D", bound=BaseDispatcher)
R = TypeVar("R")
S = TypeVar("S", bound=BaseSlot, covariant=True)

NameOf = Callable[[R], str | None]
WithinOf = float | str | Callable[[R], float | None]
FeaturesOf = Callable[[R], GivenFeatures | None]

_ARGUMENTS = {"asgi": 3, "wsgi": 2}


def dispatcher_from(
    kind: type[D],
    dispatcher: D | None,
    config: ConfigPath | None,
    settings: Settings,
    masks: bool = False,
) -> D:
    """The given dispatcher, or a new one from a file and keyword settings.

    `masks` says that a flow which is a credential will be given to it as a digest.
    """
    if dispatcher is None:
        loaded = load_config(config, **settings)
        return kind.from_config(weighing_digests(loaded) if masks else loaded)
    if not isinstance(dispatcher, kind):
        raise TypeError(f"dispatcher should be a {kind.__name__}, not {type(dispatcher).__name__}")
    if config is not None or settings:
        raise TypeError("pass either a dispatcher or the settings for one, not both")
    return dispatcher


def check_app(app: object, protocol: str) -> None:
    """Raises TypeError for an app of the other protocol: the two middlewares have one name."""
    other = "wsgi" if protocol == "asgi" else "asgi"
    if _takes(app, _ARGUMENTS[other]) and not _takes(app, _ARGUMENTS[protocol]):
        raise TypeError(
            f"this app speaks {other.upper()}: "
            f"import SojournMiddleware from sojourn.adapters.{other}"
        )


def _takes(app: Any, arguments: int) -> bool:
    try:
        inspect.signature(app, follow_wrapped=False).bind(*range(arguments))
    except (TypeError, ValueError):
        return False
    return True


def holds(dispatcher: BaseDispatcher, slot: object) -> bool:
    """Whether `slot` is one of `dispatcher`'s, as when an app and one inside it are both wrapped.

    If each request then asked for a second, a full house would wait for ever.
    """
    return slot in dispatcher.engine.scheduler.running


def warn_of_link(config: Config) -> None:
    """For adapters that cannot pace a body. Not an error, as one file may serve several."""
    if config.link is not None:
        logging.getLogger("sojourn").warning(
            "link is ignored here: only the ASGI middleware and the proxy pace response bodies"
        )


class _Slots(Protocol[S]):
    def slot(
        self,
        key: str | None = None,
        size: float | None = None,
        *,
        cls: str | None = None,
        flow: str | None = None,
        within: float | None = None,
        features: GivenFeatures | None = None,
    ) -> S: ...


def method_and_path(request: object) -> None:
    """Stands for the usual key, such as "GET /report?year=2020", which each adapter makes."""


class Adapter(ABC, Generic[D, R]):
    """Has a dispatcher, and makes a request's slot from the user's functions of the request."""

    _dispatcher_type: type[D]
    _can_pace = False

    def __init__(
        self,
        dispatcher: D | None,
        config: ConfigPath | None,
        settings: Settings,
        key: NameOf[R],
        cls: NameOf[R] | None,
        flow: NameOf[R] | None,
        within: WithinOf[R] | None,
        features: FeaturesOf[R] | None,
    ) -> None:
        for name, given in {"key": key, "cls": cls, "flow": flow, "features": features}.items():
            if not callable(given) and (given is not None or name == "key"):
                raise TypeError(f"{name} should be a function of the request, not {given!r}")
        if isinstance(within, str):  # as `timeout`, beside it, may be
            try:
                within = parse_duration(within)
            except InputError as error:
                raise ConfigError(f"within: {error}") from None
        elif within is not None and not callable(within):
            check_within(within)
        kind, masks = self._dispatcher_type, flow is not None
        self.dispatcher = dispatcher_from(kind, dispatcher, config, settings, masks)
        self._callers = Callers(self._spell)
        self._weighted = self.dispatcher.config.flows.weights
        self._bodies = BodyReader(self.dispatcher.config.body)
        self._key = self._usual_key if key is method_and_path else key
        self._cls, self._flow, self._within, self._features = cls, flow, within, features
        self._key_alone = all(given is None for given in (cls, flow, within, features))
        if not self._can_pace:
            warn_of_link(self.dispatcher.config)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.dispatcher!r}>"

    @staticmethod
    @abstractmethod
    def _usual_key(request: R, /) -> str: ...

    @staticmethod
    def _spell(name: str) -> str | bytes:
        """The key that a header has in `_headers`."""
        return name

    @abstractmethod
    def _headers(self, request: R, /) -> Mapping[Any, str | bytes]: ...

    def _named_flow(self, request: R) -> str | None:
        flow = self._flow and self._flow(request)
        if not flow or not isinstance(flow, str | bytes):
            return flow
        secret = self._callers.is_credential(flow, self._headers(request))
        return flow_name(flow, secret, self._weighted)

    def _slot(
        self,
        dispatcher: _Slots[S],
        request: R,
        size: float | None = None,
        route: str | None = None,
        body: Features | None = None,
    ) -> S:
        """`route` is the framework's template, and `body` what the request's body told."""
        if self._key_alone:
            slot = dispatcher.slot(self._key(request), size)
        else:
            slot = dispatcher.slot(
                self._key(request),
                size,
                cls=self._cls and self._cls(request),
                flow=self._named_flow(request),
                within=self._within(request) if callable(self._within) else self._within,
                features=self._features and self._features(request),
            )
        if route is not None:
            slot.features = {ROUTE: route, **(slot.features or {})}
        if body is not None:
            slot.features = {**body, **(slot.features or {})}
        return slot
