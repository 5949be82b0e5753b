"""Finds where heads and bodies end. No I/O.

llhttp, through httptools, judges all syntax but a response's chunks. It is given one head or one
body at a time, because httptools cannot pause between messages, skips the body of a request that
offers an upgrade, and cannot be told that a response answers HEAD. That also spares a Python call
for each header.
"""

import re
from contextlib import suppress
from typing import Any, Literal

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser, HttpResponseParser

__all__ = [
    "BUFFER",
    "Body",
    "Chunked",
    "ChunkedResponse",
    "Malformed",
    "RequestHeads",
    "ResponseHeads",
    "Sized",
    "UntilClose",
    "as_chunk",
]

BUFFER = 256 * 1024
"""Bytes of a body that are held for a peer, beyond which their source is no longer read."""
_NO_CALLBACKS: Any = None
# Not a misspelt HEAD or CONNECT, which a lenient upstream would frame differently.
_METHOD = re.compile(rb"(?!(?i:head|connect) )[\w!#$%&'*+.^`|~-]{1,32}(?= |\Z)")

_FOLD = re.compile(rb"\r\n[ \t]+")
_BEFORE_COLON = re.compile(rb"(?<=\r\n)([^\s:]++)[ \t]+:")
_LENGTHS = re.compile(rb"\r\ncontent-length:([^\r]*)", re.IGNORECASE)
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;[^\r\n]*)?\r")


class Malformed(Exception):
    """The bytes are not HTTP/1.x."""


class _Heads:
    """Checks the heads of one connection."""

    __slots__ = ("_checked", "_parser")
    _kind: type[HttpRequestParser] | type[HttpResponseParser]

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Expect a head next. Needed after one that has a body, unless that goes to `skip`."""
        self._parser = self._kind(_NO_CALLBACKS)
        self._checked = 0

    def skip(self, body: bytes) -> None:
        """Pass over the whole body of the last head, which is quicker than `reset`."""
        self._parser.feed_data(body)

    def read(self, data: bytes) -> tuple[bytes, bytes, bytes]:
        """`data` cut at the blank line that ends its head, as by `bytes.partition`.

        While there is none, call again with more added to `data`. Raises Malformed.
        """
        checked = self._checked
        if checked and data.find(b"\r\n\r\n", max(checked - 3, 0)) < 0:
            parts = data, b"", b""  # without searching all of it again
        else:
            parts = data.partition(b"\r\n\r\n")
        head, end, rest = parts
        if rest:
            data = head + end
        self._checked = 0 if end else len(data)
        try:
            self._parser.feed_data(data[checked:] if checked else data)
        except HttpParserUpgrade:
            self._upgraded(end)
        except HttpParserError:
            self._check_afresh(data, end)
        return parts

    def _check_afresh(self, head: bytes, end: bytes) -> None:
        """llhttp refuses whatever follows a head that it took for a connection's last."""
        self._parser = self._kind(_NO_CALLBACKS)
        try:
            self._parser.feed_data(head)
        except HttpParserUpgrade:
            self._upgraded(end)
        except HttpParserError as error:
            raise Malformed(str(error)) from None

    def _upgraded(self, end: bytes) -> None:
        self._parser = self._kind(_NO_CALLBACKS)
        if not end:
            raise Malformed("a line does not end with CRLF") from None


class ResponseHeads(_Heads):
    __slots__ = ()
    _kind = HttpResponseParser

    def read_mended(self, data: bytes) -> tuple[bytes, bytes, bytes]:
        """`read`, for a head that was refused, with the repairs of RFC 9112 5.1, 5.2 and 6.3."""
        self.reset()
        head, end, rest = data.partition(b"\r\n\r\n")
        if not head.startswith(b"HTTP/1.") or head.count(b"\n") > head.count(b"\r\n"):
            raise Malformed("it is not HTTP/1.x, or a line does not end with CRLF")
        if not end:
            return data, b"", b""
        head = _BEFORE_COLON.sub(rb"\1:", _FOLD.sub(b" ", head))
        lengths = {each.strip() for each in b",".join(_LENGTHS.findall(head)).split(b",")}
        if len(lengths) == 1 and (length := lengths.pop()):
            head = _LENGTHS.sub(b"", head) + b"\r\nContent-Length: " + length
        return self.read(head + end + rest)


