"""Request bodies, read within limits of size and time."""

import asyncio
import zlib
from typing import Any

import orjson
from aiohttp import web

from stream_detector.core.errors import InputError
from stream_detector.web.http.replies import ApiError

_READ_SECONDS = 60
_GZIP_WINDOW = 16 + zlib.MAX_WBITS


async def read_raw(request: web.Request, limit_bytes: int) -> bytes:
    """The body as it was sent."""
    too_large = ApiError(413, f"the body may have {limit_bytes} bytes")
    if (request.content_length or 0) > limit_bytes:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(_READ_SECONDS):
            async for chunk in request.content.iter_any():
                body += chunk
                if len(body) > limit_bytes:
                    raise too_large
    except TimeoutError:
        raise ApiError(408, f"the body did not arrive within {_READ_SECONDS} seconds") from None
    except (ConnectionError, web.RequestPayloadError):
        raise InputError("the body was cut short") from None
    return bytes(body)


async def read_body(request: web.Request, limit_bytes: int) -> bytes:
    """The body, which may be gzipped. The limit holds before and after unpacking."""
    encoding = request.headers.get("Content-Encoding", "identity").lower()
    if encoding not in ("identity", "gzip"):
        raise ApiError(415, f"Content-Encoding may be gzip, not {encoding!r:.40}")
    body = await read_raw(request, limit_bytes)
    return await asyncio.to_thread(_gunzip, body, limit_bytes) if encoding == "gzip" else body


async def read_json(request: web.Request, limit_bytes: int) -> Any:
    """The body, parsed."""
    try:
        return orjson.loads(await read_body(request, limit_bytes))
    except orjson.JSONDecodeError as error:
        raise InputError(f"the body is not JSON: {error}") from None


def _gunzip(packed: bytes, limit_bytes: int) -> bytes:
    inflater = zlib.decompressobj(_GZIP_WINDOW)
    try:
        body = inflater.decompress(packed, limit_bytes + 1)
    except zlib.error as error:
        raise InputError(f"the body is not gzip: {error}") from None
    if len(body) > limit_bytes:
        raise ApiError(413, f"the body may have {limit_bytes} bytes once unpacked")
    if not inflater.eof or inflater.unused_data:
        raise InputError("the body is not one whole gzip stream")
    return body
