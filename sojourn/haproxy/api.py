"""HAProxy's runtime API."""

import asyncio
import csv
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from sojourn.config.model import suggest
from sojourn.config.proxy import host_and_port
from sojourn.errors import InputError
from sojourn.haproxy.rules import Rules, parse_rules

_TIMEOUT = 10.0
# A command must fit in one of HAProxy's buffers, which are 16 kB unless they were made smaller.
_PAYLOAD = 4000
_BACKENDS, _SERVERS = 2, 4  # as `show stat` numbers them

Row = dict[str, str]


class ApiError(InputError):
    """HAProxy cannot be steered as it is. The message says what to do."""


class Unreachable(ApiError):
    """Nothing answers at the socket."""


@dataclass(frozen=True)
class Backend:
    """A backend at one moment."""

    slots: int
    """0 while no server is up."""
    running: int
    waiting: int
    finished: int
    """Requests, since this process of HAProxy started."""


class RuntimeApi:
    """Opens a connection for each command. Every method may raise ApiError."""

    def __init__(self, address: str) -> None:
        """`address` is the path of the stats socket, or its HOST:PORT."""
        self.address = address
        self._proxy_id = "0"

    @property
    def over_tcp(self) -> bool:
        return re.fullmatch(r"[^/]*:\d+", self.address) is not None

    async def process(self) -> str:
        """A name for the process that answers, which a reload changes."""
        info = await self.ask("show info")
        if not (names := re.findall(r"^(?:Pid|Start_time_sec): (\d+)", info, re.MULTILINE)):
            raise ApiError(
                f"{self.address} does not answer as HAProxy's stats socket does; give --socket the "
                "path in the line 'stats socket', not that of the master socket"
            )
        return " ".join(names)

    async def queues(self) -> int:
        """How many a backend has. From 3.2, that is one for each thread group."""
        info = await self.ask("show info")
        if groups := re.search(r"^NbThreadGroups: (\d+)", info, re.MULTILINE):
            return int(groups[1])
        if not re.search(r"^Version: 3\.[23]\b", info, re.MULTILINE):  # whose info does not say
            return 1
        threads = await self.ask("show threads")  # each has a line that starts GROUP/NUMBER
        return len(set(re.findall(r"^[ *>]+(\d+)/\d+ ", threads, re.MULTILINE))) or 1

    async def require_admin(self) -> None:
        if (level := await self.ask("show cli level")) != "admin":
            raise ApiError(
                f"the socket {self.address} has level {level[:20]}; put 'level admin' on its line "
                "'stats socket' and reload HAProxy, or use --dry-run"
            )

    async def backend(self, name: str) -> Backend:
        # By number, since a frontend may have the same name. A reload may renumber them.
        rows = await self._stat(self._proxy_id, _BACKENDS | _SERVERS)
        if not rows or rows[0]["pxname"] != name:
            ids = {row["pxname"]: row["iid"] for row in await self._stat("-1", _BACKENDS)}
            if name not in ids:
                raise ApiError(f"HAProxy has no backend {name!r}; {suggest(name, ids)}")
            self._proxy_id = ids[name]
            rows = await self._stat(self._proxy_id, _BACKENDS | _SERVERS)
        if not rows or rows[-1]["svname"] != "BACKEND" or None in rows[-1].values():
            raise Unreachable("HAProxy changed while it was being read")
        *servers, whole = rows
        if whole["mode"] != "http":
            raise ApiError(f"the backend {name} cannot see requests; give it 'mode http'")
        return Backend(
            slots=_slots(servers),
            running=sum(int(server["scur"]) for server in servers),
            waiting=sum(int(row["qcur"]) for row in rows),
            finished=int(whole["stot"]) - int(whole["scur"]),
        )

    async def find_map(self, path: Path) -> str:
        """What commands call the map. Its number would not do: a reload may give that to another.

        HAProxy may know the file by another path, as it does in a container. A map of the same
        name is then taken for it, if it holds nothing but our rules.
        """
        names = re.findall(r"^\d+ \((.*?)\) pattern ", await self.ask("show map"), re.MULTILINE)
        for name in names:
            if os.path.realpath(name) == os.path.realpath(path):
                return _escaped(name)
        alike = [
            _escaped(name)
            for name in names
            if Path(name).name == path.name and not os.path.exists(name)
        ]
        if len(alike) == 1 and parse_rules(await self.read_map(alike[0])) is not None:
            return alike[0]
        raise ApiError(
            f"HAProxy has not loaded the map {path}; add the lines that --print-config gives "
            "to haproxy.cfg, and reload HAProxy"
        )

    async def read_map(self, name: str) -> list[str]:
        """Its lines."""
        lines = (await self.ask(f"show map {name}")).splitlines()
        return [line.partition(" ")[2] for line in lines]

    async def replace_map(self, name: str, rules: Rules) -> None:
        """Requests see the old rules or the new, and never a mixture."""
        # HAProxy caches lookups, and a commit clears the cache only if it deletes something. With
        # no version to delete, a path that came just before the first map would go on missing it.
        await self.ask(f"add map {await self._new_version(name)} ^ 0")
        version = await self._new_version(name)
        payloads = [""]
        for rule in rules:
            if len(payloads[-1]) > _PAYLOAD:
                payloads.append("")
            payloads[-1] += f"{rule}\n"
        additions = [f"add map {version} <<\n{payload}" for payload in payloads if payload]
        for command in (*additions, f"commit map {version}"):
            if refusal := await self.ask(command):
                raise ApiError(f"HAProxy refused the new map, and keeps the old: {refusal[:200]}")

    async def ask(self, command: str) -> str:
        try:
            async with asyncio.timeout(_TIMEOUT), self.stream(command) as reader:
                return (await reader.read()).decode(errors="replace").strip()
        except TimeoutError:
            raise Unreachable(f"HAProxy does not answer at {self.address}") from None

    @asynccontextmanager
    async def stream(self, command: str) -> AsyncIterator[asyncio.StreamReader]:
        """The answer to `command`, as it comes."""
        try:
            if self.over_tcp:
                reader, writer = await asyncio.open_connection(*host_and_port(self.address))
            else:
                reader, writer = await asyncio.open_unix_connection(self.address)
        except (OSError, ValueError) as error:
            raise self._explain(error) from None
        try:
            writer.write(f"{command}\n".encode())
            yield reader
        except ConnectionError as error:
            raise self._explain(error) from None
        finally:
            writer.close()

    async def _new_version(self, name: str) -> str:
        answer = await self.ask(f"prepare map {name}")
        if not (created := re.fullmatch(r"New version created: (\d+)", answer)):
            raise ApiError(f"HAProxy would not start a new map: {answer[:200]}")
        return f"@{created[1]} {name}"

    async def _stat(self, proxy_id: str, kinds: int) -> list[Row]:
        table = await self.ask(f"show stat {proxy_id} {kinds} -1")
        if not table.startswith("# pxname"):
            return []
        return list(csv.DictReader(table.removeprefix("# ").splitlines()))

    def _explain(self, error: Exception) -> ApiError:
        if isinstance(error, PermissionError):
            return ApiError(
                f"this user may not open {self.address}; join the socket's group, which 'mode 660 "
                "group NAME' sets on the line 'stats socket'"
            )
        if isinstance(error, FileNotFoundError):
            return Unreachable(
                f"there is no socket {self.address}; start HAProxy with 'stats socket "
                f"{self.address} mode 660 level admin' in its global section"
            )
        code = getattr(error, "errno", None) or 0
        cause = os.strerror(code) if code > 0 else error
        return Unreachable(f"cannot reach HAProxy at {self.address}: {cause}; is it running?")


def _escaped(word: str) -> str:
    return re.sub(r"([ ;\\])", r"\\\1", word)


def _slots(servers: list[Row]) -> int:
    """Of the servers that take new requests. The first backup does so when no other can."""
    up = [
        server
        for server in servers
        if server["status"].startswith(("UP", "no check")) and server["weight"] != "0"
    ]
    serving = [server for server in up if server["bck"] != "1"] or up[:1]
    for server in serving:
        if not server["slim"]:
            raise ApiError(
                f"the server {server['pxname']}/{server['svname']} has no maxconn, so requests "
                "never queue in HAProxy; add 'maxconn N' to its line, where N is how many "
                "requests it can work on at once"
            )
    return sum(int(server["slim"]) for server in serving)
