"""The pages that a middleware serves itself: at `metrics_path` and at `status_path`."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from urllib.parse import quote

from sojourn.adapters.metrics_page import joined
from sojourn.adapters.options import ConfigPath
from sojourn.dispatch.base import BaseDispatcher
from sojourn.errors import ConfigError
from sojourn.status import Content, as_json, as_page

__all__ = ["Pages"]

_JSON = "/status.json"
_ALONE = "this is one worker process of several; set metrics_dir to see them all"


class Pages:
    def __init__(
        self,
        dispatcher: BaseDispatcher,
        metrics_path: str | None,
        status_path: str | None,
        directory: ConfigPath | None,
        names: bool,
    ) -> None:
        """Raises ConfigError."""
        from sojourn.adapters.prometheus import Page  # kept out of the time to start

        for option, path in (("metrics_path", metrics_path), ("status_path", status_path)):
            if path is not None and not (isinstance(path, str) and path.startswith("/")):
                raise ConfigError(f"{option}: should start with '/', not {path!r}")
        if not isinstance(names, bool):  # or "false", from the environment, would publish them
            raise ConfigError(f"metrics_names: should be True or False, not {names!r}")
        if metrics_path is None and (names or status_path is None):
            option = "metrics_names" if names else "metrics_dir"
            raise ConfigError(f"{option}: needs a metrics_path, such as '/metrics'")
        self.metrics_path = metrics_path
        self.paths: set[str] = set()
        self._folder = folder = (status_path or "").rstrip("/")
        if status_path is not None:
            self.paths = {folder or "/", f"{folder}/", folder + _JSON}
        if metrics_path in self.paths:
            raise ConfigError(f"status_path: {metrics_path!r} is the metrics_path; choose another")
        if metrics_path is not None:
            self.paths.add(metrics_path)
        self._page, self._shared = Page(dispatcher, directory, names), directory is not None
        self.join, self.flush = self._page.join, self._page.flush

    def render(self, path: str, one_of_several: bool, theirs: Content | None = None) -> Content:
        """The page at one of `paths`. `theirs` is the app's own at `metrics_path`. It blocks."""
        if path == self.metrics_path:
            page = self._page
            return joined(page, theirs, one_of_several) if theirs else page.render(one_of_several)
        facts = self._page.facts()
        if one_of_several and not self._shared:
            facts["notices"].append(_ALONE)
        if path == self._folder + _JSON:
            return as_json(facts)
        # Relative, as the app may be mounted under a prefix that it is not told of.
        last = path.rpartition("/")[2]
        return as_page(facts, {"JSON": f"{quote(last, errors='replace') or '.'}{_JSON}"})

    async def rendered(self, path: str, one_of_several: bool, theirs: Content | None) -> Content:
        """On a thread of its own: when slots are stuck, the loop's usual threads may all be."""
        loop, thread = asyncio.get_running_loop(), _thread_of(os.getpid())
        return await loop.run_in_executor(thread, self.render, path, one_of_several, theirs)


@cache
def _thread_of(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "sojourn-pages")
