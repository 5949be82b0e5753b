"""The proxy's own metrics, after the engine's."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from sojourn.adapters.metrics import family, gauge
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
        yield gauge("proxy_connections", "Open client connections.", len(sidecar.clients))
        yield gauge("proxy_queued_bytes", "Bytes of requests not yet sent.", context.queued_bytes)
        lost, errors = [(sidecar.lost_lines,)], list(context.errors.items())
        yield family("proxy_log_lines_lost", "Access log lines not written.", "", lost, counts=True)
        text = "Requests that the proxy itself ended."
        yield family("proxy_errors", text, "reason", errors, counts=True)
        up = [(each.url, each.up) for each in context.pool.upstreams]
        yield family("proxy_upstream_up", "1 while the upstream is healthy.", "upstream", up)
        busy = [(each.url, len(each.jobs)) for each in context.pool.upstreams]
        yield family("proxy_upstream_slots_in_use", "Jobs at the upstream.", "upstream", busy)
