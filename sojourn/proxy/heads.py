"""Rewrites heads for the next hop, by RFC 9110 section 7 and RFC 9112. No I/O.

The heads have passed the checks in `framing`, and come without their blank line. Lines that are not
the proxy's business go on as they came, in their order.
"""

import posixpath
import re
from contextlib import suppress
from urllib.parse import unquote

from sojourn.adapters.body import BodyReader
from sojourn.adapters.callers import CREDENTIALS, FLOW_LENGTH, STARTS, Callers, identifies
from sojourn.adapters.http import size_hint
from sojourn.config import Config
from sojourn.config.proxy import origin_of
from sojourn.errors import InputError
from sojourn.proxy.answers import Fault
from sojourn.proxy.framing import Body, Chunked, Malformed, Sized
from sojourn.proxy.masking import Mask
from sojourn.text.durations import parse_duration

__all__ = ["Request", "Response", "Rules", "readdressed"]

Fields = dict[bytes, bytes]

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection te trailer transfer-encoding upgrade".split()
)
_FORWARDED = frozenset(b"forwarded x-forwarded-host x-forwarded-port x-forwarded-proto".split())
_PLAIN_OPTIONS = (b"keep-alive", b"close")
_ABSOLUTE = re.compile(rb"https?://([^/?#@]+)([/?].*)?", re.IGNORECASE)
_HOST_BYTES = bytes(c for c in range(33, 127) if c not in b'"#/<>?@\\^`{|}')
_VIA = {True: b"Via: 1.1 sojourn\r\n\r\n", False: b"Via: 1.0 sojourn\r\n\r\n"}
_SAFE = (b"GET", b"HEAD", b"OPTIONS", b"TRACE")
# A response's status, and whether it is HTTP/1.1, by its first 12 bytes.
_STARTS = {
    b"HTTP/1.%d %d" % (minor, status): (status, minor == 1)
    for minor in (0, 1)
    for status in range(100, 1000)
}
_WITHIN_LENGTH = 32
_SHORTEST_WITHIN, _LONGEST_WITHIN = 0.001, 86_400.0
# With the forms that Windows and Java servers also take for it.
_PARENT = re.compile(r"[/\\]\.\.(?:[/\\;#]|$)")


class _Sieve:
    """Picks out the headers that are the proxy's business."""

    def __init__(self, wanted: dict[bytes, bool]) -> None:
        """`wanted` says of each name whether its lines go on to the next hop."""
        self._wanted = wanted
        # Most lines are let through on their first byte alone.
        initials = bytes(name[0] for name in wanted)
        self._initials = frozenset(initials + initials.upper() + bytes(range(33)))

    def sift(self, head: bytes) -> tuple[list[bytes], Fields]:
        """The lines that go on, and the wanted values."""
        wanted, initials = self._wanted, self._initials
        lines = head.split(b"\r\n")
        kept = [lines.pop(0)]
        fields: Fields = {}
        for line in lines:
            if line[0] in initials:
                name, _, value = line.partition(b":")
                name = name.lower()
                if name in wanted:
                    value = value.strip()
                    fields[name] = b"%b, %b" % (fields[name], value) if name in fields else value
                    if not wanted[name]:
                        continue
                elif line[0] <= 32:
                    raise Malformed("a header is folded over two lines")
            kept.append(line)
        return kept, fields


_OF_RESPONSES = _Sieve({b"content-length": True, **dict.fromkeys(_HOP_BY_HOP, False)})


def _options(connection: bytes, lines: list[bytes]) -> list[bytes]:
    """The options of a Connection header. The lines that it names are taken out of `lines`."""
    connection = connection.lower()
    if connection in _PLAIN_OPTIONS:
        return [connection]
    options = [option.strip() for option in connection.split(b",")]
    # Without these two, the next hop would read a different message from this one.
    named = set(options) - {b"content-length", b"host"}
    lines[1:] = [line for line in lines[1:] if line.partition(b":")[0].lower() not in named]
    return options


