"""Every metric that a dispatcher exports, as read from its `Stats`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, Protocol

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.utils import floatToGoString

from sojourn.controllers.decision import ACTIONS
from sojourn.engine import Stats
from sojourn.estimators.classes import ClassEstimate
from sojourn.estimators.totals import BUCKETS
from sojourn.redis.stats import SharedStats
from sojourn.runtime.job import OUTCOMES, REFUSALS
from sojourn.status.facts import Facts, gather


class Source(Protocol):
    def stats(self) -> Stats: ...


def read(source: Source) -> tuple[list[Metric], Facts]:
    """Its metrics, and the status page's facts. Only their ages need the source to have a clock."""
    stats = source.stats()
    return families(stats), gather(stats, getattr(source, "now", float)())


def families(stats: Stats) -> list[Metric]:
    parts = (_queue, _totals, _deadlines, _estimates, _plan, _replay)
    return [each for part in parts for each in part(stats)]


def family(
    name: str, text: str, labels: str, rows: Iterable[Sequence[Any]], counts: bool = False
) -> Metric:
    """Gauges, or counters. A row has a text for each word of `labels`, then a value or None."""
    kind = CounterMetricFamily if counts else GaugeMetricFamily
    made = kind(f"sojourn_{name}", text, labels=labels.split())
    for *labelled, value in rows:
        if value is not None:
            made.add_metric(labelled, value)
    return made


def gauge(name: str, text: str, value: float | None) -> Metric:
    return family(name, text, "", [(value,)])


def _queue(stats: Stats) -> Iterator[Metric]:
    yield gauge("queue_depth", "Jobs waiting for a slot.", stats.waiting)
    if isinstance(stats, SharedStats):
        # Dashboards add up the instances, and must not count one pool many times.
        yield gauge("slots", "An even part of the shared concurrency limit.", stats.part)
        yield gauge("redis_up", "1 while slots come from Redis.", not stats.alone)
    else:
        yield gauge("slots", "The concurrency limit.", stats.slots)
    yield gauge("slots_in_use", "Jobs holding a slot.", stats.running)
    yield gauge("load_ratio", "Offered work, refusals included, over the slots.", stats.load)


def _totals(stats: Stats) -> Iterator[Metric]:
    rows = [
        (cls, how, each.outcomes[how]) for cls, each in stats.totals.items() for how in OUTCOMES
    ]
    ended = (row for row in rows if row[1] not in REFUSALS)
    yield family(
        "jobs", "Jobs not refused, by how they ended.", "class outcome", ended, counts=True
    )
    refused = (row for row in rows if row[1] in REFUSALS)
    yield family("refusals", "Jobs refused.", "class reason", refused, counts=True)
    bounds = [*map(floatToGoString, BUCKETS), "+Inf"]
    for name, text in _HISTOGRAMS.items():
        made = HistogramMetricFamily(f"sojourn_{name}_seconds", text, labels=["class"])
        for cls, totals in stats.totals.items():
            histogram = getattr(totals, name)
            buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
            made.add_metric([cls], buckets, histogram.total)
        yield made


_HISTOGRAMS = {"wait": "Time spent queued.", "sojourn": "Time from arrival to the end of the work."}
_DEADLINES = (
    ("timed", "timed_jobs", "Jobs that had a latency target."),
    ("late", "late_jobs", "Jobs that missed their latency target, or were refused with one."),
    ("work", "work_seconds", "Time spent on slots."),
    ("wasted", "wasted_work_seconds", "Time spent on slots by jobs whose client left."),
)


def _deadlines(stats: Stats) -> Iterator[Metric]:
    for field, name, text in _DEADLINES:
        rows = ((cls, getattr(totals, field)) for cls, totals in stats.totals.items())
        yield family(name, text, "class", rows, counts=True)
    yield gauge("target_within_seconds", "The usual latency target.", stats.within)
    yield gauge("queue_overdue", "Waiting jobs put last, as they would end late.", stats.overdue)
    patience = stats.patience.items()
    yield family("patience_seconds", "The age by which half of clients leave.", "class", patience)


