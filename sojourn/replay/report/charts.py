"""The report's figures. No text from a log reaches matplotlib, which would read `$` as maths."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from sojourn.estimators.records import Floats
from sojourn.replay.report.comparison import BASELINE
from sojourn.replay.report.figures import Figures
from sojourn.replay.report.losses import Loss
from sojourn.replay.run import Replay
from sojourn.simulation.trace import Trace
from sojourn.text.words import seconds, time_unit

INK, GREY, BLUE = "#1f2933", "#7b8794", "#0b6bcb"
# Okabe and Ito's palette, which holds up under colour blindness.
_OTHERS = ("#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#000000")
# In inches: at a phone's width the labels are still 11 pixels high.
_SIZE = (4.4, 3.4)
_TIME_STEPS = 120
_SHORTEST = 1e-6


@contextmanager
def style() -> Iterator[None]:
    """Draw and save inside this. A user's own matplotlibrc has no say."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rc("figure.constrained_layout", use=True)
        matplotlib.rc("axes.spines", top=False, right=False)
        matplotlib.rc("axes", edgecolor="#cbd2d9", labelcolor=INK, grid=True, axisbelow=True)
        matplotlib.rc("axes", titlelocation="left", titlesize=11, titleweight="bold")
        matplotlib.rc("xtick", color="#cbd2d9", labelcolor="#52606d")
        matplotlib.rc("ytick", color="#cbd2d9", labelcolor="#52606d")
        matplotlib.rc("grid", color="#edf0f3")
        matplotlib.rc("text", color=INK)
        matplotlib.rc("legend", frameon=False)
        matplotlib.rc("lines", linewidth=2)
        matplotlib.rc("svg", hashsalt="sojourn")
        yield


def svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return buffer.getvalue()


def distributions(runs: Mapping[str, Replay], limits: Mapping[str, float]) -> list[Figure]:
    """Shares are of all requests, served or not. `limits` are latencies to mark, by name."""
    figures = [Figure(_SIZE), Figure(_SIZE)]
    body, tail = (figure.subplots() for figure in figures)
    draw_answered(body, runs)
    for policy, colour in _colours(runs).items():
        served = int(np.count_nonzero(~np.isnan(runs[policy].sojourns)))
        slower = np.geomspace(0.5, 0.5 / max(served, 10), 200)
        latency = np.nanquantile(runs[policy].sojourns, 1 - slower)
        slower = 1 - (1 - slower) * _served(runs[policy])
        tail.plot(np.maximum(latency, _SHORTEST), slower, color=colour)
    for (name, limit), dashes in zip(limits.items(), ("--", ":"), strict=False):
        for axes in (body, tail):
            axes.axvline(limit, color=INK, linewidth=1, linestyle=dashes, label=name)
    body.legend(loc="upper left")
    tail.set(title="The tail: share slower than", xscale="log", yscale="log", xlabel="latency")
    tail.set_ylim(min(tail.get_ylim()[0], 0.01), 1)
    _in_seconds(tail.xaxis)
    tail.yaxis.set_major_formatter(FuncFormatter(_percent))
    tail.yaxis.set_minor_formatter(NullFormatter())
    return figures


def draw_answered(axes: Axes, runs: Mapping[str, Replay]) -> None:
    shares = np.linspace(0.002, 0.999, 300)
    for policy, colour in _colours(runs).items():
        latency = np.nanquantile(runs[policy].sojourns, shares)
        of_all = shares * _served(runs[policy])
        axes.plot(np.maximum(latency, _SHORTEST), of_all, color=colour, label=policy)
    axes.set(title="Share answered within", xscale="log", ylim=(0, 1.01), xlabel="latency")
    _in_seconds(axes.xaxis)
    axes.yaxis.set_major_formatter(FuncFormatter(_percent))
    axes.legend(loc="upper left")


def _served(run: Replay) -> float:
    return 1 - float(np.isnan(run.sojourns).mean())


def trade_off(figures: Mapping[str, Figures], curve: Sequence[tuple[float, float]]) -> Figure:
    figure = Figure((_SIZE[0], _SIZE[1] + 0.1 * len(figures)))
    axes = figure.subplots()
    size, unit = time_unit(figures[BASELINE].mean)
    if curve:
        means, sds = np.array(curve).T / size
        axes.plot(means, sds, ".-", color="#b8c4d0", label="fixed slopes")
    for (policy, colour), marker in zip(_colours(figures).items(), cycle("osD^v"), strict=False):
        mean, sd = figures[policy].mean / size, figures[policy].sd / size
        axes.plot(mean, sd, marker, color=colour, markersize=9, label=policy)
    axes.set(xlabel=f"mean latency ({unit})", ylabel=f"standard deviation ({unit})")
    axes.set_title("Each policy's latency")
    axes.margins(0.08)
    figure.legend(loc="outside lower center", ncols=3, columnspacing=1)
    return figure


