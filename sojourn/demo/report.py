"""What the demo says before it runs, and what it measured."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sojourn.demo.bad_day import STORY, troubles
from sojourn.demo.load import Played, figures
from sojourn.demo.workload import BAD_DAY, SLOTS, Scenario, route_of
from sojourn.simulation.trace import Trace

__all__ = ["findings", "introduction"]

# A sender that is later than this, one time in a hundred, shows a machine with no time to spare.
_BUSY_LAG = 0.02


def introduction(scenario: Scenario, trace: Trace, seconds: int) -> str:
    aim = (
        f"The target is an answer within {scenario.within:g} s."
        if scenario.within
        else f"Clients leave after {scenario.patience:g} s, which it is not told either."
    )
    return (
        f"Sending {len(trace):,} requests of a generated web shop through two proxies for "
        f"{seconds} s.\nEach has {SLOTS} slots, gets {scenario.load:.0%} of the work it can do, "
        f"and is told nothing of the routes.\n{aim}" + f"\n{STORY}" * (scenario is BAD_DAY)
    )


def findings(scenario: Scenario, trace: Trace, fcfs: Played, auto: Played) -> str:
    if scenario.within:
        lines = list(_against_a_target(trace, scenario.within, fcfs, auto))
    elif scenario is BAD_DAY:
        lines = list(_on_a_bad_day(trace, fcfs, auto))
    else:
        lines = list(_in_overload(trace, fcfs, auto))
    if np.quantile(auto.lags, 0.99) > _BUSY_LAG:
        lines.append("This machine was busy, which slowed both proxies and blurs the comparison.")
    flag = "--within" if scenario.within else "--patience"
    lines += [
        "Every request counts, also those from before auto had a plan.",
        f"To see what it would do for your traffic: sojourn replay ACCESS_LOG {flag} TIME",
    ]
    return "\n".join(lines)


def _against_a_target(trace: Trace, within: float, *both: Played) -> Iterator[str]:
    in_time = [(each.statuses == 200) & (each.sojourns <= within) for each in both]
    yield _heading(f"Within {within:g} s, %")
    yield _percent("answered in time", *(each.mean() for each in in_time))
    yield _percent("late", *(1 - each.mean() for each in in_time))
    yield _heading("Response time, ms")
    before, after = (figures(each.sojourns) for each in both)
    yield from (_milliseconds(name, before[name], after[name]) for name in before)
    yield _heading("Mean by route, ms")
    for route, chosen in _routes(trace):
        yield _milliseconds(route, *(each.sojourns[chosen].mean() for each in both))
    yield ""
    if after["max"] > before["max"]:
        yield "The price: the late get later, so the maximum rises."


def _in_overload(trace: Trace, *both: Played) -> Iterator[str]:
    answered = [each.statuses == 200 for each in both]
    capacity = SLOTS * max((trace.arrival + each.sojourns).max() for each in both)
    yield _heading("Before clients left, %")
    yield _percent("answered in time", *(each.mean() for each in answered))
    yield _percent(
        "capacity put to use", *(trace.service[each].sum() / capacity for each in answered)
    )
    yield _heading("Answered by route, %")
    shares = {route: [each[chosen].mean() for each in answered] for route, chosen in _routes(trace)}
    yield from (_percent(route, *each) for route, each in shares.items())
    yield ""
    quickest, *_, slowest = (auto for _, auto in shares.values())
    if slowest < quickest:
        yield "The price: there is no room for all, and the longest routes get the fewest answers."


def _on_a_bad_day(trace: Trace, *both: Played) -> Iterator[str]:
    for trouble, groups in troubles(trace).items():
        yield _heading(f"{trouble}, %")
        for name, chosen in groups.items():
            yield _percent(name, *((each.statuses[chosen] == 200).mean() for each in both))
    yield "\nThose are the shares answered before the client left."


def _routes(trace: Trace) -> list[tuple[str, NDArray[np.bool_]]]:
    """Each with its requests, the quickest first."""
    routes = np.array([route_of(key or "") for key in trace.keys or ()])
    found = [(route, routes == route) for route in set(routes)]
    return sorted(found, key=lambda each: trace.service[each[1]].mean())


def _heading(title: str) -> str:
    return f"\n{title:<22}{'fcfs':>8}{'auto':>8}{'auto/fcfs':>12}"


def _milliseconds(name: str, fcfs: float, auto: float) -> str:
    return f"{name:<22}{fcfs * 1000:>8.0f}{auto * 1000:>8.0f}{_ratio(fcfs, auto):>12}"


def _percent(name: str, fcfs: float, auto: float) -> str:
    return f"{name:<22}{fcfs * 100:>8.1f}{auto * 100:>8.1f}{_ratio(fcfs, auto):>12}"


def _ratio(fcfs: float, auto: float) -> str:
    return f"{auto / fcfs:.2f}" if fcfs else "-"
