"""One self-contained HTML page: no script, and nothing to fetch."""

import base64
from collections.abc import Mapping, Sequence
from importlib import resources

import numpy as np
from matplotlib.figure import Figure

from sojourn.replay.report import charts
from sojourn.replay.report.breakdown import Breakdown
from sojourn.replay.report.comparison import BASELINE, Comparison
from sojourn.replay.report.frontier import frontier
from sojourn.replay.report.groups import Members
from sojourn.replay.report.losses import loss_for
from sojourn.replay.report.settings import config_text
from sojourn.replay.report.verdict import judge
from sojourn.replay.run import Replay
from sojourn.text.markup import Html, table, tag, unbroken
from sojourn.text.words import count, in_one_unit, percent, seconds

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CHANGES_SHOWN = 30
_LINES_DRAWN = 7
_METHOD = (
    "Latency is wait plus service. The replay learns as a live service would, from requests that "
    "have ended, and its warm-up is counted. It assumes that a request takes as long as it did in "
    "the log, in whatever order it is served."
)


def render(
    comparison: Comparison,
    runs: Mapping[str, Replay],
    routes: Members,
    source: str,
    notes: Sequence[str],
    addresses: bool,
) -> str:
    """`runs` has a replay for each policy of `comparison`: FCFS and at least one other.

    `addresses` says that the flows are clients' addresses or host names.
    """
    breakdown = Breakdown(comparison, runs, routes)
    headings, *rows = comparison.table()
    drawn, left_out = _legible(comparison, runs)
    with charts.style():
        sections = {
            "Clients that leave": _departures(comparison, runs),
            "Latency": [*left_out, _distributions(comparison, drawn)],
            "Mean against spread": _trade_off(comparison, runs),
            "Routes that win and lose": breakdown.routes(),
            "By route": breakdown.largest("routes"),
            "By tenant": breakdown.largest("flows", addresses),
            "Learned classes": breakdown.learned_classes() + breakdown.named_classes(),
            "The plan over time": _over_time(comparison, drawn),
            "A config to paste": _config(comparison, runs),
            "Method": [tag("p", _METHOD)],
        }
    verdict = judge(comparison)
    assert verdict is not None
    main = tag(
        "main",
        tag("p", f"sojourn replay of {source}"),
        tag("h1", unbroken(verdict.headline)),
        tag("p", unbroken(verdict.price), class_="price"),
        tag("p", f"{comparison.traffic()}, against first come, first served ({BASELINE})."),
        table(headings, rows, "figures"),
        tag("ul", *(tag("li", note) for note in (*comparison.legend(), *notes))),
        *(tag("section", tag("h2", title), *parts) for title, parts in sections.items() if parts),
    )
    return f"<!doctype html>\n{tag('html', _head(source), tag('body', main), lang='en').source}\n"


def _legible(
    comparison: Comparison, runs: Mapping[str, Replay]
) -> tuple[Mapping[str, Replay], list[Html]]:
    """As many runs as there are colours to tell lines apart by, and a note if that is not all."""
    if len(runs) <= _LINES_DRAWN:
        return runs, []
    chosen = sorted(comparison.ranking, key=lambda name: name not in (BASELINE, "auto"))
    drawn = {name: run for name, run in runs.items() if name in chosen[:_LINES_DRAWN]}
    return drawn, [tag("p", f"Lines are drawn for {BASELINE} and the best of the others.")]


def _head(source: str) -> Html:
    style = resources.files(__package__).joinpath("style.css").read_text("utf-8")
    return tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", f"sojourn replay of {source}"),
        tag("style", Html(style)),
    )


def _images(figures: Sequence[Figure]) -> Html:
    """Side by side, or on a phone one under another."""
    images = []
    for figure in figures:
        source = f"data:image/svg+xml;base64,{base64.b64encode(charts.svg(figure)).decode()}"
        images.append(tag("img", src=source, alt=figure.axes[0].get_title("left")))
    return tag("div", *images, class_="charts")


def _departures(comparison: Comparison, runs: Mapping[str, Replay]) -> list[Html]:
    if comparison.patience is None:
        return []
    rows = [
        [policy, *map(percent, (f.answered or 0, f.longest_answered or 0, 1 - (f.useful or 0)))]
        for policy, f in comparison.figures.items()
    ]
    text = "Work is wasted if its client leaves before it ends."
    if "auto" in runs:
        learned = [
            f"{seconds(patience)} for {name}" if name else seconds(patience)
            for name, patience in runs["auto"].stats.patience.items()
        ]
        text += (
            f" From those who left, auto learned a patience of {', '.join(learned)}."
            if learned
            else " By the end, auto had seen too few clients leave to tell their patience."
        )
    headings = ["policy", "answered", "of the longest tenth", "wasted work"]
    return [tag("p", text), table(headings, rows, "short")]


def _distributions(comparison: Comparison, runs: Mapping[str, Replay]) -> Html:
    limits = {"target": comparison.within, "patience": comparison.patience}
    marked = {name: limit for name, limit in limits.items() if limit}
    return _images(charts.distributions(runs, marked))


def _trade_off(comparison: Comparison, runs: Mapping[str, Replay]) -> list[Html]:
    if comparison.timed or any(f.dropped for f in comparison.figures.values()):
        return []  # it is not what the policies are judged by
    predicted = runs[BASELINE].predicted
    text, curve = "Lower and further left is better.", []
    if np.isnan(predicted).any() or any(f.refused for f in comparison.figures.values()):
        text += " No frontier is drawn, since the config refuses or bypasses some requests."
    else:
        curve = frontier(comparison.trace, predicted, comparison.config.slots)
        text += (
            " The line is the frontier of fixed plans that favour requests predicted to be short:"
            " it starts at FCFS and ends near shortest first."
        )
        if comparison.config.quantum:
            text += " They pause nothing, so a preemptive policy can lie beyond it."
    figure = charts.trade_off(comparison.figures, curve)
    return [tag("p", text), _images([figure])]


def _over_time(comparison: Comparison, runs: Mapping[str, Replay]) -> list[Html]:
    run = runs.get("auto")
    tuned = run if run and run.decisions else None
    image = _images(charts.over_time(comparison.trace, runs, loss_for(comparison), tuned))
    if tuned is None:
        why = "The log is too short for auto to judge a plan." if run else "Every plan is fixed."
        return [tag("p", why), image]
    changes = [decision for decision in tuned.decisions if decision.action != "kept"]
    summary = (
        f"auto reviewed its plan {count(len(tuned.decisions), 'time')} and made "
        f"{count(len(changes), 'change')}. The darker the band, the sooner its work went."
    )
    parts = [tag("p", summary), image]
    if changes:
        shown = changes[-_CHANGES_SHOWN:]
        when = in_one_unit(decision.time for decision in shown)
        rows = [[when(d.time), d.action, d.reason] for d in shown]
        label = "Each change" if len(rows) == len(changes) else f"The last {len(rows)} changes"
        listing = table(["time", "action", "reason"], rows, "prose")
        parts.append(tag("details", tag("summary", f"{label}, with the reason"), listing))
    return parts


def _config(comparison: Comparison, runs: Mapping[str, Replay]) -> list[Html]:
    learned = runs["auto"].stats.plan if "auto" in runs else None
    usage = tag("p", "Save it as sojourn.yaml, for the proxy or Dispatcher.from_config.")
    return [usage, tag("pre", config_text(comparison, learned), id="config")]
