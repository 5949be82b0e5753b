"""Timeouts for waiting jobs that have no thread or event loop to wake them."""

import heapq
import threading
import time

from sojourn.dispatch.guard import Guard
from sojourn.runtime.job import Job

__all__ = ["Timeouts"]


class Timeouts:
    """Refuses waiting jobs whose time is up. Its one thread runs only while there are any."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard
        self._heap: list[tuple[float, int, Job]] = []
        self._sweep_at = 0
        self._sooner = threading.Event()
        self._running = False

    def add(self, job: Job) -> None:
        """Call it under the guard."""
        if len(self._heap) >= self._sweep_at:  # most jobs start long before their deadline
            self._heap = sorted(entry for entry in self._heap if entry[2].state == "waiting")
            self._sweep_at = 2 * len(self._heap) + 64
        heapq.heappush(self._heap, (job.timeout_at, id(job), job))
        if not self._running:
            threading.Thread(target=self._watch, name="sojourn-timeouts", daemon=True).start()
            self._running = True
        elif self._heap[0][2] is job:
            self._sooner.set()

    def close(self) -> None:
        """Once no job waits: let the thread end now, rather than at the next deadline."""
        self._sooner.set()

    def _watch(self) -> None:
        while True:
            with self._guard as now:
                heap = self._heap
                while heap and (heap[0][0] <= now or heap[0][2].state != "waiting"):
                    self._guard.engine.scheduler.refuse(heapq.heappop(heap)[2], now, "timeout")
                if not heap:
                    self._running = False
                    return
                due = heap[0][0]
                self._sooner.clear()
            self._sooner.wait(min(due - time.monotonic(), threading.TIMEOUT_MAX))
