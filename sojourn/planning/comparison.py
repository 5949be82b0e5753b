"""Runs each policy on the same drawn jobs."""

import glob
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sojourn.config import Config
from sojourn.config.model import suggest
from sojourn.config.plans import first_plan
from sojourn.errors import InputError
from sojourn.planning.workload_file import Setting
from sojourn.replay import replay
from sojourn.runtime.queues import DISCIPLINES, discipline_of
from sojourn.simulation.expected import Expected, expected
from sojourn.simulation.runs import sojourn_times
from sojourn.simulation.simulator import POLICIES
from sojourn.simulation.summary import Estimate, Summary, mean_of, summarise, warm_up
from sojourn.simulation.trace import Trace
from sojourn.text.progress import Progress
from sojourn.theory.sizes import Floats

_JOBS = 1_000_000
_JOBS_LIVE = 30_000  # auto, and any discipline with no kernel, runs the live code
_NOT_SIMULATED = ("timeout", "max_queue", "quantum", "link")
_USUAL = ("fcfs", "ltfs", "sjf", "ps", "srpt")


@dataclass(frozen=True)
class Result:
    summary: Summary
    theory: Expected | None
    class_means: list[Estimate]


@dataclass(frozen=True)
class Comparison:
    setting: Setting
    jobs: int
    results: dict[str, Result]
    notes: list[str]


def chosen_policies(asked: tuple[str, ...], configured: str | None) -> list[str]:
    names: list[str] = []
    words = [word for option in asked for word in option.split(",")]
    for word in words or (("fcfs", configured) if configured else _USUAL):
        name = word.strip().lower().replace("_", "-")
        if name not in ("all", *(known := ("auto", *DISCIPLINES))):
            raise InputError(f"there is no policy {word!r}; {suggest(name, known)}")
        names += [p for p in DISCIPLINES if not _needs_rank(p)] if name == "all" else [name]
    return list(dict.fromkeys(names))


def _needs_rank(policy: str) -> bool:
    return "rank" in discipline_of(policy).reads


def compare(setting: Setting, policies: list[str], jobs: int | None) -> Comparison:
    workload, config = setting.workload, setting.config
    if config.rank is None and (name := next(filter(_needs_rank, policies), None)):
        raise InputError(f"{name} needs a rank: give a --config with 'rank: my_module:my_rank'")
    jobs = jobs or (_JOBS if set(policies) <= set(POLICIES) else _JOBS_LIVE)
    trace, which = workload.draw(jobs, config.seed)
    kept = slice(warm_up(jobs), None)
    results: dict[str, Result] = {}
    notes = _left_out(setting)
    if setting.has_latency_target and policies != ["auto"]:
        notes.append("Only auto is simulated with the config's latency target, `within`.")
    progress = Progress()
    for policy in policies:
        progress.show(f"simulating {policy}; its first ever run also compiles it")
        chosen = config.model_copy(update={"policy": policy})
        if policy not in POLICIES:
            sojourn, theory = _live(chosen, trace), None
        else:
            sojourn, theory = _fixed(Setting(workload, chosen), trace, which, notes)
        sojourn = sojourn[kept]
        named = range(len(workload.classes) if workload.named else 0)
        class_means = [mean_of(sojourn[which[kept] == k]) for k in named]
        results[policy] = Result(summarise(sojourn, trace.service[kept]), theory, class_means)
    progress.clear()
    drawn = float(np.mean(trace.service**2)) / workload.sizes.moments[1]
    if not 0.9 < drawn < 1.1:
        notes.append(
            f"The run is short for this tail: its mean squared size is {drawn:.2f} times the true"
            " one, so the intervals are too narrow. Raise --jobs."
        )
    elif any(r.summary.mean.margin > 0.15 * r.summary.mean.value for r in results.values()):
        notes.append("The run is too short for the queue to settle. Raise --jobs.")
    return Comparison(setting, jobs, results, list(dict.fromkeys(notes)))


def _left_out(setting: Setting) -> list[str]:
    config, drawn = setting.config, {c.name for c in setting.workload.classes}
    notes = []
    if keys := [key for key in _NOT_SIMULATED if key in config.model_fields_set]:
        notes.append(f"Not simulated, though the config sets it: {', '.join(keys)}.")
    if idle := [name for name in config.classes if name not in drawn]:
        notes.append(f"The workload has no jobs of the config's class {idle[0]!r}.")
    return notes


def _fixed(
    setting: Setting, trace: Trace, which: NDArray[np.int64], notes: list[str]
) -> tuple[Floats, Expected | None]:
    workload, config = setting.workload, setting.config
    plan = first_plan(config)
    if plan.levels and not config.levels:
        notes.append("The levels are the defaults; --levels sets others.")
    if plan.thresholds and not config.thresholds:
        notes.append(
            "The size classes are the defaults; `sojourn solve` fits them to the workload."
        )
    by_name = dict(zip(["", *config.classes], plan.class_slopes, strict=True))
    class_slopes = [by_name[c.name] for c in workload.classes]
    slopes = np.array(class_slopes)[which]
    sojourn = sojourn_times(plan, trace, config.slots, slopes, workload.prediction_error)
    theory = expected(plan, workload, config.slots, class_slopes)
    by_level = "levels" in discipline_of(plan.policy).reads
    if not theory and by_level and config.slots == 1 and not workload.bursts:
        notes.append(f"The approximation for {plan.policy} breaks down at these levels.")
    return sojourn, theory


def _live(config: Config, trace: Trace) -> Floats:
    """As under the other policies, a job's class is the one it was drawn from, and none is shed."""
    classes = {
        name: settings.model_copy(
            update={"match": (glob.escape(name),), "timeout": None, "bypass": False}
        )
        for name, settings in config.classes.items()
    }
    patient = {"classes": classes, "timeout": None, "max_queue": len(trace)}
    return replay(trace, config.model_copy(update=patient)).sojourns
