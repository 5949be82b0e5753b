"""An executor learns which calls are short, and runs them first.

python -m examples.executor_jobs
"""

import threading
import time

from sojourn.adapters.executor import SojournExecutor

finished = []


def transcode():
    time.sleep(0.2)
    finished.append("transcode")


def thumbnail():
    time.sleep(0.002)
    finished.append("thumbnail")


with SojournExecutor(slots=1, policy="sjf") as executor:
    for function in [transcode] * 2 + [thumbnail] * 8:  # it learns from these
        executor.submit(function).result()
    finished.clear()

    all_queued = threading.Event()
    executor.submit(all_queued.wait)
    for function in [transcode, thumbnail] * 2:
        executor.submit(function)
    all_queued.set()

print(*finished)
