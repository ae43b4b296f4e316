"""python constant.py PORT REPLY: the API's HTTP server with nothing behind it."""

import sys

from aiohttp import web

port, reply = int(sys.argv[1]), sys.argv[2].encode()


async def constant(_: web.Request) -> web.Response:
    return web.Response(body=reply, content_type="application/json")


application = web.Application()
application.router.add_get("/v1/similarity", constant)
web.run_app(application, host="127.0.0.1", port=port, access_log=None, print=None)
