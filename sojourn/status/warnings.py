"""What is wrong now, the causes before their effects. Each ends when its cause does."""

from collections.abc import Iterator

from sojourn.status import sentences
from sojourn.status.groups import Facts, served
from sojourn.text.words import count, percent, seconds

__all__ = ["warnings"]

# A share of recent requests that is worth a banner, and the fewest that can show it.
_MANY, _FEWEST = 0.25, 3
# Waits shorter than this are of a burst that the queue is there to take.
_LONG_WAIT = 0.5
# Shorter would tell of a slow route's first requests, before their cost is known.
_STUCK_SECONDS = 2.0
# Slots that have all been held for this long, with none given back, have stalled.
_STALL_SECONDS, _STALL_TIMES = 3.0, 4.0


def warnings(facts: Facts) -> Iterator[str]:
    if facts["closed"]:
        yield "Draining: it takes no new requests, and is finishing those that it has."
    yield from map(sentences.sentence, facts["notices"])
    if facts["redis_up"] is False:
        yield "Redis cannot be reached, so this process is running on its own share of the slots."
    if stuck := _stuck(facts):
        yield stuck
    elif _overloaded(facts):
        yield "Work arrives faster than the slots can do it. No order can keep waits from growing."
    recent = facts["recent"]
    if recent["failed"] >= max(_MANY * recent["requests"], _FEWEST):
        worst = max(facts["routes"], key=lambda route: route["recent"]["failed"], default=None)
        where = f", most often {worst['name']}" if worst and worst["recent"]["failed"] else ""
        yield f"{percent(recent['failed'] / recent['requests'])} of requests are failing{where}."
    # A moment's queue holds someone back too, and a banner for that would only flicker.
    felt = recent["refused"] or _longest_wait(facts) >= _LONG_WAIT
    for reason, words in sentences.HELD_BACK.items():
        if felt and not facts["dry_run"] and (names := sentences.named(facts, "held_back", reason)):
            yield f"Held back {words}: {names}."
    if names := sentences.named(facts, "starving", True):
        yield f"Starving, with few requests served or none: {names}."
    if facts["unreachable"]:
        yield sentences.sentence(facts["unreachable"])
    if facts["decisions"] and facts["decisions"][0]["action"] == "failed":
        yield "The controller is failing, so the last good plan keeps serving."


def _stuck(facts: Facts) -> str | None:
    """One slow request is a heavy tail, and no cause for a banner, unless slots are few."""
    route = max(facts["routes"], key=lambda each: (each["stuck"], each["running"]), default=None)
    if route is None:
        return None
    held = f"{route['name']} holds {route['running']:,}, one for {seconds(route['longest_run'])}."
    usual = max((cls["mean_service"] or 0.0 for cls in facts["classes"]), default=0.0)
    stalled = route["longest_run"] > max(_STALL_SECONDS, _STALL_TIMES * usual)
    if facts["stuck"] >= max(_MANY * facts["slots"], 1) and route["longest_run"] >= _STUCK_SECONDS:
        return f"{count(facts['stuck'], 'slot')} of {facts['slots']:,} stuck. {held}"
    if stalled and facts["waiting"] and not served(facts["recent"]):
        return f"Requests wait, and no slot comes free. {held}"
    return None


def _overloaded(facts: Facts) -> bool:
    """Load is an average, and stays high after a rush. The queue shows that it is over."""
    recent = facts["recent"]
    if (facts["load"] or 0.0) <= 1:
        return False
    if recent["refused"] + recent["gave_up"] >= _FEWEST and facts["running"] >= facts["slots"]:
        return True
    return bool(facts["waiting"] and _longest_wait(facts) >= _LONG_WAIT)


def _longest_wait(facts: Facts) -> float:
    """A log tells of no wait until it is over."""
    waits = (route["longest_wait"] for route in facts["routes"])
    return float(
        facts["recent"]["mean_wait"] if facts["from_log"] else max(waits, default=_LONG_WAIT)
    )
