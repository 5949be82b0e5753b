"""The status page's plain words."""

from collections.abc import Callable

from sojourn.controllers.loop import FIRST_SOLVE
from sojourn.runtime.job import REFUSALS
from sojourn.runtime.queues import DISCIPLINES
from sojourn.status.facts import Facts
from sojourn.text.words import count, percent, seconds

ACTIONS = {
    "adopted": "Changed the plan",
    "kept": "Kept the plan",
    "reverted": "Went back to a simpler plan",
    "failed": "Could not look for a better plan",
}
RESULTS = {
    "answered": "answered",
    "failed": "failed",
    "late": "late",
    "gave_up": "given up",
    "refused": "refused",
}
HELD_BACK = {
    "share": "for asking more than a share of the slots",
    "reserve": "so that long requests do not take every slot",
    "cap": "by a cap",
}
_MOST_NAMED = 3
# As in the report's verdict: smaller differences are not worth a claim.
_LEAST_GAIN = 0.02
_LEAST_WAITING = 0.01


def headline(facts: Facts) -> str:
    """What was measured, of every request that has lately ended or has yet to."""
    recent, running, waiting = facts["recent"], facts["running"], facts["waiting"]
    if not running and not waiting and not any(facts["outcomes"].values()):
        return "No requests yet."
    if not recent["seconds"]:
        return f"{running:,} running, {waiting:,} waiting."
    if not (ended := recent["requests"]):
        left = f" {running:,} running, {waiting:,} waiting." if running or waiting else ""
        return f"No request ended in {window(facts)}.{left}"
    shares = [f"{percent(recent[key] / ended)} {RESULTS[key]}" for key in RESULTS if recent[key]]
    text = f"Of {count(ended, 'request')} in {window(facts)}: {', '.join(shares)}."
    return f"{text} {waiting:,} more waiting." if waiting else text


def window(facts: Facts) -> str:
    return f"the last {max(facts['recent']['seconds'], 1):.0f}\N{NO-BREAK SPACE}s"


def named(facts: Facts, key: str, value: object) -> str:
    """The tenants and routes that have `value`. Where all of a kind do, none stands out."""
    parts = []
    for kind, noun in (("flows", "tenant"), ("routes", "route")):
        names = [group["name"] for group in facts[kind] if group[key] == value]
        if names and (value != "share" or len(names) < len(facts[kind])):
            more = len(names) - _MOST_NAMED
            listed = ", ".join(sorted(names[:_MOST_NAMED])) + f" and {more} more" * (more > 0)
            parts.append(f"{noun}{'s' * (len(names) > 1)} {listed}")
    return "; ".join(parts)


def state(group: Facts, dry_run: bool) -> str:
    held = f"{'would be ' * dry_run}held back ({group['held_back']})"
    states = {"stuck": f"{group['stuck']:,} stuck", "held_back": held, "starving": "starving"}
    return ", ".join(words for key, words in states.items() if group[key])


def trial(facts: Facts) -> str:
    if (seen := facts["trial"]) is None:
        return "Dry run. The plan is only shown, and orders nothing."
    each = f" over {facts['workers']} workers" if facts["workers"] > 1 else ""
    text = (
        f"Dry run: nothing waits and nothing is refused. Lately {seen['mean_running']:,.1f} "
        f"requests ran at once on average, and {seen['most_running']:,} at most. "
        f"Suggested slots{each}: {seen['suggested_slots']:,}. "
        f"With {count(facts['slots'], 'slot')}, {percent(seen['would_wait'])} of requests "
        "would have waited."
    )
    held = ((words, named(facts, "held_back", reason)) for reason, words in HELD_BACK.items())
    return text + "".join(f" Would be held back {why}: {names}." for why, names in held if names)


def replayed(facts: Facts) -> str:
    replay = facts["replay"]
    if replay is None:
        if facts["policy"] == "auto":
            return "Learning what requests cost."
        return f"Serving in {facts['discipline']} order."
    text = _of_deadlines(replay["current"], replay["fcfs"]) or _of_waits(replay)
    opening = "In replay, were the plan in force," if facts["dry_run"] else "In replay,"
    return f"{opening} {text[0].lower()}{text[1:-1]} (replayed {ago(replay['age'])}, not measured)."


def _of_deadlines(ours: Facts, theirs: Facts) -> str | None:
    if ours["late"] is not None and theirs["late"] is not None:
        if not ours["late"] and not theirs["late"]:
            return "No recent request was late, and none would be first come, first served."
        late = f"{percent(ours['late'])} of requests are late"
        return f"{late}, against {percent(theirs['late'])} first come, first served."
    if ours["answered"] is not None and (theirs["answered"] or 0.0) < 1:
        return (
            f"{percent(ours['answered'])} of requests are answered before their client leaves, "
            f"against {percent(theirs['answered'] or 0.0)} first come, first served."
        )
    return None


