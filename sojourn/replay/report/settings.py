"""The config that a report offers to paste."""

import yaml

from sojourn.replay.report.comparison import BASELINE, Comparison
from sojourn.replay.report.verdict import judge
from sojourn.runtime.plan import Plan

# Reports get passed around, so only what shapes the schedule is copied, and no address or secret.
_SCHEDULING = {
    *("max_queue", "timeout", "classes", "thresholds", "slopes", "offsets", "levels", "weights"),
    *("parameter", "exponents", "rank", "seed", "quantum", "target", "controller"),
    *("flows", "isolate"),
}


def config_text(comparison: Comparison, learned: Plan | None) -> str:
    """The settings that were replayed, with the policy that did best."""
    config = comparison.config
    # A stated target may be met at a cost in the mean, and only auto pursues one.
    if config.target.max_sd or config.target.waits or config.target.wait_ratios:
        policy = "auto"
    else:
        verdict = judge(comparison)
        policy = comparison.challenger if verdict and verdict.gains else BASELINE
    own = config.model_dump(mode="json", include=_SCHEDULING, exclude_unset=True)
    settings = {"version": config.version, "slots": config.slots, "policy": policy, **own}
    if config.proxy.flow:
        settings["proxy"] = {"flow": config.proxy.flow}
    text = "# The proxy also needs your service: sojourn proxy --config FILE --upstream URL\n"
    text += yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
    untuned = not own.keys() & {"thresholds", "slopes", "offsets"}
    if policy == "auto" and untuned and learned and learned.thresholds:
        text += _as_a_comment(learned)
    return text


def _as_a_comment(plan: Plan) -> str:
    if plan.policy == "ltfs":
        how, values = "To start from the plan that it ended with, and not from FCFS, add", "slopes"
    elif plan.policy == "boost":
        how, values = (
            "To fix the plan that it ended with, set the policy to boost and add",
            "offsets",
        )
    else:
        return ""
    settings = {key: list(getattr(plan, key)) for key in ("thresholds", values)}
    lines = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None).splitlines()
    return f"\n# {how}:\n" + "".join(f"# {line}\n" for line in lines)