_ESTIMATES: tuple[tuple[str, str, Callable[[ClassEstimate], float]], ...] = (
    ("arrivals_per_second", "arrival rate, refusals included", lambda cls: cls.rate),
    ("service_mean_seconds", "mean service time", lambda cls: cls.service[0]),
    ("service_second_moment", "mean square of service seconds", lambda cls: cls.service[1]),
    ("service_third_moment", "mean cube of service seconds", lambda cls: cls.service[2]),
    ("wait_mean_seconds", "mean wait", lambda cls: cls.wait_mean),
    ("wait_sd_seconds", "standard deviation of the wait", lambda cls: cls.wait_sd),
    ("sojourn_mean_seconds", "mean sojourn time", lambda cls: cls.sojourn_mean),
    ("sojourn_sd_seconds", "standard deviation of the sojourn time", lambda cls: cls.sojourn_sd),
)


def _estimates(stats: Stats) -> Iterator[Metric]:
    for name, text, value_of in _ESTIMATES:
        values = ((cls.name, value_of(cls)) for cls in stats.classes)
        yield family(f"class_{name}", f"Recent {text}.", "class", values)


def _plan(stats: Stats) -> Iterator[Metric]:
    text = "The configured policy, and the discipline in force."
    yield family("policy_info", text, "policy discipline", [(stats.policy, stats.plan.policy, 1)])
    yield family("slope", "Priority gained in a second of waiting.", "class", stats.slopes.items())
    for name, text, values in (
        ("offset_seconds", "The head start that is added to the wait.", stats.plan.offsets),
        ("threshold_seconds", "Largest predicted time in a class.", stats.plan.thresholds),
    ):
        yield family(name, text, "class", ((f"size-{k}", each) for k, each in enumerate(values)))
    rounds = ((action, stats.actions.get(action, 0)) for action in ACTIONS)
    yield family("decisions", "Rounds of the controller, by result.", "action", rounds, counts=True)
    waits = stats.target_waits.items()
    yield family("target_wait_seconds", "The target mean wait.", "class", waits)
    yield gauge("target_sd_seconds", "The cap on the sojourn time's sd.", stats.target_sd)


_REPLAYED = (
    ("mean_wait", "wait_mean_seconds", "Mean wait"),
    ("mean", "sojourn_mean_seconds", "Mean sojourn time"),
    ("sd", "sojourn_sd_seconds", "Standard deviation of the sojourn time"),
    ("p99", "sojourn_p99_seconds", "99th percentile of the sojourn time"),
    ("late", "late_ratio", "The late share"),
    ("answered", "answered_ratio", "The share answered before the client left,"),
)


def _replay(stats: Stats) -> Iterator[Metric]:
    """The recent window under the plan in force, and the FCFS counterfactual."""
    last = next((each for each in reversed(stats.decisions) if each.fcfs is not None), None)
    summaries = {"current": last.planned, "fcfs": last.fcfs} if last else {}
    for field, name, text in _REPLAYED:
        values = ((plan, getattr(summary, field)) for plan, summary in summaries.items())
        yield family(f"replay_{name}", f"{text} of recent jobs, replayed.", "plan", values)
    objectives = {"current": last.objective, "fcfs": last.fcfs_objective} if last else {}
    text = "What the controller minimises, on recent jobs."
    yield family("objective", text, "plan", objectives.items())
    unreachable = bool(last and last.unreachable)
    yield gauge("target_unreachable", "1 while no plan can meet the target.", unreachable)
    tails = (each.tail_index for each in reversed(stats.decisions))
    tail = next((index for index in tails if index is not None), None)
    yield gauge("tail_index", "Of recent job sizes. The lower, the heavier the tail.", tail)