class RequestHeads(_Heads):
    __slots__ = ()
    _kind = HttpRequestParser

    def _check_afresh(self, head: bytes, end: bytes) -> None:
        """llhttp knows only a list of methods, so it is shown GET in place of any other."""
        method = _METHOD.match(head)
        if method is not None and method.end() == len(head):  # the rest of it is still to come
            self.reset()
        else:
            super()._check_afresh(b"GET" + head[method.end() :] if method else head, end)


class Body:
    """Takes a body off a connection."""

    done = False

    def take(self, data: bytes) -> tuple[bytes, bytes]:
        """The content that is in `data`, and whatever follows the body's end."""
        raise NotImplementedError


class UntilClose(Body):
    def take(self, data: bytes) -> tuple[bytes, bytes]:
        return data, b""


class Sized(Body):
    def __init__(self, length: int) -> None:
        self._left = length

    def take(self, data: bytes) -> tuple[bytes, bytes]:
        content = data[: self._left]
        self._left -= len(content)
        self.done = not self._left
        return content, data[len(content) :]


class _Decoded:
    def __init__(self) -> None:
        self.parts: list[bytes] = []
        self.on_body = self.parts.append
        self.complete = False

    def on_message_complete(self) -> None:
        self.complete = True


class Chunked(Body):
    """Drops chunk extensions and trailers, so the next hop sees only framing made here."""

    def __init__(self) -> None:
        self._decoded: Any = _Decoded()
        self._parser = HttpRequestParser(self._decoded)
        self._parser.feed_data(b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")
        self._tail = b""

    def take(self, data: bytes) -> tuple[bytes, bytes]:
        # The body can only end at an empty line. Stopping at each keeps the parser off the next
        # message. One may have begun in the last read.
        decoded, seen = self._decoded, self._tail + data
        at = len(self._tail)
        self._tail = seen[-3:]
        while at < len(seen) and not decoded.complete:
            blank = seen.find(b"\r\n\r\n", max(at - 3, 0))
            end = len(seen) if blank < 0 else blank + 4
            try:
                with suppress(HttpParserUpgrade):  # named in a trailer, where it means nothing
                    self._parser.feed_data(seen[at:end])
            except HttpParserError as error:
                raise Malformed(str(error)) from None
            at = end
        self.done = decoded.complete
        content = b"".join(decoded.parts)
        decoded.parts.clear()
        return content, seen[at:]


class ChunkedResponse(Body):
    """The same for a response. llhttp refuses white space that RFC 9112 allows in extensions."""

    def __init__(self) -> None:
        self._next: Literal["size", "end of chunk", "trailer"] = "size"
        self._left = 0
        self._line = b""

    def take(self, data: bytes) -> tuple[bytes, bytes]:
        data, parts, at = self._line + data, [], 0
        while not self.done:
            parts.append(part := data[at : at + self._left])
            at, self._left = at + len(part), self._left - len(part)
            if (end := data.find(b"\n", at)) < 0:
                self._line = data[at:]
                if len(self._line) > BUFFER:
                    raise Malformed("a chunk's size or a trailer is too long")
                return b"".join(parts), b""
            line, at = data[at:end], end + 1
            if self._next == "size" and (size := _CHUNK_SIZE.fullmatch(line)):
                self._left = int(size[1], 16)
                self._next = "end of chunk" if self._left else "trailer"
            elif self._next == "end of chunk" and line == b"\r":
                self._next = "size"
            elif self._next == "trailer" and line.endswith(b"\r"):
                self.done = line == b"\r"
            else:
                raise Malformed("a chunk is not framed as its size says")
        return b"".join(parts), data[at:]


def as_chunk(content: bytes, last: bool) -> bytes:
    chunk = b"%x\r\n%b\r\n" % (len(content), content) if content else b""
    return chunk + b"0\r\n\r\n" if last else chunk
