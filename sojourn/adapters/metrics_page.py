"""Adds our metrics to the page that an app has of its own at `metrics_path`, in its format."""

import gzip
import logging
import re
import zlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sojourn.adapters.prometheus import Page
    from sojourn.status import Content

__all__ = ["acceptable", "joined"]

log = logging.getLogger("sojourn")

_OPENMETRICS = "application/openmetrics-text"
_UNKNOWN = re.compile(r"protobuf|version=\"?[2-9]")
_OF_THE_BODY = ("content-length", "content-encoding", "transfer-encoding", "etag")


def acceptable(accept: str | None) -> str:
    """The Accept header for the app: the scraper's, less the formats that we cannot add to."""
    kinds = [kind for kind in (accept or "").split(",") if kind and not _UNKNOWN.search(kind)]
    return ",".join(kinds) or "text/plain"


def joined(ours: "Page", theirs: "Content", one_of_several: bool) -> "Content":
    """The app's page, with our metrics after its own."""
    from prometheus_client.parser import text_string_to_metric_families

    headers, body = theirs
    said = {name.lower(): value.lower() for name, value in headers}
    kind = said.get("content-type", "")
    if _UNKNOWN.search(kind):
        log.warning("metrics_path cannot add to the app's page in %s; choose another path", kind)
        return theirs
    is_open = kind.startswith(_OPENMETRICS)
    try:
        if said.get("content-encoding") == "gzip":
            body = gzip.decompress(body)
        if not is_open:
            list(text_string_to_metric_families(body.decode()))
    except (ValueError, IndexError, OSError, EOFError, zlib.error):
        log.warning(
            "metrics_path hides the app's page, which is not Prometheus text; choose another path"
        )
        return ours.render(one_of_several)
    our_headers, our_body = ours.render(one_of_several, openmetrics=is_open)
    if not re.search(rb"^sojourn_slots[ {]", body, re.MULTILINE):  # or the app has registered us
        body = (body.rstrip().removesuffix(b"# EOF").rstrip() + b"\n" + our_body).lstrip()
    kept = [pair for pair in headers if pair[0].lower() not in _OF_THE_BODY]
    if not is_open and "version=" not in kind:  # such as Flask's text/html, which is no format
        kept = [pair for pair in kept if pair[0].lower() != "content-type"] + our_headers[:1]
    return [*kept, ("content-length", str(len(body)))], body
