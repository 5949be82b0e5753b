"""The proxy that one would write with aiohttp, on uvloop: PORT UPSTREAM_URL SLOTS."""

import asyncio
import sys

import uvloop
from aiohttp import ClientSession, DummyCookieJar, TCPConnector, web

_HOP_BY_HOP = {"connection", "keep-alive", "transfer-encoding", "te", "trailer", "upgrade"}


def _passed_on(headers):
    return [(name, value) for name, value in headers.items() if name.lower() not in _HOP_BY_HOP]


async def main(port: int, upstream: str, slots: int) -> None:
    connector = TCPConnector(limit=slots)
    session = ClientSession(connector=connector, cookie_jar=DummyCookieJar(), auto_decompress=False)

    async def relay(request: web.BaseRequest) -> web.Response:
        body = await request.read() if request.body_exists else None
        url, headers = upstream + request.raw_path, _passed_on(request.headers)
        async with session.request(
            request.method, url, headers=headers, data=body, allow_redirects=False
        ) as answer:
            content = await answer.read()
        return web.Response(status=answer.status, headers=_passed_on(answer.headers), body=content)

    loop = asyncio.get_running_loop()
    server = await loop.create_server(web.Server(relay, access_log=None), "127.0.0.1", port)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]), sys.argv[2], int(sys.argv[3])))
