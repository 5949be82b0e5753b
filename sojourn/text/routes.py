"""A request's key and its flow, in forms that are safe to show."""

import hashlib
import re

_LONGEST = 120
_ORIGIN = re.compile(r"(\w+://)(?:[^/]*@)?([^/]*)")
_PLACEHOLDER = re.compile(r"\{[\w:]*\}|<[\w:]*>|:[A-Za-z_]+|\*")
_EXTENSION = re.compile(r"\.[a-z][a-z0-9]{0,4}$")
_BREAK = re.compile(r"[-_.:~$ <>]+|(?<=[a-z]{2})(?=[A-Z][a-z]{2})")
# As a person would write it: "search", "Users", "API", "v2", "k8s".
_WORD = re.compile(r"(?:[A-Z]?[a-z]{1,17}|[A-Z]{1,6})(?:\d{1,2}[a-z]?)?|[^\W\x00-\x7f]{1,17}|")
_UNSPEAKABLE = re.compile(r"(?i)[^aeiouy\d]{6}|^[a-f\d]{8,}$")
_KEY_PREFIX = re.compile(r"(?:[spr]k|gh[pousr]|xox\w)[-_]")
_BEFORE_A_SECRET = re.compile(
    r"(?i)(?:.*[-_])?(?:token|secret|key|password|reset|invite|invitation|verify|confirm|activate"
    r"|magic|unsubscribe|session|share|(?:web)?hook)s?"
)
_CREDENTIAL = re.compile(
    r"(?i:bearer|basic|token|digest|api-?key)[ +=]|eyJ|(?i:[\da-f]{8}-[\da-f]{4}-[\da-f]{4}-)"
)
_DIGEST = re.compile(r"[a-z\d]{1,10}:[\da-f]{8,16}")
_LONG_RUN = re.compile(r"[A-Za-z\d+/]{12,}")


def shown_flow(flow: str, secret: bool = False) -> str:
    """`flow`, or a short digest of it if it is `secret` or looks like a credential."""
    runs = (word for run in _LONG_RUN.findall(flow[: 4 * _LONGEST]) for word in _BREAK.split(run))
    random = any(not _WORD.fullmatch(word) or _UNSPEAKABLE.search(word) for word in runs)
    secret = bool(secret or random or _CREDENTIAL.match(flow) or _KEY_PREFIX.match(flow))
    if (secret or len(flow) > _LONGEST) and not _DIGEST.fullmatch(flow):
        return f"sha256:{hashlib.sha256(flow.encode(errors='replace')).hexdigest()[:8]}"
    return flow


def shown_route(key: str) -> str:
    """`key` with no query, and with "*" for each segment that could be an id or a secret.

    It goes by looks, so a secret that reads as a word, in a place that does not hint at one, stays.
    """
    method, space, target = key.partition(" ")
    if not (space and method.isalpha() and method.isupper()):
        method, space, target = "", "", key
    target, origin = re.split("[?#]", target, maxsplit=1)[0], ""
    if url := _ORIGIN.match(target):
        target, origin = target[url.end() :], url[1] + url[2]
    shown = [""]
    for segment in target[: 4 * _LONGEST].split("/"):
        shown.append(_masked(segment.partition(";")[0], shown[-1]))
    name = method + space + origin + "/".join(shown[1:])
    return name if len(name) <= _LONGEST else name[: _LONGEST - 1] + "…"


def _masked(segment: str, after: str) -> str:
    suffix = found[0] if (found := _EXTENSION.search(segment)) else ""
    stem = segment.removesuffix(suffix)
    if not stem or _PLACEHOLDER.fullmatch(stem):
        return segment
    words = _BREAK.split(stem)
    plain = all(_WORD.fullmatch(word) for word in words) and len(words) <= 8
    odd = any(word.isascii() and _UNSPEAKABLE.search(word) for word in words)
    if plain and not (odd or _KEY_PREFIX.match(stem) or _BEFORE_A_SECRET.fullmatch(after)):
        return segment
    return "*" + suffix * ("@" not in stem)
