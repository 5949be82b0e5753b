"""Turns settings into the plan and the target that the rest of the package works with."""

from math import inf

from sojourn.config.model import Config
from sojourn.config.shares import Portion
from sojourn.controllers.objective import Target
from sojourn.runtime.link import Link
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues import discipline_of
from sojourn.runtime.rules import Caps, Rules

# For a policy that needs classes and is given none: half a decade of size each.
_DEFAULT_THRESHOLDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
# Likewise for age, until the controller has seen enough sizes to do better.
_DEFAULT_LEVELS = (0.01, 0.1, 1.0, 10.0, 100.0)


def first_plan(config: Config) -> Plan:
    """The plan to start on. Only the controller changes it."""
    discipline, thresholds, slopes = discipline_of(config.policy), config.thresholds, config.slopes
    stated = [cls.slope for cls in config.classes.values()]
    class_slopes = (1.0, *(slope or 1.0 for slope in stated))
    if discipline.strict and not any(stated):
        class_slopes = (1.0, *(float(rank) for rank in range(len(stated) + 1, 1, -1)))
    if "slopes" in discipline.reads and not slopes and config.policy != "auto":
        if not thresholds and len(set(class_slopes)) == 1:
            thresholds = _DEFAULT_THRESHOLDS
        if thresholds:
            slopes = (*(3 * thresholds[-1] / cut for cut in thresholds), 1.0)
    levels = config.levels or (_DEFAULT_LEVELS if _lacks_levels(config) else ())
    return Plan(
        policy="ltfs" if config.policy == "auto" else config.policy,
        thresholds=thresholds,
        slopes=slopes or (1.0,) * (len(thresholds) + 1),
        class_slopes=class_slopes,
        levels=levels,
        weights=config.weights or tuple(5.0 ** -min(k, 20) for k in range(len(levels) + 1)),
        parameter=config.parameter,
        exponents=config.exponents,
        rank=config.rank,
        seed=config.seed,
        offsets=config.offsets,
    )


def learns_plan(config: Config) -> bool:
    return config.policy == "auto" or learns_levels(config) or learns_offsets(config)


def learns_levels(config: Config) -> bool:
    return discipline_of(config.policy).learned and _lacks_levels(config)


def _lacks_levels(config: Config) -> bool:
    return "levels" in discipline_of(config.policy).reads and not (config.levels or config.weights)


def learns_offsets(config: Config) -> bool:
    discipline = discipline_of(config.policy)
    return discipline.learned and "offsets" in discipline.reads and not config.offsets


def rules_of(config: Config) -> Rules:
    flows, auto = config.flows, config.policy == "auto"
    classes = {
        index: _caps(cls.max_slots, cls.max_queue, cls.reserve)
        for index, cls in enumerate(config.classes.values(), 1)
    }
    return Rules(
        isolate=auto and config.isolate,
        sheds_by_flow=config.isolate and (auto or discipline_of(config.policy).metered),
        within=config.target.within or 0.0,
        importance=first_plan(config).class_slopes,
        classes={index: caps for index, caps in classes.items() if caps != Caps()},
        flows=_caps(flows.max_slots, flows.max_queue),
        weights=flows.weights,
    )


def _caps(slots: Portion | None, queue: int | None, reserve: Portion | None = None) -> Caps:
    return Caps(reserve, slots, inf if queue is None else queue)


def link_of(config: Config) -> Link | None:
    """The link that response bodies share, if there is one."""
    if config.link is None:
        return None
    plan = first_plan(config.model_copy(update={"policy": config.link.policy}))
    return Link(config.link.rate, config.link.chunk, plan)


def target_of(config: Config) -> Target:
    target = config.target
    stated = target.waits or target.wait_ratios
    names = list(config.classes)
    return Target(
        weight=target.weight,
        mean_power=target.mean_power,
        sd_power=target.sd_power,
        max_sd=target.max_sd,
        waits={names.index(name) + 1: value for name, value in stated.items()},
        relative=bool(target.wait_ratios),
        names=("", *names),
        levels_only=learns_levels(config),
        margin=config.controller.margin,
        size_classes=config.controller.size_classes,
        offsets_only=learns_offsets(config),
        late_factor=target.late_factor if config.policy == "auto" else None,
    )
