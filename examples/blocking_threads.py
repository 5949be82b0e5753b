"""Twelve threads share two database connections.

python -m examples.blocking_threads
"""

import threading
import time

from sojourn import BlockingDispatcher

dispatcher = BlockingDispatcher(slots=2)


def query(name, seconds):
    with dispatcher.slot(key=name, timeout=30):
        time.sleep(seconds)


queries = [("monthly totals", 0.05), ("find user", 0.002)] * 6
threads = [threading.Thread(target=query, args=each) for each in queries]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
dispatcher.close()

print(sum(totals.outcomes["ok"] for totals in dispatcher.stats().totals.values()), "queries ran")
