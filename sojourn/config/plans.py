"""Turns settings into the plan and the target that the rest of the package works with."""

from sojourn.config.model import Config
from sojourn.controllers.objective import Target
from sojourn.runtime.plan import Plan

# For a policy that needs classes and is given none: half a decade of size each.
_DEFAULT_THRESHOLDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
_BY_CLASS = ("ltfs", "preemptive-ltfs", "priority", "preemptive-priority", "dps")


def first_plan(config: Config) -> Plan:
    """The plan to start on. Only the controller changes it."""
    thresholds, slopes = config.thresholds, config.slopes
    stated = [cls.slope for cls in config.classes.values()]
    class_slopes = (1.0, *(slope or 1.0 for slope in stated))
    if config.policy.endswith("priority") and not any(stated):
        class_slopes = (1.0, *(float(rank) for rank in range(len(stated) + 1, 1, -1)))
    if config.policy in _BY_CLASS and not slopes:
        if not thresholds and len(set(class_slopes)) == 1:
            thresholds = _DEFAULT_THRESHOLDS
        if thresholds:
            slopes = (*(3 * thresholds[-1] / cut for cut in thresholds), 1.0)
    return Plan(
        policy="ltfs" if config.policy == "auto" else config.policy,
        thresholds=thresholds,
        slopes=slopes or (1.0,) * (len(thresholds) + 1),
        class_slopes=class_slopes,
        levels=config.levels,
        weights=config.weights or tuple(5.0**-level for level in range(len(config.levels) + 1)),
        parameter=config.parameter,
        exponents=config.exponents,
        rank=config.rank,
        seed=config.seed,
    )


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
        margin=config.controller.margin,
        size_classes=config.controller.size_classes,
    )
