"""The HTTP server of one worker."""

import asyncio
import contextlib
import functools
import re
from collections.abc import AsyncIterator

import aiohttp
from aiohttp import web

from stream_detector.config.base import validated
from stream_detector.core.errors import RunError
from stream_detector.core.times import SECOND_MS
from stream_detector.web.api import (
    analyses,
    changes,
    inputs,
    log,
    overrides,
    series,
    situations,
    values,
    worker,
)
from stream_detector.web.http.assets import asset_routes
from stream_detector.web.http.bodies import read_json
from stream_detector.web.http.guards import Guard, add_headers, load_token
from stream_detector.web.http.openapi import describe
from stream_detector.web.http.replies import errors_as_json, reply
from stream_detector.web.http.routes import Route
from stream_detector.web.http.tls import client_context, follow_renewals, server_context
from stream_detector.web.node import Node
from stream_detector.web.peers.client import PEER_PATH, Peers
from stream_detector.web.peers.questions import Inquiry

ROUTES: list[Route] = [
    route
    for module in (values, situations, series, log, changes, overrides, analyses, inputs, worker)
    for route in module.routes
]

_MAX_INQUIRY_BYTES = 2**20
# A request's line can hold a series' labels, each byte of them escaped.
_MAX_LINE_BYTES = 2**16


@contextlib.asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    """Answer on `config.listen` while the block runs."""
    config = node.config
    token, tls = load_token(config), server_context(config.http)
    guard = Guard(config, token, {route.path for route in ROUTES if route.only_reads})
    async with contextlib.AsyncExitStack() as stack:
        session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=client_context(config.http)),
            headers={"Authorization": f"Bearer {token}"} if token else None,
            timeout=aiohttp.ClientTimeout(total=config.http.peer_timeout / SECOND_MS),
        )
        runner = web.AppRunner(
            _application(Peers(node, await stack.enter_async_context(session)), guard),
            access_log=None,
            auto_decompress=False,
            max_line_size=_MAX_LINE_BYTES,
            shutdown_timeout=1,
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        try:
            await web.TCPSite(runner, *config.listen_address, ssl_context=tls).start()
        except OSError as error:
            raise RunError(f"cannot listen on {config.listen}: {error.strerror}") from None
        if tls:
            stack.callback(asyncio.create_task(follow_renewals(tls, config.http)).cancel)
        yield


def _application(cluster: Peers, guard: Guard) -> web.Application:
    description = functools.cache(lambda: describe(ROUTES))

    async def send_description(_: web.Request) -> web.Response:
        return reply(await asyncio.to_thread(description))

    async def answer_peer(request: web.Request) -> web.Response:
        inquiry = validated(Inquiry, await read_json(request, _MAX_INQUIRY_BYTES))
        answers = await cluster.ask_here(set(inquiry.shards), inquiry.question)
        return reply({"answers": list(answers.items())})

    app = web.Application(middlewares=[errors_as_json, guard.admit])
    app.on_response_prepare.append(add_headers)
    for route in ROUTES:
        # Left to itself, aiohttp matches no name that has a brace in it.
        path = re.sub(r"{(\w+)}", r"{\1:[^/]+}", route.path)
        app.add_routes([web.route(route.method, path, route.handler(cluster))])
    app.add_routes([web.get("/openapi.json", send_description), web.post(PEER_PATH, answer_peer)])
    app.add_routes(asset_routes())
    return app
