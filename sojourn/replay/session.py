"""One run of `sojourn replay`: read the logs, replay each policy, write the report."""

import importlib.util
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sojourn.config import Config, load
from sojourn.errors import InputError
from sojourn.estimators.records import Floats
from sojourn.replay import thrift
from sojourn.replay.fcfs import has_caps, plain_waits, without_caps
from sojourn.replay.logs import Log, read_trace
from sojourn.replay.logs.source import STDIN, name_of
from sojourn.replay.pauses import check_quantum, notes_on
from sojourn.replay.report import groups
from sojourn.replay.report.comparison import BASELINE, Comparison
from sojourn.replay.report.figures import Figures, time_allowed
from sojourn.replay.report.plain import reading
from sojourn.replay.report.tallies import Tally, endings
from sojourn.replay.run import Replay, replay
from sojourn.replay.slots import Goal, infer_slots, slots_needed
from sojourn.simulation.trace import Trace
from sojourn.text.progress import Progress
from sojourn.text.words import count, seconds

# Stands in for `slots` while the config is checked, which is before the log can tell.
_UNSTATED = sys.maxsize


@dataclass(frozen=True)
class Options:
    """The command's flags, by their names."""

    files: tuple[str, ...]
    slots: int | None
    within: float | None
    patience: float | None
    policies: tuple[str, ...]
    config: str | None
    speedup: float
    quantum: str | None
    latency_target: str | None
    log_format: str | None
    fields: dict[str, str]
    html: str | None
    exact: bool


