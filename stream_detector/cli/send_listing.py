"""The one question that `send` asks of a worker's HTTP API."""

import asyncio
from typing import Any

import aiohttp
import orjson

from stream_detector.config.addresses import advertised_url
from stream_detector.config.root import Config
from stream_detector.core.errors import InputError, RunError
from stream_detector.web.http.guards import load_token
from stream_detector.web.http.tls import client_context

_TIMEOUT_S = 30


def special_models(
    config: Config, url: str | None, metric: str, labels: dict[str, str]
) -> list[Any]:
    """A series' special models, from the worker at `url` or else the configured one."""
    url = (url or advertised_url(config)).rstrip("/")
    url = url if "://" in url else f"http://{url}"
    query = {"metric": metric} | ({"labels": orjson.dumps(labels).decode()} if labels else {})
    try:
        status, body = asyncio.run(_get(f"{url}/api/v1/special-models", query, config))
    except (aiohttp.InvalidURL, aiohttp.NonHttpUrlClientError):
        raise InputError(f"{url!r} is not an http:// or https:// address") from None
    except (aiohttp.ClientError, TimeoutError) as error:
        raise RunError(f"no worker answers at {url}: {str(error) or 'timed out'}") from None
    try:
        answer = orjson.loads(body)
        if status == 200:
            return list(answer["special_models"])
        problem = str(answer["error"])
    except (ValueError, KeyError, TypeError):
        raise RunError(f"{url} is not a worker: its answer has the status {status}") from None
    if status == 401:
        problem = "it needs its token, in STREAM_DETECTOR_HTTP__TOKEN or http.token_file"
    raise (InputError if status < 500 else RunError)(f"{url}: {problem}")


async def _get(url: str, query: dict[str, str], config: Config) -> tuple[int, bytes]:
    token, tls = load_token(config), client_context(config.http)
    name = config.http.tls_server_name if url.startswith("https:") else None
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    async with (
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT_S)) as session,
        session.get(
            url, params=query, headers=headers, allow_redirects=False, ssl=tls, server_hostname=name
        ) as response,
    ):
        return response.status, await response.read()
