"""Describes the public surface of whichever sojourn is imported.

Each release's `surface.json` is its output. To make one, run this file with that release's
checkout on PYTHONPATH.
"""

import asyncio
import inspect
import json
import pkgutil
import re
import subprocess
import sys
import tempfile
import threading
import typing
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from click.testing import CliRunner
from prometheus_client import CollectorRegistry
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

import sojourn
import sojourn.theory
from sojourn.cli import main
from sojourn.config import POLICIES, Config

NAMES = [
    *(f"sojourn:{name}" for name in sojourn.__all__),
    *(f"sojourn.theory:{name}" for name in sojourn.theory.__all__),
    "sojourn.adapters.aiohttp:setup",
    "sojourn.adapters.aiohttp:SLOT",
    "sojourn.adapters.asgi:SojournMiddleware",
    "sojourn.adapters.executor:SojournExecutor",
    "sojourn.adapters.httpx:AsyncSojournTransport",
    "sojourn.adapters.httpx:SojournTransport",
    "sojourn.adapters.logs:read_trace",
    "sojourn.adapters.prometheus:register",
    "sojourn.adapters.wsgi:SojournMiddleware",
    "sojourn.config:load_config",
    "sojourn.engine:Stats",
    "sojourn.replay:replay",
]
# What sojourn's own parts keep on public objects, and the manual has never named.
INTERNAL = re.compile(r"Slot\.(deadline|guard|host|place|profile|resumed|seq|share|wake)$")
ROUTES = ("/", "/status.json", "/healthz", "/metrics")
ACCESS_LOG = str(Path(__file__).parent / "64f0e58" / "access.log")
_open = build_opener(ProxyHandler({})).open


def describe():
    """`calls` has each function's parameters, and `facts` a line for everything else."""
    calls, facts = {}, {f"policy {name}" for name in POLICIES}
    things = {name: pkgutil.resolve_name(name) for name in NAMES} | _held_by_users()
    for name, thing in things.items():
        for path, member in [(name, thing), *_members(name, thing)]:
            if INTERNAL.search(path):
                continue
            facts.add(f"name {path}")
            if inspect.isfunction(member) or inspect.ismethod(member):
                calls[path] = _parameters(member)
                if inspect.iscoroutinefunction(member):
                    facts.add(f"awaited {path}")
    facts.update(_flags(), _config_keys(Config), _json_outputs(), _from_a_proxy(), _with_redis())
    return {"calls": calls, "facts": sorted(facts)}


def _held_by_users():
    """What the public functions return. Where their classes live is not public."""
    log = pkgutil.resolve_name("sojourn.adapters.logs:read_trace")(ACCESS_LOG)
    config = pkgutil.resolve_name("sojourn.config:load_config")(slots=2)
    replayed = pkgutil.resolve_name("sojourn.replay:replay")(log.trace, config)
    decision = replayed.decisions[-1]
    with sojourn.BlockingDispatcher(1) as threads, threads.slot() as blocking_slot:
        pass

    async def use():
        async with sojourn.Dispatcher(1) as dispatcher, dispatcher.slot() as slot:
            return slot

    stats = threads.stats()
    held = {"log": log, "trace": log.trace, "replay": replayed, "decision": decision}
    held |= {"summary": decision.fcfs, "plan": stats.plan, "estimate": stats.classes[0]}
    held |= {"totals": next(iter(stats.totals.values()))}
    # A slot's other attributes are the scheduler's own.
    for name, slot in (("slot", asyncio.run(use())), ("blocking slot", blocking_slot)):
        held |= {f"{name}:{call}": getattr(slot, call) for call in ("checkpoint", "fail", "report")}
    return held | {"refusal": sojourn.Overloaded("timeout", 1.0)}


def _members(name, thing):
    if not inspect.isclass(thing) and ":" in name:
        return
    kind = thing if inspect.isclass(thing) else type(thing)
    protocols = ["__call__", "__enter__", "__aenter__", *["__init__"] * (kind is thing)]
    for member in sorted({*dir(thing), *getattr(kind, "__dataclass_fields__", ())}):
        if member in protocols or not member.startswith("_"):
            owner = next((base for base in kind.__mro__ if member in vars(base)), kind)
            if owner.__module__.startswith(("sojourn", "concurrent", "httpx")):
                yield f"{name}.{member}", getattr(kind, member, None)


