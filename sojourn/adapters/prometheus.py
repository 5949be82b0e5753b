"""Prometheus metrics. They are computed when scraped, and cost a request nothing."""

import logging
import os
from collections.abc import Callable, Iterable
from weakref import WeakKeyDictionary, WeakValueDictionary

from prometheus_client import REGISTRY, CollectorRegistry, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.openmetrics import exposition as open_metrics
from prometheus_client.registry import Collector

from sojourn.adapters.group_metrics import present
from sojourn.adapters.metrics import Source, read
from sojourn.status.facts import Facts

__all__ = ["Source", "register"]

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
Directory = str | os.PathLike[str] | None


def register(
    dispatcher: Source,
    registry: CollectorRegistry = REGISTRY,
    *,
    name: str | None = None,
    directory: Directory = None,
    names: bool = False,
) -> Collector:
    """Export a dispatcher's metrics. Give the result to `registry.unregister` to stop.

    `name` becomes the label `dispatcher`, so that one registry can hold several. With `names`,
    routes and flows are named in labels; without, they are added up.

    With several worker processes, give one `directory`, and each exports the whole. Call it in
    each worker, or once before they fork.

    Raises ValueError if the registry has a dispatcher of that name, or another with none, and
    ConfigError if `directory` cannot be used.
    """
    if not hasattr(dispatcher, "stats"):
        kind = type(dispatcher).__name__
        raise TypeError(f"register takes a dispatcher, not {kind}; an adapter's is at .dispatcher")
    if isinstance(registry, str):
        raise TypeError(f"the second argument is a registry; write name={registry!r}")
    if name is not None and not (isinstance(name, str) and name and name.isprintable()):
        raise ValueError(f"name should be some printable text, such as 'database', not {name!r}")
    export = _Export(dispatcher, directory, name, names)
    member = _Member(export, registry)
    if export.workers is not None:
        export.workers.join()
    return member


def exposition(dispatcher: Source) -> Callable[[], tuple[list[tuple[str, str]], bytes]]:
    """A function that gives the headers and body of a metrics page."""
    return Page(dispatcher, None).render


class Page:
    """The metrics page of a server's middleware."""

    def __init__(self, dispatcher: Source, directory: Directory, names: bool = False) -> None:
        self._collector = collector = _Export(dispatcher, directory, None, names)
        self._workers = collector.workers
        self._warned = False
        self._registry = CollectorRegistry()
        self._registry.register(collector)

    def join(self) -> None:
        """Count this process as a worker. A server's master builds the app too, and is not one."""
        if self._workers is not None and not self._workers.joined:
            self._workers.join()

    def flush(self) -> None:
        """Leave this worker's last counts for the others."""
        if self._workers is not None:
            self._workers.publish()

    def facts(self) -> Facts:
        """For the status page. It blocks, and any thread may call it."""
        return self._collector.read()[1]

    def render(
        self, one_of_several: bool = False, openmetrics: bool = False
    ) -> tuple[list[tuple[str, str]], bytes]:
        """The headers and the body. It blocks, and any thread may call it."""
        if one_of_several and self._workers is None and not self._warned:
            self._warned = True
            logging.getLogger("sojourn").warning(
                "these metrics are of one worker process alone; set metrics_dir to add them all up"
            )
        kind = open_metrics.CONTENT_TYPE_LATEST if openmetrics else CONTENT_TYPE
        write: Callable[..., bytes] = (
            open_metrics.generate_latest if openmetrics else generate_latest
        )
        body = write(self._registry)
        return [("content-type", kind), ("content-length", str(len(body)))], body


class _Export(Collector):
    """One dispatcher's metrics, over all its workers."""

    def __init__(self, source: Source, directory: Directory, name: str | None, names: bool) -> None:
        self.source, self.name, self._names = source, name, names
        self.workers = None
        if directory is not None:
            from sojourn.adapters.workers import Workers  # needs fcntl, which Windows lacks

            self.workers = Workers.of(source, directory, name)

    def read(self) -> tuple[list[Metric], Facts]:
        return read(self.source) if self.workers is None else self.workers.collect()

    def collect(self) -> list[Metric]:
        found, facts = self.read()
        found += present(facts, self._names)
        if self.name is not None:
            for sample in (sample for family in found for sample in family.samples):
                sample.labels["dispatcher"] = self.name
        return found


class _Claim(Collector):
    """Holds a dispatcher's name in a registry, which then refuses another claim to it."""

    def __init__(self, name: str | None) -> None:
        self._token = f"sojourn_dispatcher_{(name or '').encode().hex()}"

    def describe(self) -> list[Metric]:
        return [Metric(self._token, "", "gauge")]

    def collect(self) -> Iterable[Metric]:
        return ()


def _is_claimed(registry: CollectorRegistry, name: str | None) -> bool:
    """A registry does not say what it holds, nor tell a collector that it was unregistered."""
    try:
        registry.register(claim := _Claim(name))
    except ValueError:
        return True
    registry.unregister(claim)
    return False


class _Member(_Claim):
    """A dispatcher in a registry. A page names a metric once, so the first speaks for all."""

    def __init__(self, export: _Export, registry: CollectorRegistry) -> None:
        super().__init__(export.name)
        if _is_claimed(registry, export.name):
            which = "with no name" if export.name is None else f"named {export.name!r}"
            raise ValueError(f"this registry has a dispatcher {which}; give each its own name=")
        self.export, self._registry = export, registry
        self._members = _members.setdefault(registry, WeakValueDictionary())
        # The registry uses these to answer a scrape that asks for some metrics only.
        own, facts = read(export.source)
        self._described = [] if self._registered() else [*own, *present(facts, False)]
        registry.register(self)
        self._members.pop(export.name, None)  # one that was unregistered, and its place in line
        self._members[export.name] = self

    def describe(self) -> list[Metric]:
        return [*super().describe(), *self._described]

    def collect(self) -> Iterable[Metric]:
        members = self._registered()
        if self not in members:  # it is being read directly, or through another registry
            return self.export.collect()
        if self is not members[0]:
            return ()
        whole: dict[str, Metric] = {}
        for family in (family for member in members for family in member.export.collect()):
            if whole.setdefault(family.name, family) is not family:
                whole[family.name].samples += family.samples
        return list(whole.values())

    def _registered(self) -> "list[_Member]":
        members = list(self._members.items())
        return [member for name, member in members if _is_claimed(self._registry, name)]


# Weak throughout, since an application may make a registry for each scrape.
_members: WeakKeyDictionary[CollectorRegistry, WeakValueDictionary[str | None, _Member]] = (
    WeakKeyDictionary()
)
