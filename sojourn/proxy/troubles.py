"""Tells which upstreams are down, hung or failing, for the status page. It changes nothing."""

from collections import deque
from collections.abc import Iterable
from typing import cast

from sojourn.proxy.exchange import Exchange
from sojourn.proxy.upstream import Upstream
from sojourn.text.words import count

__all__ = ["Troubles"]

_EVERY = 0.5
# Longer would judge by more requests, and be slower to warn and to stop warning.
_WINDOW = 6.0
_FEWEST_ERRORS = 2
# It is hung once it has owed an answer for this long, and for this many times the predicted work.
_HUNG_SECONDS, _HUNG_TIMES = 3.0, 4.0


class Troubles:
    def __init__(self) -> None:
        self.notices: tuple[str, ...] = ()
        """Any thread may read it."""
        self._records: dict[Upstream, _Record] = {}
        self._due = 0.0

    def look(self, upstreams: Iterable[Upstream], now: float) -> None:
        if now >= self._due:
            self._due = now + _EVERY
            self._records = {each: self._records.get(each) or _Record(now) for each in upstreams}
            found = ((each, record.trouble(each, now)) for each, record in self._records.items())
            self.notices = tuple(f"upstream {each.url} {what}" for each, what in found if what)


class _Record:
    def __init__(self, now: float) -> None:
        self._counts = deque([(now, 0, 0)])
        """The time, and the upstream's responses and errors by then."""
        self._silence = 0.0
        """Seconds since its last response in which it owed one. Clients may come and go in them."""
        self._owed_at = now

    def trouble(self, upstream: Upstream, now: float) -> str | None:
        counts, jobs = self._counts, cast(set[Exchange], upstream.jobs)
        looked, heard, _ = counts[-1]
        counts.append((now, upstream.responses, upstream.errors))
        while now - counts[0][0] > _WINDOW:
            counts.popleft()
        owed = [job.estimate for job in jobs if job.request_state == "sent" and not job.status]
        if upstream.responses != heard or now - self._owed_at > _WINDOW:
            self._silence = 0.0
        elif owed:
            self._silence += now - looked
        if owed:
            self._owed_at = now
        if not upstream.up:
            return "is down: it cannot be reached, or has failed its checks or requests in a row"
        if owed and self._silence >= max(_HUNG_SECONDS, _HUNG_TIMES * min(owed)):
            held = count(len(owed), "request")
            return f"seems hung: it has {held}, and has answered none for {self._silence:.0f} s"
        responses, errors = upstream.responses - counts[0][1], upstream.errors - counts[0][2]
        if errors >= max(_FEWEST_ERRORS, responses / 2):
            return f"is failing: {errors:,} of its last {responses:,} answers had a 5xx status"
        return None