def price(facts: Facts) -> str:
    """What a gain in answers that come in time costs the others."""
    ours, theirs = (facts["replay"][plan] for plan in ("current", "fcfs"))
    if (ours["late"] or 0.0) < (theirs["late"] or 0.0):
        return "The price is that the late get later, and the longest latency rises."
    if (ours["answered"] or 0.0) > (theirs["answered"] or 0.0):
        return "The price is that requests predicted to be long are given up first."
    return ""


def _of_waits(replay: Facts) -> str:
    ours, theirs = (replay[plan]["mean_wait"] or 0.0 for plan in ("current", "fcfs"))
    if max(ours, theirs) <= _LEAST_WAITING * (replay["fcfs"]["mean"] or 0.0):
        return "Recent requests hardly waited, so their order did not matter."
    if abs(ours - theirs) < _LEAST_GAIN * theirs:
        return "Requests wait as long as they would first come, first served."
    if not theirs:
        return f"Requests wait {seconds(ours)}, and would not wait first come, first served."
    amount = f"{abs(ours / theirs - 1):.0%} {'less' if ours < theirs else 'longer'}"
    return f"Requests wait {amount} than they would first come, first served."


def policy(facts: Facts) -> str:
    text = f"The policy is {facts['policy']}"
    if facts["discipline"] != facts["policy"]:
        text += f", and the discipline in force is {facts['discipline']}"
    if facts["within"] is not None:
        text += f". The target is an answer within {seconds(facts['within'])}"
    if facts["target_sd"] is not None:
        text += f". The target is a spread (sd) of latency under {seconds(facts['target_sd'])}"
    if facts["workers"] > 1:
        text += f". These are {facts['workers']} workers; the plan and classes are the busiest's"
    if facts["redis_up"] is not None:
        whose = "these workers'" if facts["workers"] > 1 else "this process's"
        text += f". The slots are shared through Redis; the requests counted are {whose}"
    if not facts["dry_run"] and facts["policy"] == "auto" and facts["late"] is not None:
        text += ". A request that can no longer end in time goes behind those that can"
    if facts["by_patience"]:
        text += ". Work that would end after its client has left goes last"
    return f"{text}."


def limit(facts: Facts) -> str:
    if facts["limit_reason"] is None:
        return ""
    return f"The limit is now {count(facts['slots'], 'slot')}. {sentence(facts['limit_reason'])}"


def outcomes(facts: Facts) -> tuple[int, str]:
    """How many requests were served, and what became of the others."""
    counts = facts["outcomes"]
    others = {
        "refused": sum(counts[reason] for reason in REFUSALS),
        "failed": counts["failed"],
        "given up": counts["cancelled"] + counts["abandoned"],
    }
    text = ", ".join(f"{number:,} {name}" for name, number in others.items() if number)
    return counts["ok"], text or "none refused or failed"


def patience(facts: Facts) -> str:
    known = {cls["patience"] for cls in facts["classes"]} | {facts["patience"]}
    times = sorted(known - {None})
    if not times:
        return "too few clients leave to tell their patience"
    span = " to ".join(dict.fromkeys(map(seconds, (times[0], times[-1]))))
    return f"half of clients leave by {span}"


def why_no_replay(facts: Facts) -> str:
    if facts["policy"] == "auto":
        return f"The first comparison comes once {FIRST_SOLVE} requests have been served."
    return "Only the policy auto replays recent requests to compare them."


def difference(before: float, after: float, more_is_better: bool) -> tuple[str, str]:
    """In words, and as the name of a style."""
    if abs(after - before) <= 0.005 * before:
        return "the same", "same"
    style = "better" if (after > before) == more_is_better else "worse"
    if after < before:
        return f"{1 - after / before:.0%} less", style
    return (f"{after / before - 1:.0%} more" if before else "more"), style


def classes(facts: Facts) -> str:
    text = f"{DISCIPLINES[facts['discipline']].rule} Times are recent averages.".lstrip()
    if facts["classes"][0]["predicted_above"] is None and facts["classes"][0]["slope"]:
        text += " A named class's slope multiplies that of the request's size class."
    if facts["levels"]:
        cuts = ", ".join(map(seconds, facts["levels"][:16]))
        more = " …" if facts["levels"][16:] else ""
        text += f" A request drops a level after {cuts}{more} of work."
    return text


def size_range(cls: Facts, write: Callable[[float], str]) -> str:
    above, up_to = cls["predicted_above"], cls["predicted_up_to"]
    if up_to is None:
        return f"over {write(above)}" if above else "any"
    return f"{write(above)} to {write(up_to)}" if above else f"up to {write(up_to)}"


def ago(age: float) -> str:
    if age < 1:
        return "just now"
    if age < 120:
        return f"{int(age)} s ago"
    return f"{age / 60:.0f} min ago" if age < 7200 else f"{seconds(age)} ago"


def sentence(clause: str) -> str:
    """A discipline keeps the spelling that the config has."""
    clause = clause.removesuffix(".")
    if clause.partition(" ")[0] in DISCIPLINES:
        return f"{clause}."
    return f"{clause[:1].upper()}{clause[1:]}."
