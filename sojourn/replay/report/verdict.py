"""Whether the best policy beats FCFS, by how much, and at what price."""

from dataclasses import dataclass

from sojourn.replay.report.comparison import BASELINE, Comparison
from sojourn.replay.report.figures import Figures
from sojourn.text.words import change, count, percent, seconds

# Smaller differences than these are not worth a change in production.
_LEAST_GAIN = 0.02
_LEAST_WAITING = 0.01
_LEAST_REFUSING = 0.001


@dataclass(frozen=True)
class Verdict:
    gains: bool
    headline: str
    price: str = ""
    """What else changes, where the headline has no room for it."""


def judge(comparison: Comparison) -> Verdict | None:
    """None unless there is FCFS and another policy to compare."""
    if comparison.failure:
        return Verdict(False, f"No verdict: {comparison.failure}.")
    if comparison.challenger == BASELINE or BASELINE not in comparison.figures:
        return None
    if comparison.timed:
        return _by_lateness(comparison)
    someone_left = any(map(comparison.missed, comparison.figures))
    return _by_answers(comparison) if someone_left else _by_waits(comparison)


def _rivals(comparison: Comparison) -> tuple[str, Figures, Figures]:
    name = comparison.challenger
    return name, comparison.figures[BASELINE], comparison.figures[name]


def _by_lateness(comparison: Comparison) -> Verdict:
    name, before, after = _rivals(comparison)
    was, now = comparison.missed(BASELINE), comparison.missed(name)
    within = comparison.within
    late = f"later than {seconds(within)}" if within else "later than their target"
    if not was and not now:
        return Verdict(False, f"No gain: even under {BASELINE}, no answers are {late}.")
    shares = f"the share of answers {late} from {percent(was)} to {percent(now)}"
    if now > (1 - _LEAST_GAIN) * was:
        return Verdict(False, f"No gain: {name} takes {shares}.")
    rises = [
        f"{what} from {seconds(old)} to {seconds(new)}"
        for what, old, new in (
            ("the late get later, on average", before.late_mean, after.late_mean),
            ("p99 latency rises", before.p99, after.p99),
            ("the maximum rises", before.max, after.max),
        )
        if old and new and new > (1 + _LEAST_GAIN) * old
    ]
    return Verdict(True, f"{name} cuts {shares}.", _price(rises + _losses(comparison)))


def _by_answers(comparison: Comparison) -> Verdict:
    name, before, after = _rivals(comparison)
    was, now = comparison.missed(BASELINE), comparison.missed(name)
    answers = (
        f"{name} answers {percent(1 - now)} of requests before their client leaves, "
        f"against {percent(1 - was)}"
    )
    if now >= (1 - _LEAST_GAIN) * was:
        return Verdict(False, f"No gain: {answers}.")
    wasted = (percent(1 - (figures.useful or 0.0)) for figures in (after, before))
    headline = f"{answers}, and wastes {' of its work, against '.join(wasted)}."
    return Verdict(True, headline, _price(_losses(comparison)))


def _losses(comparison: Comparison) -> list[str]:
    """Where more requests go without an answer than under FCFS."""
    _, before, after = _rivals(comparison)
    losses = [
        f"{new:,} are {what}, against {old:,}"
        for what, old, new in (
            ("refused", before.refused, after.refused),
            ("dropped", before.dropped, after.dropped),
        )
        if new > old
    ]
    was, now = before.longest_answered or 0.0, after.longest_answered or 0.0
    if now < was:
        losses.append(
            f"of the longest tenth of requests {percent(now)} are answered, against {percent(was)}"
        )
    return losses


def _price(clauses: list[str]) -> str:
    return f"The price: {'; '.join(clauses)}." if clauses else ""


def _by_waits(comparison: Comparison) -> Verdict:
    name, before, after = _rivals(comparison)
    if before.mean_wait <= _LEAST_WAITING * before.mean:
        slots = count(comparison.config.slots, "slot")
        return Verdict(
            False,
            f"No gain: on {slots} these requests hardly wait, so their order does not matter.",
        )
    waits = f"from {seconds(before.mean_wait)} to {seconds(after.mean_wait)}"
    refusals = ""
    if before.refused or after.refused:
        refusals = f", with {after.refused:,} refused against {before.refused:,}"
    if not _waits_less(before, after):
        takes = f"{name} takes the mean wait {waits}{refusals}"
        return Verdict(False, f"No gain: {takes}{_runner_up(comparison)}.")
    cut = f"{name} cuts the mean wait by {1 - after.mean_wait / before.mean_wait:.0%}, {waits}"
    # The times leave refused requests out, so refusing more would pass for a gain.
    if after.refused - before.refused > _LEAST_REFUSING * len(comparison.trace):
        return Verdict(False, f"No gain overall: {cut}, but turns more requests away{refusals}.")
    if comparison.cost(name) > comparison.cost(BASELINE):
        spread = f"the standard deviation of latency {change(before.sd, after.sd)}"
        return Verdict(False, f"No gain overall: {cut}, but {spread}{refusals}.")
    return Verdict(True, f"{cut}, and p99 latency {change(before.p99, after.p99)}{refusals}.")


def _waits_less(before: Figures, after: Figures) -> bool:
    return after.mean_wait <= (1 - _LEAST_GAIN) * before.mean_wait


def _runner_up(comparison: Comparison) -> str:
    """Or "no gain" would seem to contradict a row with a much shorter wait."""
    name = min(comparison.figures, key=lambda policy: comparison.figures[policy].mean_wait)
    before, after = comparison.figures[BASELINE], comparison.figures[name]
    if not _waits_less(before, after):
        return ""
    spread = change(before.sd, after.sd)
    return f"; {name} waits less, but the standard deviation of its latency {spread}"
