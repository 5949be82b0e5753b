"""The report's tables of routes and classes."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sojourn.replay.report import groups
from sojourn.replay.report.comparison import BASELINE, Comparison
from sojourn.replay.report.groups import Group
from sojourn.replay.report.losses import loss_for
from sojourn.replay.run import Replay
from sojourn.runtime.queues import DISCIPLINES
from sojourn.text.markup import Content, Html, route, table, tag
from sojourn.text.words import count, in_one_unit

_ROUTES_SHOWN = 8
_BY_SLOPES = (
    "The request whose slope × time waited is largest goes next, so a steep slope jumps the queue, "
    "and a gentle one still gets its turn."
)
_BY_OFFSETS = (
    "The request whose time waited + offset is largest goes next, so an offset is a head start, "
    "and no request is passed by one that came more than that much later."
)


class Breakdown:
    def __init__(self, comparison: Comparison, runs: Mapping[str, Replay]) -> None:
        self._comparison = comparison
        self._runs = runs
        self._loss = loss_for(comparison)
        self._routes, self._route_of = groups.routes(comparison.trace)

    def routes(self) -> list[Html]:
        policy, loss = self._comparison.challenger, self._loss
        ranked = self._summarise(self._routes, self._route_of, policy)
        ranked = sorted((g for g in ranked if g.requests), key=lambda group: -group.saved)
        winners = [group for group in ranked if group.saved > 1e-9]
        losers = [group for group in reversed(ranked) if group.saved < -1e-9]
        if not winners and not losers:
            return [tag("p", f"Every route fares the same under {policy} as under {BASELINE}.")]
        largest = max(abs(group.saved) for group in ranked)
        text = f"Ranked by {loss.total} saved or added. A * stands for any of many values."
        parts = [tag("p", text)]
        for side, title, total in ((winners, "Better", "saved"), (losers, "Worse", "added")):
            if not side:
                parts.append(tag("h3", f"No route is {title.lower()} off"))
                continue
            share = sum(group.requests for group in side) / len(self._comparison.trace)
            heading = f"{title} off: {count(len(side), 'route')}, {share:.0%} of requests"
            parts.append(tag("h3", heading))
            shown = side[:_ROUTES_SHOWN]
            amount = loss.write_total([abs(group.saved) for group in shown])
            rows = [
                [route(g.name), *cells, amount(abs(g.saved)), _bar(g.saved / largest)]
                for g, cells in zip(shown, self._cells(shown), strict=True)
            ]
            parts.append(table(["route", *self._headings(policy), total, ""], rows, "routes"))
        return parts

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


def _bar(share: float) -> Html:
    fill = tag("span", class_="loss" if share < 0 else "gain", style=f"width:{abs(share):.1%}")
    return tag("span", fill, class_="bar")
