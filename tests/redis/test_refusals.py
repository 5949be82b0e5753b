"""A Redis that takes connections but cannot grant is treated as one that is away."""

import contextlib
import socket

import pytest

from tests.redis.members import Gauge, alone, holding, settled
from tests.waiting import eventually


@contextlib.contextmanager
def full(server):
    server.client.setrange("another service", 8_000_000, "x")
    server.client.config_set("maxmemory", "4mb")
    yield "maxmemory"
    server.client.delete("another service")


@contextlib.contextmanager
def read_only(server):
    with socket.create_server(("127.0.0.1", 0)) as silent_primary:
        server.client.replicaof(*silent_primary.getsockname())
        yield "read only"
        server.client.replicaof("no", "one")


@contextlib.contextmanager
def short_of_replicas(server):
    if server.client.info()["redis_version"].startswith("6."):
        pytest.skip("Redis 6 lets a script write however few replicas there are")
    server.client.config_set("min-replicas-to-write", 1)
    yield "replicas"
    server.client.config_set("min-replicas-to-write", 0)


@contextlib.contextmanager
def loading(server):
    server.kill()
    (server.folder / "appendonly.aof").write_bytes(b"*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n" * 500_000)
    server.launch("--appendonly", "yes", "--key-load-delay", "20")
    yield "loading"
    server.kill()
    server.start()


@contextlib.contextmanager
def busy(server):
    server.client.config_set("lua-time-limit", 10)
    with socket.create_connection(("127.0.0.1", server.port)) as other_client:
        other_client.sendall(b'EVAL "while true do end" 0\r\n')
        yield "BUSY"
        server.client.script_kill()


@contextlib.contextmanager
def stalled(server):
    server.client.client_pause(600_000, all=False)
    yield "Timeout"
    server.client.client_unpause()


@contextlib.contextmanager
def forbidden(server):
    server.client.execute_command("ACL", "SETUSER", "default", "-hset")
    yield "run th"  # as each server ends "this command", or "the 'hset' command"
    server.client.execute_command("ACL", "SETUSER", "default", "+hset")


@pytest.mark.parametrize(
    "fault", [full, read_only, short_of_replicas, loading, busy, stalled, forbidden]
)
async def test_idle_members_take_up_their_shares_and_say_why(join, server, fault, caplog):
    members, gauge = [join(4, redis={"lease": 1}) for _ in range(2)], Gauge()
    await settled(*members)
    caplog.clear()
    with fault(server) as cause:
        await eventually(lambda: all(map(alone, members)))
        async with gauge.load(members):
            await gauge.progress(members)
            await eventually(lambda: gauge.now == 4 and cause in caplog.text)
        assert "back in touch" not in caplog.text
    await settled(*members)
    async with holding(members[0], 4):
        assert gauge.peak == 4
