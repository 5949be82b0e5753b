"""A request as HAProxy describes it to the map."""

from math import isfinite
from typing import NamedTuple, Self

# Only so much of each part is read, which bounds the time that matching can take.
_METHOD, _PATH, _QUERY = 16, 192, 64

SUBJECT = (
    f"%[method,bytes(0,{_METHOD})],%[req.hdr_val(content-length)],"
    f"%[path,bytes(0,{_PATH})]?%[query,bytes(0,{_QUERY})]"
)
"""The HAProxy format that gives `Request.subject`."""


class Request(NamedTuple):
    """Each character stands for one byte, as HAProxy matches bytes."""

    method: str
    length: str
    """The digits of its Content-Length, if it has one."""
    path: str
    query: str

    @classmethod
    def parse(cls, subject: str) -> Self:
        """Raises ValueError if `subject` is not one."""
        method, length, target = subject.split(",", 2)
        if length and not (length.isdecimal() and len(length) < 20):
            raise ValueError(f"{length!r} is not a length")
        path, _, query = target.partition("?")
        return cls(method, length, path, query)

    @classmethod
    def of(cls, key: str, hint: float) -> Self:
        """From a trace's key, such as "GET /a?b=1" or "/a", and its Content-Length or NaN."""
        text = key.encode(errors="replace").decode("latin-1")
        method, _, target = ("", "", text) if text[:1] == "/" else text.partition(" ")
        if not target:
            method, target = "", method
        path, _, query = target.partition("?")
        length = str(int(hint)) if isfinite(hint) else ""
        return cls(method[:_METHOD], length, path[:_PATH], query[:_QUERY])

    @property
    def subject(self) -> str:
        """What the map's rules are matched against, such as "POST,512,/a/b?c=1"."""
        return f"{self.method},{self.length},{self.path}?{self.query}"

    @property
    def key(self) -> str:
        return f"{self.method} {self.path}{'?' if self.query else ''}{self.query}"

    @property
    def hint(self) -> float | None:
        return float(self.length) if self.length else None
