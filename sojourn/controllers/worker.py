"""The solver's process: answers pickled snapshots on standard input until it is closed."""

import contextlib
import os
import pickle
import signal
import sys
import traceback

from sojourn.controllers.search import solve


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which drains
    if hasattr(os, "nice"):
        os.nice(5)  # requests come first
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed can corrupt an answer
    with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), answers:
        while True:
            snapshot, target = pickle.load(sys.stdin.buffer)
            try:
                answer: object = solve(snapshot, target)
            except Exception:
                answer = traceback.format_exc(limit=-3)
            pickle.dump(answer, answers)
            answers.flush()


if __name__ == "__main__":
    main()
