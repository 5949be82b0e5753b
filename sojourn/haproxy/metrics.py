"""The daemon's own metrics, after those that every way in has."""

from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from sojourn.adapters.group_metrics import present
from sojourn.adapters.metrics import read
from sojourn.adapters.prometheus import CONTENT_TYPE
from sojourn.haproxy.steering import Steering
from sojourn.status.admin import Content


def metrics_page(steering: Steering) -> Content:
    return [("content-type", CONTENT_TYPE)], generate_latest(_Collector(steering))


class _Collector(Collector):
    def __init__(self, steering: Steering) -> None:
        self._steering = steering

    def collect(self) -> Iterator[Metric]:
        steering, tuner = self._steering, self._steering.tuner
        own, facts = read(steering)
        yield from (*own, *present(facts, True))
        yield GaugeMetricFamily(
            "sojourn_haproxy_up", "1 while HAProxy can be steered.", steering.connected
        )
        yield CounterMetricFamily(
            "sojourn_haproxy_log_lines", "Log lines read of the backend.", tuner.losses.received
        )
        yield CounterMetricFamily(
            "sojourn_haproxy_log_lines_lost", "Requests whose line was not read.", tuner.losses.lost
        )
        yield GaugeMetricFamily(
            "sojourn_haproxy_map_rules", "Rules in the plan's map.", len(tuner.plan.rules)
        )
        yield CounterMetricFamily(
            "sojourn_haproxy_map_updates", "Times the map was replaced.", steering.updates
        )
