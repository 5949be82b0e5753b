"""The interceptor in examples/, between a real gRPC client and server."""

import ast
import asyncio
from types import SimpleNamespace

import grpc
import pytest

from examples import grpc_server
from sojourn import Dispatcher
from tests.adapters.harness import ROOT, busy, outcomes
from tests.waiting import eventually


@pytest.fixture
async def demo():
    dispatcher, gate = Dispatcher(1, "fcfs", max_queue=1), asyncio.Event()

    async def hold(request, context):
        await gate.wait()
        if request == b"bad":
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT)
        return request

    async def spell(request, context):
        yield request[:1]
        await gate.wait()
        yield request[1:]

    methods = {
        "Hold": grpc.unary_unary_rpc_method_handler(hold),
        "Spell": grpc.unary_stream_rpc_method_handler(spell),
    }
    server = grpc.aio.server(interceptors=[grpc_server.SojournInterceptor(dispatcher)])
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Demo", methods)])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    async with grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield SimpleNamespace(
            dispatcher=dispatcher,
            gate=gate,
            hold=channel.unary_unary("/Demo/Hold"),
            spell=channel.unary_stream("/Demo/Spell"),
            reach=lambda *state: eventually(lambda: busy(dispatcher) == state),
        )
    await server.stop(None)


async def test_calls_queue_with_their_deadlines_and_are_refused_when_it_is_full(demo):
    first = demo.hold(b"one", timeout=1000)
    await demo.reach(1, 0)
    second = demo.hold(b"bad")
    await demo.reach(1, 1)
    assert await demo.hold(b"three").code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    scheduler = demo.dispatcher.engine.scheduler
    jobs = [(job.key, job.within) for job in (*scheduler.running, *scheduler.waiting_jobs())]
    assert jobs == [("/Demo/Hold", pytest.approx(1000, abs=100)), ("/Demo/Hold", None)]
    demo.gate.set()
    assert (await first, await second.code()) == (b"one", grpc.StatusCode.INVALID_ARGUMENT)
    await demo.reach(0, 0)
    assert outcomes(demo.dispatcher) == {"ok": 1, "failed": 1, "queue_full": 1}


async def test_a_stream_holds_its_slot_and_clients_that_leave_free_theirs(demo):
    stream = demo.spell(b"ab")
    assert await stream.read() == b"a"
    waiter = demo.hold(b"")
    await demo.reach(1, 1)
    waiter.cancel()
    await demo.reach(1, 0)
    stream.cancel()
    await demo.reach(0, 0)
    demo.gate.set()
    assert [letter async for letter in demo.spell(b"cd")] == [b"c", b"d"]
    assert outcomes(demo.dispatcher) == {"abandoned": 1, "cancelled": 1, "ok": 1}


async def test_it_runs_and_uses_public_names_alone(capsys):
    await grpc_server.main()
    assert capsys.readouterr().out == "b'A' b'B' b'C'\n"
    tree = ast.parse((ROOT / "examples/grpc_server.py").read_text())
    assert [each.module for each in ast.walk(tree) if isinstance(each, ast.ImportFrom)] == [
        "sojourn"
    ]
