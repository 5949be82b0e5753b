"""The proxy's own metrics, after the engine's."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from sojourn.adapters.prometheus import CONTENT_TYPE, Page
from sojourn.proxy.sidecar import Sidecar

__all__ = ["metrics_page"]


def metrics_page(sidecar: Sidecar) -> tuple[list[tuple[str, str]], bytes]:
    _, shared = Page(sidecar, None, names=True).render()
    registry = CollectorRegistry()
    registry.register(_Collector(sidecar))
    return [("content-type", CONTENT_TYPE)], shared + generate_latest(registry)


class _Collector(Collector):
    def __init__(self, sidecar: Sidecar) -> None:
        self._sidecar = sidecar

    def collect(self) -> Iterator[Metric]:
        sidecar, context = self._sidecar, self._sidecar.context
        yield GaugeMetricFamily(
            "sojourn_proxy_connections", "Open client connections.", len(sidecar.clients)
        )
        yield GaugeMetricFamily(
            "sojourn_proxy_queued_bytes", "Bytes of requests not yet sent.", context.queued_bytes
        )
        yield CounterMetricFamily(
            "sojourn_proxy_log_lines_lost", "Access log lines not written.", sidecar.lost_lines
        )
        errors = CounterMetricFamily(
            "sojourn_proxy_errors", "Requests that the proxy itself ended.", labels=["reason"]
        )
        for reason, count in context.errors.items():
            errors.add_metric([reason], count)
        up = GaugeMetricFamily(
            "sojourn_proxy_upstream_up", "1 while the upstream is healthy.", labels=["upstream"]
        )
        busy = GaugeMetricFamily(
            "sojourn_proxy_upstream_slots_in_use", "Jobs at the upstream.", labels=["upstream"]
        )
        for upstream in context.pool.upstreams:
            up.add_metric([upstream.url], upstream.up)
            busy.add_metric([upstream.url], len(upstream.jobs))
        yield from (errors, up, busy)