class Rules:
    """What a config says of requests, in the form that is quickest to apply."""

    def __init__(self, config: Config) -> None:
        proxy = config.proxy
        self.max_header_bytes = proxy.max_header_bytes
        self.trusting = proxy.trust_forwarded
        self.default_host = origin_of(proxy.upstream[0].url).authority.encode()
        self.prefixed = any(upstream.path_prefix for upstream in proxy.upstream)
        self.reader = BodyReader(config.body)
        self.mask = Mask(proxy)
        self.classes = {name.encode(): index for index, name in enumerate(config.classes, 1)}
        self.flow_by_address = proxy.flow == "address"
        named = (proxy.class_header, proxy.size_header, proxy.within_header, proxy.flow)
        labels = [(name or "").encode() for name in named]
        self.cls, self.size, self.within, self.flow = labels
        self.weighted = config.flows.weights
        self.callers = callers = Callers(str.encode)
        callers.identify, callers.trusting = not proxy.flow and identifies(config), self.trusting
        if callers.identify:
            labels += map(str.encode, CREDENTIALS)
        if self.trusting:
            labels += map(str.encode, STARTS)
        self.labels = any(labels)
        wanted = {
            **dict.fromkeys(filter(None, labels), True),
            **dict.fromkeys((b"content-type", b"content-encoding"), True),
            **dict.fromkeys((b"content-length", b"expect", b"max-forwards"), True),
            **dict.fromkeys(_FORWARDED, self.trusting),
            **dict.fromkeys((*_HOP_BY_HOP, b"host", b"x-forwarded-for"), False),
        }
        self.sieve = _Sieve(wanted)


class Request:
    """A client's request. Making one raises Malformed or Fault."""

    __slots__ = (
        *("method", "head", "modern", "keep_alive", "repeatable", "websocket", "last_hop"),
        *("body", "reader", "chunked", "expects", "key", "size", "within", "cls", "flow"),
        "head_start",
    )

    def __init__(self, head: bytes, peer: bytes, rules: Rules) -> None:
        self.body: Body | None = None
        """While some of it is still to come."""
        self.reader: BodyReader | None = None
        """Set if the body is one to learn from."""
        self.size: float | None = None
        self.within: float | None = None
        self.cls = 0
        self.flow: str | None = None
        self.head_start = 0.0
        self.chunked = self.websocket = False
        self.expects = False
        """The client waits for "100 Continue" before it sends the body."""
        self.last_hop = False
        """Max-Forwards has run out."""

        lines, fields = rules.sieve.sift(head)
        try:
            method, target, version = lines[0].split()
        except ValueError:
            raise Malformed("the request line has no HTTP version") from None
        modern = version == b"HTTP/1.1"
        if not modern and version != b"HTTP/1.0":
            raise Fault("version")
        self.method, self.modern, self.keep_alive = method, modern, modern
        self.repeatable = method in _SAFE

        host = fields.pop(b"host", None if modern else rules.default_host)
        if target[0] != 47:  # "/"
            target, host = _origin_form(method, target, host)
        if host is None or host.translate(None, _HOST_BYTES):
            raise Malformed("a request needs exactly one valid Host header")
        if fields:
            self._read(fields, lines, rules)
        asked = method + b" " + target
        key = asked.decode("latin-1")
        if ".." in key or "%2" in key:
            key = _resolved(key, rules)
        # What is learned holds paths and the names in queries, and may be stored.
        self.key = rules.mask.key(key) if ";" in key or ("?" in key and "=" not in key) else key

        lines[0] = asked + b" HTTP/1.1\r\nHost: " + host
        if not rules.trusting or b"x-forwarded-proto" not in fields:
            lines.append(b"X-Forwarded-Proto: http")
        if not rules.trusting or b"x-forwarded-host" not in fields:
            lines.append(b"X-Forwarded-Host: " + host)
        chain = fields[b"x-forwarded-for"] + b", " + peer if b"x-forwarded-for" in fields else peer
        lines += b"X-Forwarded-For: " + chain, _VIA[modern]
        self.head = b"\r\n".join(lines)
        if rules.labels:
            fields[b"host"] = host
            self._label(fields, peer, rules)

    def _read(self, fields: Fields, lines: list[bytes], rules: Rules) -> None:
        options = _options(fields[b"connection"], lines) if b"connection" in fields else []
        if options:
            self.keep_alive = b"close" not in options and (self.modern or b"keep-alive" in options)
        if b"transfer-encoding" in fields:
            codings = fields[b"transfer-encoding"].lower()
            if not self.modern or b"content-length" in fields or not codings.endswith(b"chunked"):
                raise Malformed("the length of the body is ambiguous")
            if codings != b"chunked":
                raise Fault("unsupported", "the only transfer coding is chunked")
            self.body, self.chunked = Chunked(), True
            lines.append(b"Transfer-Encoding: chunked")
        elif b"content-length" in fields:
            length = _length(fields[b"content-length"])
            self.body = Sized(length) if length else None
            self.size = None if self.method == b"GET" else float(length)

        if self.body is not None:
            self.repeatable = False
            self.expects = self.modern and fields.get(b"expect", b"").lower() == b"100-continue"
            kind, coding = fields.get(b"content-type"), fields.get(b"content-encoding")
            if not self.expects and rules.reader.wants(
                self.method.decode(), self.size, kind, coding
            ):
                self.reader = rules.reader
        elif b"upgrade" in options and fields.get(b"upgrade", b"").lower() == b"websocket":
            self.websocket = self.modern and self.method == b"GET"
            if self.websocket:
                lines.append(b"Connection: Upgrade\r\nUpgrade: websocket")
        if self.method in (b"OPTIONS", b"TRACE"):
            self._count_hop(size_hint(fields.get(b"max-forwards")), lines)

    def _count_hop(self, hops: float | None, lines: list[bytes]) -> None:
        if hops is not None:
            self.last_hop = not hops
            lines[:] = [line for line in lines if not line.lower().startswith(b"max-forwards:")]
            lines.append(b"Max-Forwards: %d" % (hops - 1))

    def _label(self, fields: Fields, peer: bytes, rules: Rules) -> None:
        if rules.cls in fields:
            self.cls = rules.classes.get(fields[rules.cls], 0)
        if rules.within in fields:
            self.within = _within(fields[rules.within], rules.within)
        if rules.size in fields:
            whole, _, fraction = fields[rules.size].partition(b".")
            if size_hint(whole + fraction) is not None:
                self.size = float(fields[rules.size])
        callers = rules.callers
        if callers.identify:
            self.flow = callers.tenant(fields, peer.decode())
        elif rules.flow and not rules.flow_by_address and (stated := fields.get(rules.flow)):
            self.flow = rules.mask.flow(stated, rules.weighted)[:FLOW_LENGTH]
        elif rules.flow:
            self.flow = callers.address(fields, peer.decode())
        if callers.trusting:
            self.head_start = callers.head_start(fields)


