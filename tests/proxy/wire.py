"""A proxy on a thread, with the test playing both client and upstream over real sockets.

Messages are read with the standard library's parser, not the proxy's.
"""

import asyncio
import http.client
import select
import socket
import threading
from contextlib import ExitStack
from dataclasses import dataclass

import uvloop

from sojourn.config import load_config
from sojourn.proxy.sidecar import Sidecar
from tests.waiting import PATIENCE, until

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


def request(target="/", *headers, method="GET", body=b""):
    lines = [f"{method} {target} HTTP/1.1", "Host: shop.test", *headers]
    if body:
        lines.append(f"Content-Length: {len(body)}")
    return "\r\n".join([*lines, "", ""]).encode() + body


@dataclass
class Message:
    line: str
    headers: http.client.HTTPMessage
    body: bytes = b""

    @property
    def status(self):
        return int(self.line.split()[1])

    @property
    def target(self):
        return self.line.split()[1]


class Peer:
    def __init__(self, sock):
        sock.settimeout(PATIENCE)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.sock, self.file = sock, sock.makefile("rb")

    def send(self, data):
        self.sock.sendall(data)
        return self

    def head(self):
        line = self.file.readline().decode("latin-1").rstrip()
        assert line, "the connection was closed"
        return Message(line, http.client.parse_headers(self.file))

    def chunk(self):
        content = self.file.read(int(self.file.readline(), 16))
        assert self.file.read(2) == b"\r\n"
        return content

    def read(self):
        message = self.head()
        if message.headers["transfer-encoding"] == "chunked":
            message.body = b"".join(iter(self.chunk, b""))
        else:
            message.body = self.file.read(int(message.headers["content-length"] or 0))
        return message

    def rest(self):
        """All that comes until the other side closes."""
        return self.file.read()

    def flood(self, limit):
        """Send until that has been impossible for a while, and return how much went."""
        sent, block = 0, bytes(65536)
        while sent < limit and select.select([], [self.sock], [], 0.3)[1]:
            sent += self.sock.send(block[: limit - sent])
        return sent

    def close(self):
        self.file.close()
        self.sock.close()


class Origin:
    """A listening socket that stands for an upstream."""

    def __init__(self, stack, host="127.0.0.1"):
        self._stack, self._host = stack, host
        self.port = 0
        self.open()
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self.port}"

    def _bind(self):
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        self.sock = self._stack.enter_context(socket.socket(family))
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.sock.bind((self._host, self.port))
        self.port = self.sock.getsockname()[1]

    def open(self):
        if not self.port:
            self._bind()
        self.sock.listen(128)
        self.sock.settimeout(PATIENCE)

    def refuse(self):
        """Stop listening but keep the port, so that nothing else can take it."""
        self.sock.close()
        self._bind()

    def accept(self):
        peer = Peer(self.sock.accept()[0])
        self._stack.callback(peer.close)
        return peer

    @property
    def called(self):
        return bool(select.select([self.sock], [], [], 0)[0])


class Rig:
    def __init__(self, stack: ExitStack, host="127.0.0.1", **settings):
        self._stack, self._host = stack, host
        self.origin = Origin(stack, host)
        self._crashes = []
        self._loop = uvloop.new_event_loop()
        self._loop.set_exception_handler(lambda _, context: self._crashes.append(context))
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._run(self._start(self.config(**settings)))

    def config(self, slots=1, policy="fcfs", proxy=None, **settings):
        proxy = {"upstream": self.origin.url, **(proxy or {})}
        return load_config(slots=slots, policy=policy, proxy=proxy, **settings)

    async def _start(self, config):
        sidecar = self.sidecar = Sidecar(config, 1 << 20)
        self.engine = sidecar.engine
        self._server = await self._loop.create_server(sidecar.accept, self._host, 0)
        self.port = self._server.sockets[0].getsockname()[1]
        self._chores = asyncio.gather(sidecar.sweep(), sidecar.health.watch())

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE)

    def call(self, function, *args):
        async def called():
            return function(*args)

        return self._run(called())

    def connect(self, data=b"", window=None):
        sock = socket.socket(self.origin.sock.family)
        if window:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
        sock.connect((self._host, self.port))
        peer = Peer(sock)
        self._stack.callback(peer.close)
        return peer.send(data)

    def start(self, data=None):
        """A client whose request's head has reached a new upstream connection, and that one."""
        client = self.connect(data or request())
        upstream = self.origin.accept()
        upstream.asked = upstream.head()
        return client, upstream

    def queue(self, data):
        before = self.waiting
        client = self.connect(data)
        until(lambda: self.waiting > before)
        return client

    @property
    def waiting(self):
        return self.call(lambda: self.engine.scheduler.waiting)

    @property
    def running(self):
        return self.call(lambda: len(self.engine.scheduler.running))

    def stop(self):
        """Whatever the test did, nothing may have crashed or leaked."""
        sidecar = self.sidecar
        try:
            assert not self._chores.done()
            self._run(self._close())
            until(lambda: not sidecar.clients.served and not sidecar.clients.tunnels)
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
        assert not self._crashes
        assert self.engine.scheduler.idle
        assert not (
            sidecar.context.queued_bytes or sidecar.context.handshakes or sidecar.pool.parked
        )
        assert not any(upstream.jobs for upstream in sidecar.pool.upstreams)

    async def _close(self):
        self._server.close()
        self._chores.cancel()
        await asyncio.gather(self._chores, return_exceptions=True)
        await self.sidecar.aclose()
