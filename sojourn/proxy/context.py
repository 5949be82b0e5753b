"""What the exchanges of one proxy share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from sojourn.config.proxy import ProxyConfig
from sojourn.engine import Engine
from sojourn.proxy.access_log import AccessLog
from sojourn.proxy.answers import ERRORS
from sojourn.proxy.heads import Rules
from sojourn.proxy.pool import Pool
from sojourn.runtime.clock import Clock
from sojourn.runtime.job import Job
from sojourn.runtime.link import Link

__all__ = ["Context", "Timer"]


class Timer(Protocol):
    def cancel(self) -> None: ...


@dataclass(slots=True)
class Context:
    clock: Clock
    call_later: Callable[[float, Callable[[], None]], Timer]
    engine: Engine
    pool: Pool

    # A reload replaces these.
    settings: ProxyConfig
    rules: Rules
    link: Link | None
    access_log: AccessLog | None
    server_timing: bool = False

    draining: bool = False
    queued_bytes: int = 0
    """Of requests that are not yet sent. At most `max_queued_bytes`, but in a dry run."""
    handshakes: set[Job] = field(default_factory=set)
    """WebSocket handshakes that skipped the queue. At most as many as there are slots."""
    errors: dict[str, int] = field(default_factory=lambda: dict.fromkeys(ERRORS, 0))
    """Requests that the proxy itself ended, by reason."""
