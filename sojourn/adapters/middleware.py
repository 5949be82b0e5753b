"""What the middleware for ASGI, WSGI and aiohttp have in common: their arguments, and reports."""

import sys
from abc import abstractmethod
from typing import Generic, TypeVar, Unpack

from sojourn.adapters.callers import identifies, shared_salt
from sojourn.adapters.http import Headers, answer_to
from sojourn.adapters.options import (
    Adapter,
    ConfigPath,
    FeaturesOf,
    NameOf,
    WithinOf,
    method_and_path,
)
from sojourn.adapters.pages import Pages
from sojourn.adapters.report import SDK, Report, server_timing, wait_of
from sojourn.dispatch.base import BaseDispatcher, BaseSlot
from sojourn.dispatch.settings import Settings
from sojourn.errors import ConfigError, Overloaded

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
        trust_forwarded: bool | None = None,
        **options: Unpack[Settings],
    ) -> None:
        super().__init__(dispatcher, config, options, key, cls, flow, within, features)
        self.app = app
        self._by_route = key is method_and_path
        pages = metrics_path, status_path, metrics_dir, metrics_names
        self._pages = None if pages == (None, None, None, False) else Pages(self.dispatcher, *pages)
        settings, callers = self.dispatcher.config, self._callers
        if trust_forwarded is None:
            trust_forwarded = settings.proxy.trust_forwarded
        if not isinstance(trust_forwarded, bool):  # or "false" would be taken for yes
            raise ConfigError(f"trust_forwarded: should be True or False, not {trust_forwarded!r}")
        callers.trusting = trust_forwarded
        callers.identify = flow is None and identifies(settings)
        if callers.identify and metrics_dir is not None:
            callers.salt = shared_salt(metrics_dir)
        if settings.redis is not None:
            callers.pool_salt = lambda: self.dispatcher.engine.salt
        self._reads_headers = callers.identify or callers.trusting
        self._server_timing = settings.server_timing
        self._set_up()

    @abstractmethod
    def _set_up(self) -> None:
        """Make what this kind of server alone needs."""

    @abstractmethod
    def _for_trace(self, request: R, /) -> tuple[str, str | None, dict[str, str]]:
        """Its method, its route's template, and its headers by their names in lower case."""

    def _report(self, request: R, slot: BaseSlot, refusal: Overloaded | None) -> Report | None:
        """For a request whose wait has just ended. None if there is no one to tell."""
        if not (self._server_timing or SDK in sys.modules) or slot.state == "bypassed":
            return None
        wait = wait_of(slot, self.dispatcher.now())
        headers = [server_timing(wait)] if self._server_timing else []
        if SDK not in sys.modules:
            return Report(headers)
        from sojourn.adapters.tracing import Trace

        trace = Trace(headers, slot, wait, refusal.reason if refusal else None)
        trace.of_request(*self._for_trace(request))
        return trace

    def _refusal(self, request: R, slot: BaseSlot, error: Overloaded) -> tuple[int, Headers, bytes]:
        status, headers, body = answer_to(error)
        if report := self._report(request, slot, error):
            headers += report.headers
            report.answered(status)
            report.end()
        return status, headers, body
