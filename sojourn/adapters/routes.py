"""An app's route templates, read from Starlette, FastAPI, Flask, Quart or Django.

A middleware sees a request before the framework has routed it. Asking the router would run the
app's own converters, which may query a database, so the templates are copied and matched here.
"""

import logging
import re
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from sojourn.estimators.features import KEY_LENGTH

__all__ = ["Routes"]

# Templates are held as Starlette writes them: "/users/{id:int}/files/{name:path}".
_PARAMETER = re.compile(r"\{(\w+)(?::(\w+))?\}")
_ANGLED = re.compile(r"<(?:(\w+)(?:\(.*?\))?:)?(\w+)>")
_REST = "/{rest:path}"
_WRAPPERS = 32  # middleware to look through, in case an object answers to any name


class Routes:
    """The routes of `app`, or of the app inside it. For an unknown framework there are none."""

    def __init__(self, app: object) -> None:
        try:
            self._all = dict.fromkeys(_templates(app))
        except Exception:  # requests are then told apart by their paths alone
            logging.getLogger("sojourn").debug("could not read the app's routes", exc_info=True)
            self._all = {}
        # By depth, then in the app's order. One that takes the rest of a path names no id.
        self._by_depth: dict[int, list[tuple[re.Pattern[str], str]]] = {}
        for template in self._all:
            if _PARAMETER.search(template) and ":path}" not in template:
                entry = _pattern(template), _PARAMETER.sub(r"{\1}", template)
                self._by_depth.setdefault(template.count("/"), []).append(entry)

    def template(self, path: str) -> str | None:
        """Such as "/users/{id}". None for a path that has no parameters, or no route."""
        if self._by_depth and path not in self._all and len(path) <= KEY_LENGTH:
            for pattern, template in self._by_depth.get(path.count("/"), ()):
                if pattern.fullmatch(path):
                    return template
        return None

    def name(self, path: str) -> str | None:
        """Its template, or itself if the app has a route for just that path."""
        return path if path in self._all else self.template(path)

    def page_at(self, path: str) -> str | None:
        """The path to ask the app for, if it has a route or a mounted app just for `path`."""
        if path in self._all:
            return path
        return path + "/" if path + "/" in self._all or path + _REST in self._all else None


def _pattern(template: str) -> re.Pattern[str]:
    segments = []
    for segment in template.split("/"):
        first, last = segment.find("{"), segment.rfind("}")
        if first < 0:
            segments.append(re.escape(segment))
        else:  # one wildcard a segment, however many parameters, so that matching is linear
            whole_number = segment.count("{") == 1 and ":int}" in segment
            middle = r"\d+" if whole_number else "[^/]+"
            segments.append(re.escape(segment[:first]) + middle + re.escape(segment[last + 1 :]))
    return re.compile("/".join(segments))


def _templates(app: Any) -> Iterator[str]:
    django = sys.modules.get("django.core.handlers.base")
    for _ in range(_WRAPPERS):
        app = getattr(app, "__self__", app)  # Flask is wrapped as `app.wsgi_app`
        if hasattr(app, "url_map"):
            rules = (_braced(rule.rule) for rule in app.url_map.iter_rules())
            yield from sorted(rules, key=_vagueness)
            return
        if hasattr(app, "routes"):
            yield from _starlette(app.routes)
            return
        if django is not None and isinstance(app, django.BaseHandler):
            yield from _django(sys.modules["django.urls"].get_resolver().url_patterns, "/")
            return
        yield from (prefix + _REST for prefix in getattr(app, "mounts", ()))  # Werkzeug's
        app = getattr(app, "app", None) or getattr(app, "application", None)


def _starlette(routes: Iterable[Any], prefix: str = "") -> Iterator[str]:
    # Newer releases of FastAPI keep an included router whole, and list its routes this way.
    flatten = getattr(sys.modules.get("fastapi.routing"), "iter_route_contexts", iter)
    for route in flatten(routes):
        if (path := getattr(route, "path", None)) is None:
            continue
        if (inner := getattr(route, "routes", None)) is None:
            yield prefix + path
        else:
            yield from _starlette(inner, prefix + path)
            yield prefix + path + _REST


def _django(patterns: Iterable[Any], prefix: str) -> Iterator[str]:
    for each in patterns:
        text = str(each.pattern)
        if type(each.pattern).__name__ == "RegexPattern":
            text = re.sub(r"\(\?P<(\w+)>\[\^/\.?\]\+\)", r"<\1>", text.strip("^$"))
            text = re.sub(r"\(\?P<(\w+)>(?:\\d|\[0-9\])\+\)", r"<int:\1>", text)
            if re.search(r"[\\()\[*+?|]", text):
                continue
        if hasattr(each, "url_patterns"):
            yield from _django(each.url_patterns, prefix + _braced(text))
        else:
            yield prefix + _braced(text)


def _braced(rule: str) -> str:
    return _ANGLED.sub(lambda found: f"{{{found[2]}:{found[1] or 'str'}}}", rule)


def _vagueness(template: str) -> list[int]:
    """Werkzeug prefers a fixed segment to a number, and a number to any text."""
    return [("{" in segment) * 2 - (":int}" in segment) for segment in template.split("/")]