def over_time(
    trace: Trace, runs: Mapping[str, Replay], loss: Loss, tuned: Replay | None
) -> list[Figure]:
    """Losses through the log and how `tuned` favoured short or long work."""
    figures = [Figure(_SIZE) for _ in range(2 if tuned else 1)]
    panels = [figure.subplots() for figure in figures]
    span = float(trace.arrival[-1]) or 1.0
    size, unit = time_unit(span)
    edges = np.linspace(0, span, min(_TIME_STEPS, len(trace)) + 1)
    for policy, colour in _colours(runs).items():
        means = _means_between(edges, trace.arrival, loss.of(runs[policy]))
        panels[0].stairs(means, edges / size, baseline=None, color=colour, lw=1.6, label=policy)
    panels[0].set(title=loss.title, ylim=(0, None))
    write = loss.write(panels[0].get_yticks().tolist())
    tick = FuncFormatter(lambda value, _: re.sub(r"\.0+\b", "", write(value)))
    panels[0].yaxis.set_major_formatter(tick)
    figures[0].legend(loc="outside lower center", ncols=4, columnspacing=1)
    if tuned:
        _draw_plans(figures[1], panels[1], tuned, span, size)
    for panel in panels:
        panel.set(xlabel=f"time into the log ({unit})", xlim=(0, span / size))
    return figures


def _means_between(edges: Floats, arrival: Floats, losses: Floats) -> Floats:
    known = ~np.isnan(losses)
    totals = np.histogram(arrival[known], edges, weights=losses[known])[0]
    counts = np.histogram(arrival[known], edges)[0]
    return np.asarray(totals / np.where(counts, counts, np.nan))


def _draw_plans(figure: Figure, axes: Axes, run: Replay, span: float, unit: float) -> None:
    """Sampled on a grid, so that the picture's size does not grow with the log."""
    cuts = [cut for decision in run.decisions for cut in decision.plan.thresholds]
    usual = np.nanquantile(run.predicted, (0.005, 0.995)).tolist()
    sizes = np.geomspace(max(min(cuts + usual), _SHORTEST) / 2, max(*cuts, *usual, 1e-5) * 2, 201)
    times = np.linspace(0, span, 601)
    latest = np.searchsorted([decision.time for decision in run.decisions], times[:-1], "right") - 1
    slopes, offsets = np.full((2, len(sizes) - 1, len(times) - 1), np.nan)
    for column in np.flatnonzero(latest >= 0):
        plan = run.decisions[latest[column]].plan
        grid, values = (offsets, plan.offsets) if plan.offsets else (slopes, plan.slopes)
        grid[:, column] = np.take(values, np.searchsorted(plan.thresholds, sizes[1:]))
    steepness = LogNorm(np.nanmin(slopes, initial=1.0), np.nanmax(slopes, initial=10.0))
    layers = (
        ("slope", slopes, steepness, "YlGnBu", "{:,.10g}".format),
        ("offset", offsets, Normalize(0, np.nanmax(offsets, initial=_SHORTEST)), "OrRd", seconds),
    )
    used = [layer for layer in layers if not np.isnan(layer[1]).all()]
    for index, (name, grid, norm, colours, write) in enumerate(used):
        mesh = axes.pcolormesh(times / unit, sizes, grid, norm=norm, cmap=colours, rasterized=True)
        place = axes.inset_axes((1.02, index / len(used), 0.04, 0.92 / len(used)))
        scale = figure.colorbar(mesh, cax=place, label=name).ax.yaxis
        scale.set_major_formatter(FuncFormatter(lambda value, _, write=write: write(value)))
        scale.set_minor_formatter(NullFormatter())
    axes.set(title="The work that auto favoured", yscale="log", ylabel="predicted work")
    axes.grid(False)
    _in_seconds(axes.yaxis)


def _colours(policies: Mapping[str, object]) -> dict[str, str]:
    others, fixed = cycle(_OTHERS), {BASELINE: GREY, "auto": BLUE}
    return {policy: fixed.get(policy) or next(others) for policy in policies}


def _in_seconds(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    steps = (1.0,) if high > 200 * low else (1.0, 3.0) if high > 20 * low else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=steps, numticks=6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: seconds(value)))
    axis.set_minor_formatter(NullFormatter())


def _percent(share: float, _: int) -> str:
    return f"{np.format_float_positional(100 * share, 8, trim='-')}%"