def readdressed(head: bytes, host: bytes, prefix: bytes) -> bytes:
    """The head of a `Request`, for an upstream that has its own Host or a path prefix."""
    line, host_line, rest = head.split(b"\r\n", 2)
    line = line.replace(b" /", b" %b/" % prefix, 1)
    return b"\r\n".join((line, b"Host: " + host if host else host_line, rest))


def _within(value: bytes, name: bytes) -> float | None:
    """Anything but a time above zero is ignored."""
    if name.endswith(b"-ms") and value[-1:].isdigit():  # as in Envoy's header for its timeout
        value += b"ms"
    with suppress(InputError):
        if len(value) <= _WITHIN_LENGTH and (seconds := parse_duration(value.decode("latin-1"))):
            return min(max(seconds, _SHORTEST_WITHIN), _LONGEST_WITHIN)
    return None


def _origin_form(method: bytes, target: bytes, host: bytes | None) -> tuple[bytes, bytes | None]:
    if method == b"CONNECT":
        raise Fault("unsupported", "this is not a forward proxy")
    if target == b"*" and method == b"OPTIONS":
        return target, host
    match = _ABSOLUTE.fullmatch(target)
    if match is None:
        raise Malformed("the target is not a path or an http URL")
    return b"/" + (match[2] or b"").removeprefix(b"/"), match[1]


def _resolved(key: str, rules: Rules) -> str:
    """Without "..", so that /health/../report is not taken for a health check."""
    method, _, target = key.partition(" ")
    path, mark, query = target.partition("?")
    path = unquote(path)
    if rules.prefixed and _PARENT.search(path):
        raise Malformed("a path with .. could leave the upstream's prefix")
    return f"{method} {posixpath.normpath(path)}{mark}{query}" if "/../" in f"{path}/" else key


def _length(value: bytes) -> int:
    if not value.isdigit() or len(value) > 18:
        raise Malformed("Content-Length is not one number")
    return int(value)


class Response:
    """An upstream's response. Making one raises Malformed."""

    __slots__ = ("chunked", "head", "keep_alive", "length", "status", "upgrade")

    def __init__(self, head: bytes) -> None:
        self.length: int | None = None
        self.chunked = False
        self.upgrade = b""
        lines, fields = _OF_RESPONSES.sift(head)
        try:
            self.status, self.keep_alive = _STARTS[head[:12]]
        except KeyError:
            raise Malformed("it is not HTTP/1.x with a status of 100 or more") from None
        if not self.keep_alive:
            lines[0] = b"HTTP/1.1" + lines[0][8:]
        if (connection := fields.get(b"connection")) == b"keep-alive":
            self.keep_alive = True
        elif connection is not None:
            options = _options(connection, lines)
            self.keep_alive = b"close" not in options and (
                self.keep_alive or b"keep-alive" in options
            )
            if b"upgrade" in fields:
                self.upgrade = fields[b"upgrade"]
        if b"transfer-encoding" in fields:
            if fields[b"transfer-encoding"].lower() != b"chunked" or b"content-length" in fields:
                raise Malformed("the length of the body is ambiguous")
            self.chunked = True
        elif b"content-length" in fields:
            self.length = _length(fields[b"content-length"])
        self.head = b"\r\n".join(lines)
        """With no line ending after its last header."""