class Session:
    """Call `read`, `compare` and `write_report` in turn. Each may raise InputError.

    Whatever can be wrong with the options is found here, before a long read. `say` is given each
    note for the user.
    """

    def __init__(self, options: Options, say: Callable[[str], None]) -> None:
        self._options, self._say = options, say
        target = options.within and {"within": options.within}
        given = {"slots": options.slots, "quantum": options.quantum, "target": target}
        stated: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        stated["max_slots"] = None  # a log does not slow under load
        self._config = load(Config, options.config, stated, {"slots": _UNSTATED})
        self._policies = _policies(options, self._config)
        self._goal = None if options.latency_target is None else Goal.parse(options.latency_target)
        if options.html:
            _check_report(options.html, [*options.files, options.config or STDIN])
        self._progress = Progress()
        self._notes: list[str] = []
        self._runs: dict[str, Replay] = {}
        self._groups: dict[str, groups.Members] = {}
        self._tallies: dict[str, dict[str, Tally]] = {}
        self._failure = ""
        self._addresses = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.clear()

    @property
    def config(self) -> Config:
        """As the options state it. `compare` settles the slots, if they do not."""
        return self._config

    def read(self) -> Log:
        options = self._options
        log = read_trace(
            *options.files,
            log_format=options.log_format,
            fields=options.fields,
            progress=self._progress.reading,
        )
        if log.first_skipped:
            detail = f" The first is {log.first_skipped}"
            self._note(f"Skipped {count(log.skipped, 'line')}.", detail)
        if log.spread:
            self._note(
                "Timestamps are whole seconds, so requests were spread at random within each."
            )
        return log

    def compare(self, log: Log) -> Comparison:
        config = self._config
        if config.slots == _UNSTATED or not config.states_slots:
            slots, why = infer_slots(log)
            config = _with(config, slots=slots)
            self._note(why)
        trace = self._traffic(log)
        if config.quantum:
            self._note(check_quantum(trace, config.quantum))
        self._groups["routes"] = groups.routes(trace)
        if trace.flows is not None:
            self._groups["flows"] = groups.flows(
                trace, config, self._options.fields.get("flow", "")
            )
        figures = {name: self._judge(trace, self._under(name, config)) for name in self._policies}
        comparison = Comparison(
            trace, config, figures, patience=self._options.patience, tallies=self._tallies
        )
        if comparison.load > 1 and not any(f.refused for f in figures.values()):
            self._note("The load is above 1: work comes faster than these slots can do it.")
        if self._goal:
            comparison = self._sweep(comparison, self._goal)
        self._progress.clear()
        return replace(comparison, failure=self._failure)

    def write_report(self, comparison: Comparison, log: Log) -> None:
        """If one was asked for."""
        path, files = self._options.html, self._options.files
        if not path:
            return
        from sojourn.replay.report.page import render  # loads matplotlib

        self._progress.show("drawing the report")
        first = os.path.basename(name_of(files[0]))
        source = f"{first} and {len(files) - 1:,} more" if files[1:] else first
        page = render(
            comparison,
            self._runs,
            self._groups["routes"],
            source,
            [*reading(log), *self._notes],
            not log.states_flows,
        )
        try:
            Path(path).write_bytes(page.encode(errors="replace"))
        except OSError as error:
            raise InputError(f"--html: cannot write {path}: {error.strerror}") from None
        self._note(f"Wrote {path}")

    def _note(self, text: str, detail: str = "") -> None:
        """`detail` is for the terminal only: it may quote the log, and reports get passed on."""
        if text not in self._notes:
            self._notes.append(text)
            self._progress.clear()
            self._say(text + detail)

    def _traffic(self, log: Log) -> Trace:
        trace, speedup, patience = log.trace, self._options.speedup, self._options.patience
        if speedup != 1:
            self._note(f"Requests arrive {speedup:g} times as fast as in the log.")
            trace = replace(trace, arrival=trace.arrival / speedup)
        if patience:
            self._note(
                f"Clients leave {seconds(patience)} after they arrive, which no policy is told. "
                "A request that then waits is dropped, and one that has started runs to its end."
            )
        config = self._config
        self._addresses = not log.states_flows and config.proxy.flow != "address"
        identified = self._addresses and config.flows.identify and not config.proxy.flow
        if (
            identified
            and "auto" in self._policies
            and len(set(islice(trace.flows or (), 10_000))) > 1
        ):
            self._note(
                "auto takes each client's address for a tenant, as the proxy does without a "
                "credential. Name another with --field flow=NAME, or set flows.identify to false."
            )
        return trace

    def _under(self, policy: str, config: Config, **changes: int) -> Config:
        """The baseline is plain FCFS, unless FCFS is the policy that was asked for."""
        asked = (*map(str.lower, self._options.policies), self._config.policy)
        if policy == BASELINE and BASELINE not in asked and has_caps(config):
            self._note(
                "fcfs is without the config's caps and reserves; --policy fcfs applies them."
            )
            config = without_caps(config)
        return _with(config, policy=policy, **changes)

    def _judge(self, trace: Trace, config: Config) -> Figures:
        if not self._options.html and (waits := self._plain_waits(trace, config)) is not None:
            self._tally(trace, config, waits + trace.service, None)
            return Figures.of(waits, waits + trace.service)
        run = self._replay(trace, config)
        self._tally(trace, config, run.sojourns, run.dropped)
        for text in notes_on(config.policy, config, self._as_seen(trace, config), run):
            self._note(text)
        if run.decisions and (unreachable := run.decisions[-1].unreachable):
            self._note(f"At the end of the log, {unreachable}.")
        if self._options.html:  # only the report needs each request's times
            self._runs[config.policy] = run
        return Figures.of_run(run, trace, config, self._options.patience)

    def _tally(
        self, trace: Trace, config: Config, sojourns: Floats, dropped: NDArray[np.bool_] | None
    ) -> None:
        patience = self._options.patience
        ending = endings(trace, sojourns, time_allowed(trace, config, patience), patience, dropped)
        for kind, members in self._groups.items():
            tally = Tally.of(members, trace.service, sojourns, ending)
            self._tallies.setdefault(kind, {})[config.policy] = tally

    def _sweep(self, comparison: Comparison, goal: Goal) -> Comparison:
        needed: dict[str, int | None] = {}
        guess = comparison.config.slots
        for policy in comparison.figures:
            figures_on = partial(self._figures_on, comparison, policy)
            needed[policy] = slots_needed(comparison.trace, goal, figures_on, guess)
            guess = needed[policy] or guess
        if None in needed.values():
            self._note(
                f"No number of slots gives {goal}: the service times alone, or caps, rule it out."
            )
        return replace(comparison, goal=str(goal), slots_needed=needed)

    def _figures_on(self, comparison: Comparison, policy: str, slots: int) -> Figures:
        if slots == comparison.config.slots:
            return comparison.figures[policy]
        trace, config = comparison.trace, self._under(policy, comparison.config, slots=slots)
        if (waits := self._plain_waits(trace, config)) is not None:
            return Figures.of(waits, waits + trace.service)
        run = self._replay(trace, config)
        return Figures.of(run.waits, run.sojourns)

    def _plain_waits(self, trace: Trace, config: Config) -> Floats | None:
        return None if self._options.patience else plain_waits(trace, config)

    def _as_seen(self, trace: Trace, config: Config) -> Trace:
        """With clients' addresses as flows only where the proxy would take them so."""
        identifies = config.policy == "auto" and config.flows.identify and not config.proxy.flow
        return replace(trace, flows=None) if self._addresses and not identifies else trace

    def _replay(self, trace: Trace, config: Config) -> Replay:
        label = f"{config.policy} on {count(config.slots, 'slot')}"
        progress = self._progress.task(label, len(trace))
        exact = self._options.exact or not thrift.applies(
            len(trace), config, self._options.patience
        )
        if not exact:
            self._note(thrift.NOTE)
        trace = self._as_seen(trace, config)
        run = replay(trace, config, progress, patience=self._options.patience, exact=exact)
        if failed := [decision for decision in run.decisions if decision.action == "failed"]:
            self._failure = (
                f"{config.policy} could not plan in {len(failed):,} of "
                f"{count(len(run.decisions), 'round')}, as {failed[0].reason}"
            )
        return run


def _with(config: Config, **changes: Any) -> Config:
    """Checked again as a whole, since a policy may need other settings. Redis plays no part."""
    stated = {
        name: getattr(config, name) for name in config.model_fields_set - {"redis", "max_slots"}
    }
    return load(Config, None, stated | changes)


def _policies(options: Options, config: Config) -> list[str]:
    names = [_with(config, policy=name).policy for name in options.policies]
    if not names or options.html:  # a report needs FCFS and something to set beside it
        names.insert(0, BASELINE)
        if set(names) == {BASELINE}:
            names.append("auto" if config.policy == BASELINE else config.policy)
        if options.within and not options.policies:
            names.append("auto")
    return list(dict.fromkeys(names))


def _check_report(path: str, inputs: Sequence[str]) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--html needs matplotlib; install it with: pip install matplotlib")
    target = Path(path)
    if not target.parent.is_dir():
        raise InputError(f"--html: there is no folder {target.parent}")
    if not target.is_file():
        return
    if any(os.path.exists(name) and target.samefile(name) for name in inputs):
        raise InputError(f"--html: {path} is an input, and the report would overwrite it")
    # `--html *.log` would otherwise take the first log for the report's name.
    if target.stat().st_size and target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--html: {path} exists and is not an .html file; choose another name")
