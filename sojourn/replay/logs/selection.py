"""Tells the requests from the other things that a file times: inner spans and outgoing calls."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sojourn.replay.logs.fields import Record
from sojourn.replay.logs.names import named_like

# OTLP numbers the kinds of span.
_SERVED = re.compile(r"(?:span_?kind[_.])?(?:server|consumer)|2|5", re.IGNORECASE).fullmatch
_NONE = re.compile("0*").fullmatch
_SERVICES = (
    "Every span that serves a request was taken for one, and all share the slots. "
    "If they are of several services, export one service's spans."
)


@dataclass(frozen=True)
class Selection:
    kind: str = ""
    """The field that says whether a span serves a request, if one does."""
    parent: str = ""
    """The field that a span has if it is part of another, where only whole traces count."""
    assumptions: tuple[str, ...] = ()

    def keeps(self, record: Record) -> bool:
        served = not self.kind or _SERVED(record.get(self.kind, ""))
        return bool(served and (not self.parent or _NONE(record.get(self.parent, ""))))


def select(sample: Sequence[Record]) -> Selection:
    """The spans that serve a request or, where they lie inside one another, the outermost."""
    names = dict.fromkeys(name for record in sample for name in record)
    span = next(iter(named_like("span", names)), "")
    kind = ""
    for name in named_like("kind", names):
        served = {record[name] for record in sample if _SERVED(record.get(name, ""))}
        if any(span or not text.isdigit() for text in served):
            kind = name
            break
    ids = {record.get(span) for record in sample}
    kept = list(filter(Selection(kind).keeps, sample))
    parent = next(iter(named_like("parent", names)), "")
    parents = [record[parent] for record in kept if not _NONE(record.get(parent, ""))]
    inner = sum(map(ids.__contains__, parents))
    if len(parents) < min(2 * inner, len(kept)):
        return Selection(kind, parent)
    return Selection(kind, assumptions=(_SERVICES,) if inner and kind else ())
