"""Starts the solver's process, and talks to it over pipes."""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
import threading
from importlib.util import find_spec
from typing import IO, cast

from sojourn.controllers.decision import Decision

SOLVE_TIMEOUT = 300
"""Seconds to wait for an answer. The first may need the compiler, on a busy machine."""

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
_LIBRARIES = ("numpy", "numba", "llvmlite")
# The child sees the standard library, this copy of sojourn and the folders of its libraries, so
# no module of the application can stand in for one of theirs. The package is made by hand, as its
# `__init__` would load the dispatchers and pydantic.
_START = (
    "import sys; sys.path += {folders!r}; "
    "package = sys.modules['sojourn'] = type(sys)('sojourn'); package.__path__ = [{package!r}]; "
    "import sojourn.controllers.worker as worker; worker.main({listener})"
)


class Child:
    """Given a `listener`, the process answers there too."""

    def __init__(self, listener: socket.socket | None = None) -> None:
        shared = None if listener is None else listener.fileno()
        start = _START.format(folders=_library_folders(), package=_PACKAGE, listener=shared)
        self._process = subprocess.Popen(
            [_python(), "-P", "-S", "-c", start],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=() if shared is None else (shared,),
            env={**os.environ, "PYTHONPATH": "", "OPENBLAS_NUM_THREADS": "1"},
        )

    def ask(self, question: bytes) -> Decision | str:
        """Raises RuntimeError if the process ends first, or takes too long and is ended."""
        process = self._process
        watchdog = threading.Timer(SOLVE_TIMEOUT, self.kill)
        watchdog.daemon = True
        watchdog.start()
        try:
            questions = cast(IO[bytes], process.stdin)
            questions.write(question)
            questions.flush()
            answer: Decision | str = pickle.load(cast(IO[bytes], process.stdout))
        except (EOFError, BrokenPipeError):
            raise RuntimeError(f"its process ended with status {process.wait()}") from None
        finally:
            watchdog.cancel()
        return answer

    def kill(self) -> None:
        """Any thread may call this. The one that asks must still `close`."""
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with contextlib.suppress(BrokenPipeError), self._process:  # closes its pipes and waits
            pass


def _library_folders() -> list[str]:
    origins = (spec.origin for spec in map(find_spec, _LIBRARIES) if spec and spec.origin)
    return list(dict.fromkeys(os.path.dirname(os.path.dirname(origin)) for origin in origins))


def _python() -> str:
    """This interpreter. In a server that embeds Python, `sys.executable` is the server."""
    if os.path.basename(sys.executable).lower().startswith("python"):
        return sys.executable
    return os.path.join(sys.prefix, "bin", f"python3.{sys.version_info.minor}")
