"""What several policies did to one trace."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sojourn.config import Config
from sojourn.config.plans import target_of
from sojourn.replay.report.figures import Figures
from sojourn.replay.report.tallies import ENDINGS, Tally, notable
from sojourn.simulation.trace import Trace
from sojourn.text.words import count, in_one_unit, percent, seconds

BASELINE = "fcfs"
_TIMES = {"mean_wait": "mean wait", "mean": "mean latency"} | {
    name: name for name in ("sd", "p50", "p99", "max")
}

_GROUP_COLUMNS = {"share": "slot time", **{name: name.replace("_", " ") for name in ENDINGS}}
_GROUP_COLUMNS |= {"mean": "mean latency", "max": "worst latency"}


def from_to(values: Iterable[float], write: Callable[[float], str]) -> str:
    return " -> ".join(dict.fromkeys(map(write, values)))


@dataclass(frozen=True)
class Comparison:
    trace: Trace
    config: Config
    """What the policies share. Its own `policy` is not used."""
    figures: Mapping[str, Figures]
    goal: str | None = None
    """What `slots_needed` are needed for, in words."""
    slots_needed: Mapping[str, int | None] = field(default_factory=dict)
    patience: float | None = None
    """How long each client stayed, if they left."""
    tallies: Mapping[str, Mapping[str, Tally]] = field(default_factory=dict)
    """For "routes", and "flows" if there are any, each policy's tally."""
    failure: str = ""
    """Why the figures cannot be trusted, if a controller failed."""

    @property
    def load(self) -> float:
        span = float(self.trace.arrival[-1])
        return float(self.trace.service.sum()) / span / self.config.slots if span else math.nan

    @property
    def timed(self) -> bool:
        """Whether any request had a latency target."""
        return any(figures.late is not None for figures in self.figures.values())

    @property
    def within(self) -> float | None:
        """The latency target, if every request that has one has the same."""
        usual = self.config.target.within
        same = all(cls.within in (None, usual) for cls in self.config.classes.values())
        return usual if same else None

    @property
    def ranking(self) -> list[str]:
        """The best policy first: by the share in time if that is known, then by the objective."""
        return sorted(self.figures, key=lambda policy: (self.missed(policy), self.cost(policy)))

    @property
    def challenger(self) -> str:
        """The best policy besides FCFS, or FCFS if it is alone."""
        return next((policy for policy in self.ranking if policy != BASELINE), BASELINE)

    def missed(self, policy: str) -> float:
        """The share that was late or, with no latency target, that was not answered."""
        figures = self.figures[policy]
        if figures.late is not None:
            return figures.late
        return 0.0 if figures.answered is None else 1 - figures.answered

    def cost(self, policy: str) -> float:
        figures = self.figures[policy]
        return target_of(self.config).objective(figures.mean, figures.sd)

    def traffic(self) -> str:
        load = "" if math.isnan(self.load) else f", at load {self.load:.2f}"
        return (
            f"{count(len(self.trace), 'request')} over {seconds(float(self.trace.arrival[-1]))}, "
            f"on {count(self.config.slots, 'slot')}{load}"
        )

    def table(self) -> list[list[str]]:
        """A row of headings, then a row for each policy."""
        columns = [["policy", *self.figures]]

        def add(heading: str, values: list[Any], write: Callable[[Any], str]) -> None:
            columns.append([heading, *map(write, values)])

        for name in ("late", "answered", "useful"):
            if None not in (shares := self._of_each(name)):
                add(name, shares, percent)
        for name, heading in _TIMES.items():
            times = self._of_each(name)
            add(heading, times, in_one_unit(times))
        for name in ("refused", "dropped"):
            if any(counts := self._of_each(name)):
                add(name, counts, "{:,}".format)
        if self.goal:
            needed = [self.slots_needed[policy] or "out of reach" for policy in self.figures]
            add(f"slots for {self.goal}", needed, str)
        return [list(row) for row in zip(*columns, strict=True)]

    def group_table(self, kind: str, most: int) -> list[list[str]]:
        """Headings, then a row for each notable route or flow. Nothing if there is only one."""
        tallies = self.tallies.get(kind, {})
        shown = [tallies[p] for p in dict.fromkeys((BASELINE, self.challenger)) if p in tallies]
        if not shown or len(shown[0].names) < 2:
            return []
        chosen, last = notable(shown, most), shown[-1]
        rows = [[last.names[i], f"{last.requests[i]:,}"] for i in chosen]
        headings = [kind.removesuffix("s"), "requests"]
        for name, heading in _GROUP_COLUMNS.items():
            values = [tally.columns[name][chosen].tolist() for tally in shown]
            if name not in ENDINGS[1:] or any(map(any, values)):
                headings.append(heading)
                for row, *each in zip(rows, *values, strict=True):
                    row.append(from_to(each, seconds if name in _TIMES else percent))
        return [headings, *rows]

    @property
    def arrow(self) -> str:
        """What an arrow means in a table of groups."""
        both = BASELINE in self.figures and self.challenger != BASELINE
        return (
            f"Each -> leads from {BASELINE} to {self.challenger}."
            if both
            else f"Under {self.challenger}."
        )

    def legend(self) -> list[str]:
        """What a reader must know of the table, so as not to be misled by it."""
        sentences = []
        lost = " or ".join(name for name in ("refused", "dropped") if any(self._of_each(name)))
        if self.timed:
            limit = seconds(self.within) if self.within else "its class's target"
            others = f", or {lost}" if lost else ""
            sentences.append(f"A request is late if it is not answered within {limit}{others}.")
        if self.patience:
            sentences.append(
                "Answered requests end before their client leaves, and only their work is useful."
            )
        if lost:
            sentences.append(
                f"Times leave out the {lost}, so the rows do not cover the same requests."
            )
        return sentences

    def _of_each(self, name: str) -> list[Any]:
        return [getattr(figures, name) for figures in self.figures.values()]