def _parameters(function):
    return [
        f"{each.kind.name} {each.name}"
        + ("" if each.default is each.empty else _shown(each.default))
        for each in inspect.signature(function).parameters.values()
    ]


def _shown(default):
    plain = isinstance(default, bool | int | float | str | tuple | None)
    return f" = {default!r}" if plain else " = ..."


def _flags():
    for name in main.list_commands(None):
        for parameter in main.get_command(None, name).params:
            yield from (f"sojourn {name} {flag}" for flag in parameter.opts if flag[0] == "-")


def _config_keys(model, prefix=""):
    for name, field in model.model_fields.items():
        yield f"config {prefix}{name}"
        if not field.is_required() and isinstance(field.default, bool | int | float | str):
            yield f"config {prefix}{name} = {field.default!r}"
        for section in _sections(field.annotation):
            yield from _config_keys(section, f"{prefix}{name}.")


def _sections(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections(argument)


def _json_outputs():
    for command in (["replay", ACCESS_LOG, "--slots", "2"], ["simulate", "--jobs", "1000"]):
        result = CliRunner().invoke(main, [*command, "--policy", "fcfs", "--json"])
        yield from _json_keys(f"{command[0]} --json ", json.loads(result.stdout))


def _json_keys(prefix, value):
    if isinstance(value, list) and value:
        yield from _json_keys(prefix, value[0])
    elif isinstance(value, dict):
        for key, item in value.items():
            if not key.startswith("size-"):  # which classes are used depends on the machine
                yield prefix + key
                yield from _json_keys(f"{prefix}{key}.", item)


def _from_a_proxy():
    with tempfile.TemporaryDirectory() as folder:
        (config := Path(folder, "config.yaml")).write_text(
            f"slots: 64\nproxy: {{access_log: {folder}/access.log}}"
        )
        yield from _serve(config)
        for line in Path(folder, "access.log").read_text().splitlines():
            yield from _json_keys("access log ", json.loads(line))


@contextmanager
def _upstream():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def _serve(config):
    with _upstream() as upstream:
        options = ["--config", config, "--upstream", upstream, "--listen", "0", "--admin", "0"]
        command = [sys.executable, "-P", "-m", "sojourn", "proxy", *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as proxy:
            try:
                line = next(line for line in proxy.stdout if b"listening on" in line)
                front, admin = re.findall(r"http://[\d.:]+", line.decode())[:2]
                for _ in range(70):  # enough for a first decision
                    _open(front).read()
                pages = {route: _open(admin + route).read().decode() for route in ROUTES}
            finally:
                proxy.terminate()
    yield from (f"route {route}" for route in pages)
    yield from _json_keys("/status.json ", json.loads(pages["/status.json"]))
    yield from _metrics(text_string_to_metric_families(pages["/metrics"]))


def _with_redis():
    """No Redis is needed to learn the names, so this one is a socket that does not exist."""
    with tempfile.TemporaryDirectory() as folder:
        redis = {"url": f"unix://{folder}/redis.sock"}
        with sojourn.BlockingDispatcher(1, redis=redis) as dispatcher:
            register = pkgutil.resolve_name("sojourn.adapters.prometheus:register")
            yield from _metrics(register(dispatcher, CollectorRegistry()).collect())


def _metrics(families):
    for family in families:
        yield f"metric {family.name} {family.type}"
        for sample in family.samples:
            yield f"series {sample.name} {{{','.join(sorted(sample.labels))}}}"


if __name__ == "__main__":
    found = describe()
    calls = ",\n".join(
        f"  {json.dumps(name)}: {json.dumps(it)}" for name, it in found["calls"].items()
    )
    print(f'{{"calls": {{\n{calls}\n}}, "facts": {json.dumps(found["facts"], indent=2)}}}')
