"""One run of `sojourn replay`: read the logs, replay each policy, write the report."""

import importlib.util
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from sojourn.config import Config, load
from sojourn.errors import InputError
from sojourn.replay import thrift
from sojourn.replay.fcfs import plain_waits
from sojourn.replay.logs import Log, read_trace
from sojourn.replay.logs.source import STDIN, name_of
from sojourn.replay.pauses import check_quantum, notes_on
from sojourn.replay.report.comparison import BASELINE, Comparison
from sojourn.replay.report.figures import Figures
from sojourn.replay.report.plain import reading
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
        stated = {name: value for name, value in given.items() if value is not None}
        self._config = load(Config, options.config, stated, {"slots": _UNSTATED})
        self._policies = _policies(options, self._config)
        self._goal = None if options.latency_target is None else Goal.parse(options.latency_target)
        if options.html:
            _check_report(options.html, [*options.files, options.config or STDIN])
        self._progress = Progress()
        self._notes: list[str] = []
        self._runs: dict[str, Replay] = {}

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
            config = _with(config, slots=slots, max_slots=None)
            self._note(why)
        trace = self._traffic(log)
        if config.quantum:
            self._note(check_quantum(trace, config.quantum))
        figures = {name: self._judge(trace, _with(config, policy=name)) for name in self._policies}
        comparison = Comparison(trace, config, figures, patience=self._options.patience)
        if comparison.load > 1 and not any(f.refused for f in figures.values()):
            self._note("The load is above 1: work comes faster than these slots can do it.")
        if self._goal:
            comparison = self._sweep(comparison, self._goal)
        self._progress.clear()
        return comparison

    def write_report(self, comparison: Comparison, log: Log) -> None:
        """If one was asked for."""
        path, files = self._options.html, self._options.files
        if not path:
            return
        from sojourn.replay.report.page import render  # loads matplotlib

        self._progress.show("drawing the report")
        first = os.path.basename(name_of(files[0]))
        source = f"{first} and {len(files) - 1:,} more" if files[1:] else first
        page = render(comparison, self._runs, source, [*reading(log), *self._notes])
        try:
            Path(path).write_bytes(page.encode(errors="replace"))
        except OSError as error:
            raise InputError(f"--html: cannot write {path}: {error.strerror}") from None
        self._note(f"Wrote {path}")

    def _note(self, text: str, detail: str = "") -> None:
        """`detail` is for the terminal only: it may quote the log, and reports get passed on."""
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
        if not log.states_flows and self._config.proxy.flow != "address":
            trace = replace(trace, flows=None)  # as the live service would have it
        return trace

    def _judge(self, trace: Trace, config: Config) -> Figures:
        if not self._options.html and (figures := self._without_the_engine(trace, config)):
            return figures
        run = self._replay(trace, config)
        for text in notes_on(config.policy, config, trace, run):
            self._note(text)
        if run.decisions and (unreachable := run.decisions[-1].unreachable):
            self._note(f"At the end of the log, {unreachable}.")
        if self._options.html:  # only the report needs each request's times
            self._runs[config.policy] = run
        return Figures.of_run(run, trace, config, self._options.patience)

    def _sweep(self, comparison: Comparison, goal: Goal) -> Comparison:
        needed: dict[str, int | None] = {}
        guess = comparison.config.slots
        for policy in comparison.figures:
            figures_on = partial(self._figures_on, comparison, policy)
            needed[policy] = slots_needed(comparison.trace, goal, figures_on, guess)
            guess = needed[policy] or guess
        if None in needed.values():
            self._note(f"No number of slots gives {goal}: the service times alone are too long.")
        return replace(comparison, goal=str(goal), slots_needed=needed)

    def _figures_on(self, comparison: Comparison, policy: str, slots: int) -> Figures:
        if slots == comparison.config.slots:
            return comparison.figures[policy]
        config = _with(comparison.config, policy=policy, slots=slots)
        if figures := self._without_the_engine(comparison.trace, config):
            return figures
        run = self._replay(comparison.trace, config)
        return Figures.of(run.waits, run.sojourns)

    def _without_the_engine(self, trace: Trace, config: Config) -> Figures | None:
        waits = None if self._options.patience else plain_waits(trace, config)
        return None if waits is None else Figures.of(waits, waits + trace.service)

    def _replay(self, trace: Trace, config: Config) -> Replay:
        label = f"{config.policy} on {count(config.slots, 'slot')}"
        progress = self._progress.task(label, len(trace))
        exact = self._options.exact or not thrift.applies(
            len(trace), config, self._options.patience
        )
        if not exact and thrift.NOTE not in self._notes:
            self._note(thrift.NOTE)
        return replay(trace, config, progress, patience=self._options.patience, exact=exact)


def _with(config: Config, **changes: Any) -> Config:
    """Checked again as a whole, since a policy may need other settings. Redis plays no part."""
    stated = {name: getattr(config, name) for name in config.model_fields_set - {"redis"}}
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
