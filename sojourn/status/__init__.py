"""The status page, and the same facts as JSON."""

import json

from sojourn.engine import Stats
from sojourn.status.facts import Facts, gather
from sojourn.status.page import content_policy, render
from sojourn.status.warnings import warnings

__all__ = ["Content", "as_json", "as_page", "status_response"]

Content = tuple[list[tuple[str, str]], bytes]
"""Headers and a body."""


def status_response(path: str, stats: Stats, now: float) -> Content | None:
    """What the admin port has at `path`, or None if it is not a status page.

    `now` is on the dispatcher's clock.
    """
    path = path.partition("?")[0]
    if path == "/":
        return as_page(gather(stats, now), {"JSON": "status.json", "Metrics": "metrics"})
    return as_json(gather(stats, now)) if path == "/status.json" else None


def as_page(facts: Facts, links: dict[str, str]) -> Content:
    return _content("text/html; charset=utf-8", render(facts, links))


def as_json(facts: Facts) -> Content:
    text = json.dumps({**facts, "warnings": list(warnings(facts))}, allow_nan=False)
    return _content("application/json", text + "\n")


def _content(kind: str, text: str) -> Content:
    body = text.encode(errors="replace")
    headers = [
        ("content-type", kind),
        ("content-length", str(len(body))),
        ("cache-control", "no-store"),
        ("content-security-policy", content_policy()),
        ("x-content-type-options", "nosniff"),
    ]
    return headers, body
