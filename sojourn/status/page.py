"""The page is drawn here, where text is escaped. Its script only fetches it again."""

import base64
import hashlib
from collections.abc import Callable
from functools import cache
from importlib import resources

from sojourn.status import sentences
from sojourn.status.facts import Facts
from sojourn.status.warnings import warnings
from sojourn.text.markup import Content, Html, route, table, tag
from sojourn.text.words import count, in_one_unit, percent, seconds

MAX_CLASSES = 64
"""The page is drawn every second, in the process that serves the requests."""
_SHARES = {"late": "Late", "answered": "Answered, not given up"}
_TIMES = {"mean_wait": "Mean wait", "mean": "Mean latency", "sd": "Spread (sd)", "p99": "p99"}
_MEASURED = {"mean_service": "service", "mean_wait": "mean wait", "mean": "mean latency"}
_NOW = {
    "slots, longest": ("running", "longest_run"),
    "waiting, longest": ("waiting", "longest_wait"),
}


@cache
def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


@cache
def content_policy() -> str:
    def digest(name: str) -> str:
        hashed = hashlib.sha256(_asset(name).encode()).digest()
        return f"'sha256-{base64.b64encode(hashed).decode()}'"

    return (
        f"default-src 'none'; script-src {digest('live.js')}; style-src {digest('style.css')}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    )


def render(facts: Facts, links: dict[str, str]) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", "sojourn status"),
        tag("link", rel="icon", href="data:,"),  # or the browser asks for /favicon.ico
        tag("style", Html(_asset("style.css"))),
    )
    header = tag(
        "header",
        tag("strong", "sojourn"),
        tag("span", id="pulse", role="status"),
        tag("nav", *(tag("a", name, href=address) for name, address in links.items())),
    )
    banners = [tag("p", text, class_="warning") for text in warnings(facts)]
    if facts["dry_run"]:
        banners.insert(0, tag("p", sentences.trial(facts), class_="trial"))
    main = tag(
        "main",
        tag("div", *banners, id="banners"),
        tag("h1", sentences.headline(facts)),
        tag("p", sentences.replayed(facts), id="replayed"),
        _results(facts),
        _tiles(facts),
        tag("p", sentences.limit(facts), id="limit"),
        _groups(facts, "routes", "route"),
        _groups(facts, "flows", "tenant"),
        _section("Replayed against first come, first served", *_gain(facts)),
        _section("Classes", tag("p", sentences.policy(facts)), *_classes(facts)),
        _section("Recent decisions", _decisions(facts)),
        data_waiting=str(facts["waiting"]),
    )
    body = tag("body", header, main, tag("script", Html(_asset("live.js"))))
    return f"<!doctype html>\n{tag('html', head, body, lang='en').source}\n"


def _section(title: str, *parts: Html) -> Html:
    return tag("section", tag("h2", title), *parts)


def _tile(name: str, title: str, value: str, *below: Html, kind: str = "") -> Html:
    return tag(
        "div", tag("h2", title), tag("output", value, id=name), *below, class_=f"tile {kind}"
    )


def _results(facts: Facts) -> Html:
    recent, tiles = facts["recent"], []
    for key, words in sentences.RESULTS.items():
        if recent["seconds"] and (key != "late" or facts["late"] is not None):
            value = percent(recent[key] / recent["requests"]) if recent["requests"] else "–"
            below = tag("small", f"{recent[key]:,} in {sentences.window(facts)}")
            kind = "worse" if recent[key] and key != "answered" else ""
            tiles.append(_tile(f"recent-{key}", words.capitalize(), value, below, kind=kind))
    return tag("div", *tiles, class_="tiles results")


def _tiles(facts: Facts) -> Html:
    running, slots, load = facts["running"], facts["slots"], facts["load"] or 0.0
    history = tag("svg", tag("path"), viewBox="0 0 119 20", preserveAspectRatio="none")
    served, others = sentences.outcomes(facts)
    if facts["late"] is not None:
        others += f"; {percent(facts['late'])} late, refusals included"
    overdue = tag("small", f", {facts['overdue']:,} put last" if facts["overdue"] else "")
    peak = tag("small", id="peak")
    stuck = tag("small", f"{facts['stuck']:,} stuck" if facts["stuck"] else "")
    in_use = _bar(running / max(slots, 1), "over" if facts["stuck"] else "")
    per_second = facts["recent"]["requests"] / max(facts["recent"]["seconds"], 1.0)
    rate = tag("small", f"{_number(per_second)} requests/s" if per_second else "")
    title = "Slots in use, not limited" if facts["trial"] else "Slots in use"
    tiles = [
        _tile("waiting", "Waiting", f"{facts['waiting']:,}", history, peak, overdue),
        _tile("running", title, f"{running:,} of {slots:,}", in_use, stuck),
        _tile("load", "Load", f"{load:,.0%}", _bar(load, "over" if load > 1 else ""), rate),
        _tile("served", "Served so far", f"{served:,}", tag("small", others)),
    ]
    wasted = facts["wasted"] or 0.0
    if wasted or facts["patience"] or any(cls["patience"] for cls in facts["classes"]):
        below = tag("small", sentences.patience(facts))
        tiles.append(_tile("wasted", "Work wasted so far", percent(wasted), below))
    return tag("div", *tiles, class_="tiles now")


