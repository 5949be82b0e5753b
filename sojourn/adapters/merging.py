"""How the metrics of several worker processes make one whole."""

from collections.abc import Iterable, Iterator, Sequence
from math import sqrt
from statistics import fmean

from prometheus_client.metrics_core import Metric

from sojourn.runtime.job import OUTCOMES

__all__ = ["Report", "add", "merge", "report_of", "totals"]

Labels = tuple[tuple[str, str], ...]
Series = tuple[str, Labels]
Samples = dict[Series, float]
Report = dict[str, Samples]
"""One worker's samples, by family."""

_RATE = "sojourn_class_arrivals_per_second"
_SUMMED = (
    *("sojourn_queue_depth", "sojourn_queue_overdue", "sojourn_slots", "sojourn_slots_in_use"),
    _RATE,
)
_BY_TRAFFIC = (
    "sojourn_patience_seconds",
    "sojourn_replay_late_ratio",
    "sojourn_replay_answered_ratio",
)


def report_of(families: Iterable[Metric]) -> Report:
    return {
        family.name: {(s.name, tuple(s.labels.items())): float(s.value) for s in family.samples}
        for family in families
    }


def add(parts: Iterable[Samples]) -> Samples:
    total: Samples = {}
    for samples in parts:
        for series, value in samples.items():
            total[series] = total.get(series, 0.0) + value
    return total


def merge(families: Iterable[Metric], live: Sequence[Report], past: Report) -> Iterator[Metric]:
    """Fill in `families` from the `live` workers, and the counts of those that are `past`."""
    # Each worker has a plan of its own, and an average of plans is not a plan.
    busiest = max(live, key=lambda report: sum(report.get("sojourn_jobs", {}).values()), default={})
    for family in families:
        name = family.name
        if family.type != "gauge" or name in _SUMMED:
            samples = add(report.get(name, {}) for report in (past, *live))
        elif name == "sojourn_load_ratio":
            samples = _average(live, name, "sojourn_slots")
        elif name.startswith("sojourn_class_"):
            samples = _sd(live, name) if "_sd_" in name else _average(live, name, _RATE)
        elif name in _BY_TRAFFIC:
            samples = _by_traffic(live, name)
        elif name == "sojourn_target_unreachable":
            anywhere = add(report.get(name, {}) for report in live)
            samples = {series: min(value, 1.0) for series, value in anywhere.items()}
        elif name == "sojourn_redis_up":
            samples = {(name, ()): min((_value(each, name, ()) for each in live), default=0.0)}
        else:
            samples = busiest.get(name, {})
        whole = Metric(name, family.documentation, family.type)
        for (sample, labels), value in samples.items():
            whole.add_sample(sample, dict(labels), value)
        yield whole


def totals(whole: Report) -> dict[str, object]:
    """What the status page takes from the merged metrics, by its own keys."""

    def total(name: str, outcome: str | None = None) -> float:
        samples = whole.get(f"sojourn_{name}", {}).items()
        return sum(v for (_, labels), v in samples if not outcome or labels[-1][1] == outcome)

    counts = {"slots": "slots", "running": "slots_in_use"}
    counts |= {"waiting": "queue_depth", "overdue": "queue_overdue"}
    timed, work = total("timed_jobs"), total("work_seconds")
    return {
        **{key: round(total(name)) for key, name in counts.items()},
        "load": total("load_ratio"),
        "outcomes": {
            each: round(total("jobs", each) + total("refusals", each)) for each in OUTCOMES
        },
        "late": total("late_jobs") / timed if timed else None,
        "wasted": total("wasted_work_seconds") / work if work else None,
    }


def _value(report: Report, gauge: str, labels: Labels) -> float:
    return report.get(gauge, {}).get((gauge, labels), 0.0)


def _weighted(live: Sequence[Report], weight: str, labels: Labels) -> list[tuple[Report, float]]:
    weights = [_value(report, weight, labels) for report in live]
    total = sum(weights) or 1.0
    return [(report, each / total) for report, each in zip(live, weights, strict=True)]


def _average(live: Sequence[Report], gauge: str, weight: str) -> Samples:
    return {
        (gauge, labels): sum(
            share * _value(report, gauge, labels)
            for report, share in _weighted(live, weight, labels)
        )
        for _, labels in add(report.get(gauge, {}) for report in live)
    }


def _by_traffic(live: Sequence[Report], gauge: str) -> Samples:
    """The average over the workers that know it, so that an idle one's old figure counts little."""
    pooled = {}
    for series in add(report.get(gauge, {}) for report in live):
        knowing = [report for report in live if series in report.get(gauge, {})]
        rates = [sum(report.get(_RATE, {}).values()) for report in knowing]
        values = [report[gauge][series] for report in knowing]
        pooled[series] = fmean(values, rates if any(rates) else None)
    return pooled


def _sd(live: Sequence[Report], gauge: str) -> Samples:
    """The variance of a mixture is that within its parts plus that between their means."""
    mean = gauge.replace("_sd_", "_mean_")
    pooled = {}
    for (_, labels), centre in _average(live, mean, _RATE).items():
        variance = sum(
            share * (_value(each, gauge, labels) ** 2 + (_value(each, mean, labels) - centre) ** 2)
            for each, share in _weighted(live, _RATE, labels)
        )
        pooled[gauge, labels] = sqrt(variance)
    return pooled
