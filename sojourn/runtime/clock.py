"""The time that a dispatcher runs on."""

import asyncio
import time
from collections.abc import Callable

Clock = Callable[[], float]


def clock_of(loop: asyncio.AbstractEventLoop) -> Clock:
    """The loop's own clock, so that a virtual-time loop works, unless it is too coarse.

    uvloop counts whole milliseconds, which would measure a short job as zero.
    """
    return loop.time if isinstance(loop, asyncio.BaseEventLoop) else time.monotonic
