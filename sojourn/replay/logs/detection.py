"""Tells a file's format from its first lines, through any envelopes."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Protocol

from sojourn.errors import InputError
from sojourn.replay.logs import (
    alb,
    apache,
    combined,
    envelopes,
    envoy,
    haproxy,
    jsonlines,
    logfmt,
    ltsv,
    nginx,
    patterns,
    table,
    w3c,
)
from sojourn.replay.logs.entry import Entry, Format, Skip, excerpt
from sojourn.replay.logs.fields import Fields

Detector = Callable[[list[str]], Format]
"""Gives the format of a file that begins with these lines. Raises InputError."""


class _Syntax(Protocol):
    def recognises(self, line: str) -> bool: ...
    def configure(self, sample: list[str], chosen: Fields) -> Format: ...


_FIXED: tuple[_Syntax, ...] = (haproxy, envoy, alb)
_PATTERNS: tuple[_Syntax, ...] = (patterns.ELB, patterns.S3, patterns.UWSGI, patterns.CELERY)
_SPECIFIC: tuple[_Syntax, ...] = (*_FIXED, *_PATTERNS, ltsv, logfmt.Heroku())
FORMATS: tuple[_Syntax, ...] = (*_SPECIFIC, combined, jsonlines, logfmt, *patterns.WORKERS)
"""The one that recognises most of a file's first lines reads it. CSV and W3C have headers."""

# A loose format also recognises a specific one's lines, so a line of the latter counts for more.
_SPECIFIC_WEIGHT = 3
# Lines this many times rarer than others do not outrank them by naming what was asked for.
_RAREST = 10
_DEEPEST = 4


class _Unknown(InputError):
    """Nothing recognises the lines."""


def detector(log_format: str | None, chosen: Fields) -> Detector:
    """Raises InputError if `log_format` could read no log at all."""
    if log_format is None:
        return partial(_through_envelopes, partial(_detect, chosen), chosen, _DEEPEST)
    if not re.search(r"\$[\w{]|%", log_format):
        raise InputError(
            "--log-format has no $variables or %codes. Give the format's text, not its name, "
            "in single quotes so that the shell leaves it alone."
        )
    build = nginx.from_log_format if "$" in log_format else apache.from_log_format
    given = partial(build, log_format, chosen)
    try:
        given([])
    except InputError as error:
        raise InputError(f"--log-format: {error}") from None
    return partial(_through_envelopes, given, None, _DEEPEST)


def _through_envelopes(
    detect: Detector, chosen: Fields | None, depth: int, sample: list[str]
) -> Format:
    """`chosen` is None where the user gave the format, which may describe the envelope too."""
    if chosen is not None and (
        format := w3c.detect(sample, chosen) or table.detect(sample, chosen)
    ):
        return format
    envelope = envelopes.around(sample) if depth else None
    if envelope is None:
        return detect(sample)
    inner = partial(_through_envelopes, detect, chosen, depth - 1)
    attempts: list[Detector] = [partial(_inside, envelope, inner, keep) for keep in (False, True)]
    outside_first = envelope.has_fields or chosen is None
    attempts.insert(0 if outside_first else 2, detect)
    formats: list[tuple[int, Format]] = []
    errors: dict[Detector, InputError] = {}
    for attempt in attempts:
        try:
            format = attempt(sample)
        except InputError as error:
            errors[attempt] = error
            continue
        requests = len(list(_entries(format, sample)))
        if 2 * requests >= len(sample):
            return format
        formats.append((requests, format))
    if formats:
        return max(formats, key=itemgetter(0))[1]
    outside = errors.pop(detect)
    *_, inside = errors.values()
    if not envelope.has_fields:
        raise inside
    if chosen or isinstance(inside, _Unknown):
        raise outside
    raise InputError(
        f"{inside}\nThat is of the message in each line. In the JSON itself, {outside}"
    )


def _inside(
    envelope: envelopes.Envelope, detect: Detector, keep_time: bool, sample: list[str]
) -> Format:
    opened = [line for _, line in envelope.open(enumerate(sample), keep_time)]
    format = detect(opened or sample)
    return replace(format, records=lambda lines: format.records(envelope.open(lines, keep_time)))


def _entries(format: Format, sample: list[str]) -> Iterator[Entry]:
    for _, line in format.records(enumerate(sample)):
        with suppress(Skip, InputError):
            if entry := format.parse(line):
                yield entry


def _detect(chosen: Fields, sample: list[str]) -> Format:
    votes = [
        sum(map(s.recognises, sample)) * (_SPECIFIC_WEIGHT if s in _SPECIFIC else 1)
        for s in FORMATS
    ]
    ranked = sorted(zip(votes, FORMATS, strict=True), key=lambda pair: -pair[0])
    table.explain_header(sample, chosen)
    errors: list[InputError] = []
    nameless: Format | None = None
    least = 0
    for count, syntax in ranked:
        if not count or _RAREST * count < least:
            break
        try:
            if chosen and syntax in _FIXED:
                raise InputError("--field does not apply to this log, whose layout is fixed")
            format = syntax.configure(sample, chosen)
        except InputError as error:
            errors.append(error)
            # A server's own messages may outnumber its requests by any factor. An access log
            # with no durations is not to be taken for its few other lines.
            least = max(least, 0 if syntax in (jsonlines, logfmt) else count)
            continue
        if syntax in _SPECIFIC:
            return format
        entries = list(_entries(format, sample))
        if any(entry[2] for entry in entries) or (chosen and entries):
            return format
        if _RAREST * count >= max(votes):
            nameless, least = nameless or format, max(least, len(entries))
    if nameless:
        return nameless
    table.explain_no_header(sample)
    raise (
        errors[0]
        if errors
        else _Unknown(
            "the format is not known: no line has an HTTP request, named fields or a header. "
            "For a custom nginx or Apache log, give --log-format. "
            f"The first line is:\n  {excerpt(sample[0])}"
        )
    )
