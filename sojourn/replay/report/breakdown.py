"""The report's tables of routes and classes."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sojourn.estimators.records import Floats
from sojourn.replay.report import groups
from sojourn.replay.report.comparison import BASELINE, Comparison, from_to
from sojourn.replay.report.groups import Group, Members
from sojourn.replay.report.losses import loss_for
from sojourn.replay.report.tallies import leaders
from sojourn.replay.run import Replay
from sojourn.runtime.queues import DISCIPLINES
from sojourn.text.markup import Content, Html, route, table, tag, unbroken
from sojourn.text.words import count, in_one_unit, seconds

_ROUTES_SHOWN, _GROUPS_SHOWN = 9, 12
# A route pays if its latency grows by these factors. One request decides the worst.
_SLOWER, _SLOWER_AT_WORST = 1.05, 1.25
_ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d|\[?[\da-f]*:[\da-f]*:", re.IGNORECASE)
_BY_SLOPES = (
    "The request whose slope × time waited is largest goes next, so a steep slope jumps the queue, "
    "and a gentle one still gets its turn."
)
_BY_OFFSETS = (
    "The request whose time waited + offset is largest goes next, so an offset is a head start, "
    "and no request is passed by one that came more than that much later."
)


class Breakdown:
    def __init__(self, comparison: Comparison, runs: Mapping[str, Replay], routes: Members) -> None:
        self._comparison = comparison
        self._runs = runs
        self._loss = loss_for(comparison)
        self._routes, self._route_of = routes

    def routes(self) -> list[Html]:
        policy, loss = self._comparison.challenger, self._loss
        found = self._summarise(self._routes, self._route_of, policy)
        before, after = (self._comparison.tallies["routes"][name] for name in (BASELINE, policy))
        saved = np.nan_to_num([group.saved for group in found]).round(9)

        def added(name: str, least: float) -> Floats:
            old, new = before.columns[name], after.columns[name]
            return np.where(new > least * old + 1e-9, new - old, 0)

        paid = [-saved, added("mean", _SLOWER) * after.requests, added("max", _SLOWER_AT_WORST)]
        if not saved.any() and not np.any(paid):
            return [tag("p", f"Every route fares the same under {policy} as under {BASELINE}.")]
        text = (
            f"Better off are the routes that save most {loss.total}. Worse off are those that add "
            "most, and those whose mean or worst latency rises most, so a route can be both. "
            f"A * stands for any of many values. {self._comparison.arrow}"
        )
        parts = [tag("p", text)]
        for scores, title in (([saved], "Better"), (paid, "Worse")):
            side = np.max(scores, 0) > 0
            if not side.any():
                parts.append(tag("h3", f"No route is {title.lower()} off"))
                continue
            share = after.requests[side].sum() / len(self._comparison.trace)
            heading = f"{title} off: {count(side.sum(), 'route')}, {share:.0%} of requests"
            chosen = leaders(scores, _ROUTES_SHOWN)
            amount = loss.write_total(abs(saved[chosen]).tolist())
            rows = []
            for i, cells in zip(chosen, self._cells([found[i] for i in chosen]), strict=True):
                cells.append("−" * int(saved[i] < 0) + amount(abs(saved[i])))
                for name in ("mean", "max"):
                    times = (tally.columns[name][i] for tally in (before, after))
                    cells.append(unbroken(from_to(times, seconds)))
                rows.append([route(self._routes[i]), *cells])
            headings = ["route", *self._headings(policy), "saved", "mean latency", "worst latency"]
            parts += [tag("h3", heading), table(headings, rows, "routes")]
        return parts

    def largest(self, kind: str, hidden: bool = False) -> list[Html]:
        """Reports get passed on, so addresses are left out, as all names are if `hidden`."""
        if not (found := self._comparison.group_table(kind, _GROUPS_SHOWN)):
            return []
        headings, *rest = found
        rows = [
            [
                f"client {n}" if hidden or _ADDRESS.match(name) else route(name),
                *map(unbroken, cells),
            ]
            for n, (name, *cells) in enumerate(rest, 1)
        ]
        text = f"The {kind} that take most slot time, miss most answers or wait longest."
        return [tag("p", f"{text} {self._comparison.arrow}"), table(headings, rows, "groups")]

    def learned_classes(self) -> list[Html]:
        run = self._runs.get("auto")
        if run is None:
            return [tag("p", "Only auto learns classes, and it was not replayed.")]
        plan = run.stats.plan
        if not {"slopes", "offsets"} & set(DISCIPLINES[plan.policy].reads):
            return [tag("p", f"auto ended on {plan.policy}, which needs no size classes.")]
        if not plan.thresholds:
            return [tag("p", "auto ended with one class: splitting by predicted work won nothing.")]
        cuts = list(map(in_one_unit(plan.thresholds), plan.thresholds))
        names = [f"up to {cuts[0]}", *map(" to ".join, pairwise(cuts)), f"over {cuts[-1]}"]
        member = np.searchsorted(plan.thresholds, run.predicted)
        member[np.isnan(run.predicted)] = len(names)  # bypassed, and so in no class
        cells = self._cells(self._summarise([*names, ""], member, "auto")[:-1])
        if plan.offsets:
            lever, rule = "offset", _BY_OFFSETS
            levers = list(map(in_one_unit(plan.offsets), plan.offsets))
        else:
            lever, rule = "slope", _BY_SLOPES
            levers = [f"{slope:,.10g}" for slope in plan.slopes]
        rows = [
            [name, levers[index], *cells[index], self._busiest(member == index)]
            for index, name in enumerate(names)
        ]
        headings = ["predicted work", lever, *self._headings("auto"), "busiest route"]
        if self._comparison.timed or any(plan.patience):
            rule += " A request that can no longer end in time goes behind those that can."
        return [tag("p", f"The plan that auto ended with. {rule}"), table(headings, rows, "prose")]

    def named_classes(self) -> list[Html]:
        config, policy = self._comparison.config, self._comparison.challenger
        if not config.classes:
            return []
        names = ["(none)", *config.classes]
        found = self._summarise(names, groups.classes(self._comparison.trace, config), policy)
        rows = [[name, *cells] for name, cells in zip(names, self._cells(found), strict=True)]
        return [tag("h3", "Your own classes"), table(["class", *self._headings(policy)], rows)]

    def _summarise(self, names: list[str], member: NDArray[np.integer], policy: str) -> list[Group]:
        before, after = (self._loss.of(self._runs[name]) for name in (BASELINE, policy))
        return groups.summarise(names, member, self._comparison.trace.service, before, after)

    def _headings(self, policy: str) -> list[str]:
        return [
            "requests",
            "service",
            *(f"{name} {self._loss.name}" for name in (BASELINE, policy)),
        ]

    def _cells(self, shown: Sequence[Group]) -> list[list[Content]]:
        service = in_one_unit(group.service for group in shown)
        loss = self._loss.write([value for group in shown for value in (group.before, group.after)])
        return [
            [f"{g.requests:,}", service(g.service), loss(g.before), loss(g.after)] for g in shown
        ]

    def _busiest(self, chosen: NDArray[np.bool_]) -> Content:
        counts = np.bincount(self._route_of[chosen])
        return route(self._routes[counts.argmax()]) if len(counts) else "–"