def _groups(facts: Facts, kind: str, noun: str) -> Html:
    """An empty section keeps the place, so that a refresh changes nothing below it."""
    results = [key for key in sentences.RESULTS if key != "late" or facts["late"] is not None]
    now = {} if facts["from_log"] else _NOW

    def row(group: Facts) -> list[Content]:
        recent, state = group["recent"], sentences.state(group, facts["dry_run"])
        ended = recent["requests"]
        shares = {key: percent(recent[key] / ended) if recent[key] else "–" for key in results}
        return [
            tag("div", tag("bdi", route(group["name"])), tag("span", state, class_="worse")),
            *(_and_longest(group[jobs], group[longest]) for jobs, longest in now.values()),
            f"{group['share']:.0%}",
            f"{ended:,}",
            seconds(recent["mean_wait"]) if ended else "–",
            *(
                tag("span", share, class_="worse" if recent[key] and key != "answered" else "")
                for key, share in shares.items()
            ),
        ]

    if not facts[kind]:
        return tag("section")
    headings = [noun, *now, "slot time", "ended", "mean wait"]
    headings += map(sentences.RESULTS.__getitem__, results)
    text = f"Those that matter now, and how their requests ended in {sentences.window(facts)}."
    rows = table(headings, map(row, facts[kind]), kind)
    return _section(f"{noun.capitalize()}s", tag("p", text), rows)


def _and_longest(number: int, longest: float) -> Content:
    return tag("span", f"{number:,}", tag("small", f" · {seconds(longest)}")) if number else "0"


def _grid(cards: list[Html]) -> Html:
    """In rows of three where rows of four would leave a card or two alone."""
    return tag("div", *cards, class_="tiles" if len(cards) <= 4 else "tiles many")


def _bar(share: float, kind: str = "") -> Html:
    """Drawn in SVG, since the content policy allows no style attribute."""
    fill = tag("rect", width=f"{min(share, 1.0):.1%}", height="100%")
    return tag("svg", fill, class_=f"bar {kind}", aria_hidden="true")


def _gain(facts: Facts) -> list[Html]:
    replay = facts["replay"]
    if replay is None:
        return [tag("p", sentences.why_no_replay(facts))]
    ours, theirs = replay["current"], replay["fcfs"]
    cards = [
        _versus(title, ours[field], theirs[field], percent, more_is_better=field == "answered")
        for field, title in _SHARES.items()
        if ours[field] is not None and theirs[field] is not None
    ]
    for field, title in _TIMES.items():
        times = (ours[field] or 0.0, theirs[field] or 0.0)
        cards.append(_versus(title, *times, in_one_unit(times)))
    text = (
        f"Recent requests, replayed {sentences.ago(replay['age'])} under the plan in force and "
        f"under FCFS. Latency is wait plus service. {sentences.price(facts)}"
    )
    return [tag("p", text), _grid(cards)]


def _versus(
    title: str,
    ours: float,
    theirs: float,
    write: Callable[[float], str],
    more_is_better: bool = False,
) -> Html:
    longest = max(ours, theirs) or 1.0
    words, kind = sentences.difference(theirs, ours, more_is_better)
    rows = (
        tag("div", tag("span", name), _bar(value / longest, name), tag("span", write(value)))
        for name, value in (("plan", ours), ("FCFS", theirs))
    )
    return tag("div", tag("h3", title, tag("span", words, class_=kind)), *rows, class_="versus")


def _classes(facts: Facts) -> list[Html]:
    classes, text = facts["classes"], sentences.classes(facts)
    if len(classes) > MAX_CLASSES:
        busiest = sorted(classes, key=lambda cls: -(cls["rate"] or 0.0))[:MAX_CLASSES]
        text += f" These are the busiest {MAX_CLASSES} of {len(classes):,}; the JSON has them all."
        names = {cls["name"] for cls in busiest}
        classes = [cls for cls in classes if cls["name"] in names]

    def column(key: str, write: Callable[[float], str] | None = None) -> list[Content]:
        """Empty if no class has a value."""
        values = [cls[key] if cls["mean"] or key not in _MEASURED else None for cls in classes]
        known = [value for value in values if value is not None]
        write = write or in_one_unit(known)
        return ["–" if value is None else write(value) for value in values] if known else []

    cut = in_one_unit(cls["predicted_up_to"] or 0.0 for cls in classes)
    columns: dict[str, list[Content]] = {
        "class": [tag("bdi", cls["name"]) for cls in classes],
        "predicted work": [sentences.size_range(cls, cut) for cls in classes],
        "slope": [_slope(cls) for cls in classes] if column("slope", _number) else [],
        "offset": column("offset"),
        "requests/s": column("rate", _number),
        **{heading: column(key) for key, heading in _MEASURED.items()},
        "target wait": column("target_wait"),
        "late so far": column("late", percent),
        "patience": column("patience"),
    }
    shown = {heading: cells for heading, cells in columns.items() if cells}
    return [tag("p", text), table(list(shown), zip(*shown.values(), strict=True), "classes")]


def _slope(cls: Facts) -> str:
    return ("× " if cls["predicted_above"] is None else "") + _number(cls["slope"])


def _decisions(facts: Facts) -> Html:
    if not facts["decisions"]:
        return tag("p", "None yet." if facts["policy"] == "auto" else "None: the plan is fixed.")
    items = []
    for decision in facts["decisions"]:
        rounds = f" ({count(decision['rounds'], 'round')})" if decision["rounds"] > 1 else ""
        what = tag("strong", sentences.ACTIONS[decision["action"]], rounds)
        said = tag("div", what, tag("p", sentences.sentence(decision["reason"])))
        when = tag("span", sentences.ago(decision["age"]))
        items.append(tag("li", when, said, class_=decision["action"]))
    return tag("ol", *items)


def _number(value: float | None) -> str:
    return "–" if value is None else f"{float(f'{value:.3g}'):,.10g}"
