"""How the facts of several worker processes make one whole."""

from collections.abc import Sequence
from statistics import fmean

from sojourn.engine.stats import MOST_GROUPS
from sojourn.status.groups import KINDS, Facts, add_recent, by_name, judged

__all__ = ["pooled"]


def pooled(workers: Sequence[Facts], totals: Facts) -> Facts:
    """`totals` replace the facts of their names. They count workers that are gone, too."""
    # Each worker has a plan and size classes of its own, and an average of plans is not a plan.
    busiest = max(workers, key=lambda each: sum(each["outcomes"].values()))
    whole = {**busiest, **totals, "recent": add_recent([each["recent"] for each in workers])}
    whole["stuck"] = sum(each["stuck"] for each in workers)
    for key in ("dry_run", "closed"):
        whole[key] = any(each[key] for each in workers)
    whole["notices"] = list(dict.fromkeys(text for each in workers for text in each["notices"]))
    if busiest["redis_up"] is not None:
        whole["slots"] = busiest["slots"]  # every worker tells the whole pool's
        whole["redis_up"] = all(each["redis_up"] for each in workers)
    if trials := [each["trial"] for each in workers if each["trial"]]:
        whole["trial"] = {key: sum(trial[key] for trial in trials) for key in trials[0]}
        rates = [each["recent"]["requests"] or 1e-9 for each in workers if each["trial"]]
        whole["trial"]["would_wait"] = fmean([trial["would_wait"] for trial in trials], rates)
    busy = [each["slots"] * min(each["load"] or 0.0, 1.0) + 1e-9 for each in workers]
    for kind in KINDS:
        groups = by_name(
            {**group, "share": group["share"] * weight / sum(busy)}
            for each, weight in zip(workers, busy, strict=True)
            for group in each[kind]
        )
        groups.sort(key=lambda group: -group["share"])
        whole[kind] = judged(groups, whole["recent"])[:MOST_GROUPS]
    return whole
