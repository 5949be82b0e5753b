"""What is known of a request on arrival, as features from coarse to fine."""

import re

# Only this much of a key is read, which bounds the time and memory that one request can take.
KEY_LENGTH = 256

# A path segment, less its extension, that names a thing: a number, a hash, a UUID, a dated slug.
_IDENTIFIER = re.compile(r"\d+|.*\d{4}.*|(?=.*\d)[0-9a-fA-F-]{8,}|(?=(?:\D*\d){3})[\w-]{16,}")
_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,4}$")
_DIGIT = re.compile(r"\d")


def template(path: str) -> str:
    """`path` with "*" for each identifier, so that /users/123 and /users/456 are one route."""
    if not _DIGIT.search(path):
        return path
    return "/".join(map(_blank_identifier, path.split("/")))


def _blank_identifier(segment: str) -> str:
    if segment.isalpha():
        return segment
    extension = _extension(segment)
    stem = segment.removesuffix(extension)
    return "*" + extension if _IDENTIFIER.fullmatch(stem) else segment


def _extension(segment: str) -> str:
    match = _EXTENSION.search(segment)
    return match[0] if match else ""


def key_features(key: str, cls: str) -> tuple[str, ...]:
    """The features of a key such as "GET /a/b.png?c=1", or "render". The route comes last."""
    method, space, target = key.partition(" ")
    if not space or not method.isupper():
        method, target = "", key
    path, _, query = target.partition("?")
    route = template(path)
    parent, _, last = route.rstrip("/").rpartition("/")
    names = sorted({pair.partition("=")[0] for pair in query.split("&")}) if query else ()
    return (
        f"class {cls}",
        f"method {method}",
        f"extension {_extension(last).lower()}",
        f"depth {route.count('/')}",
        f"query {'&'.join(names)}",
        f"folder {parent.rpartition('/')[2]}",
        f"parent {parent}",
        f"last {last}",
        f"route {cls} {method} {route}",
    )
