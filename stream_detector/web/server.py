"""The HTTP server of one worker."""

import contextlib
from collections.abc import AsyncIterator

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from stream_detector.errors import RunError
from stream_detector.web.node import Node
from stream_detector.web.prometheus import exposition


@contextlib.asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    """Answer on `config.listen` while the block runs."""

    async def health(_: web.Request) -> web.Response:
        return web.json_response({"healthy": node.healthy}, status=200 if node.healthy else 503)

    async def readiness(_: web.Request) -> web.Response:
        return web.json_response({"ready": node.ready}, status=200 if node.ready else 503)

    async def metrics(_: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        return web.Response(body=exposition(node), headers=headers)

    app = web.Application()
    app.add_routes(
        [web.get("/healthz", health), web.get("/readyz", readiness), web.get("/metrics", metrics)]
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *node.config.listen_address).start()
        except OSError as error:
            raise RunError(f"cannot listen on {node.config.listen}: {error.strerror}") from None
        yield
    finally:
        await runner.cleanup()
