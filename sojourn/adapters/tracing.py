"""Puts a request's wait on its OpenTelemetry trace. It is imported only once the SDK has been."""

import time
from collections.abc import Mapping
from typing import Any

from opentelemetry import context, propagate, trace

from sojourn.adapters.http import Headers
from sojourn.adapters.report import Report
from sojourn.runtime.job import Job

__all__ = ["Trace"]

_UNSET = trace.ProxyTracerProvider, trace.NoOpTracerProvider
_tracer = trace.get_tracer("sojourn")


class Trace(Report):
    def __init__(self, headers: Headers, job: Job, wait: float, refusal: str | None) -> None:
        """Make it as the job's wait ends."""
        super().__init__(headers)
        self._began = time.time_ns() - int(wait * 1e9)
        self._facts: dict[str, Any] = {
            "sojourn.wait": wait,
            "sojourn.predicted_work": getattr(job, "predicted", 0.0),
            **({"sojourn.refusal": refusal} if refusal else {}),
        }
        self._held_up, self._refusal = bool(wait or refusal), refusal
        self._own: trace.Span | None = None

    def of_request(self, method: str, route: str | None, headers: Mapping[str, str]) -> None:
        """Note the wait on the request's span. Outside the instrumentation, that is one of ours."""
        span = trace.get_current_span()
        if span is trace.INVALID_SPAN and not isinstance(trace.get_tracer_provider(), _UNSET):
            parent = propagate.extract(headers)
            facts = {"http.request.method": method, **({"http.route": route} if route else {})}
            name, kind = f"{method} {route or ''}".strip(), trace.SpanKind.SERVER
            span = self._own = _tracer.start_span(name, parent, kind, facts, None, self._began)
            self._context = trace.set_span_in_context(span, parent)
            propagate.inject(self.parent, self._context)
        span.set_attributes(self._facts)
        self.add_wait(span)

    def add_wait(self, parent: trace.Span | None = None) -> None:
        """Add a span for the wait, if there was one, by default to the current span."""
        parent = parent or trace.get_current_span()
        if self._held_up and parent.is_recording():
            under, facts = trace.set_span_in_context(parent), self._facts
            span = _tracer.start_span(
                "sojourn wait", under, attributes=facts, start_time=self._began
            )
            if self._refusal:
                span.set_status(trace.StatusCode.ERROR, self._refusal)
            span.end()

    def answered(self, status: int) -> None:
        if self._own is not None:
            self._own.set_attribute("http.response.status_code", status)
            if status >= 500:
                self._own.set_status(trace.StatusCode.ERROR)

    def end(self) -> None:
        own, self._own = self._own, None
        if own is not None:
            own.end()

    def __enter__(self) -> None:
        self._token = None if self._own is None else context.attach(self._context)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._own is not None and kind is not None and issubclass(kind, Exception):
            self._own.set_status(trace.StatusCode.ERROR, kind.__name__)
        self.end()
        if self._token is not None:
            context.detach(self._token)
