"""JSON answers, and the one shape that every error has."""

import logging
from collections.abc import Mapping
from typing import Any

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from stream_detector.core.errors import InputError, RunError

Json = dict[str, Any]

_log = logging.getLogger(__name__)
_RETRY = {"Retry-After": "2"}


class ApiError(Exception):
    """A request that cannot be served. `details` go into the answer beside the message."""

    def __init__(self, status: int, message: str, **details: Any) -> None:
        super().__init__(message)
        self.status = status
        self.details = details


def reply(body: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> web.Response:
    """`body` as JSON. NaN and infinities become null."""
    text = orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)
    return web.Response(body=text, status=status, headers=headers, content_type="application/json")


def failure(
    status: int, message: str, headers: Mapping[str, str] | None = None, **details: Any
) -> web.Response:
    """An error. It names the field at fault, or null where the request as a whole is."""
    # A message may quote a header or path that was not UTF-8, which JSON cannot hold.
    body = {"error": message.encode(errors="replace").decode(), "field": None, **details}
    return reply(body, status, _RETRY if status in (429, 503) else headers)


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Turn whatever a handler raises into a `failure`."""
    try:
        return await handler(request)
    except ApiError as error:
        return failure(error.status, str(error), **error.details)
    except InputError as error:
        return failure(400, str(error), field=error.field or None)
    except RunError as error:
        return failure(503, str(error))
    except web.HTTPError as error:
        message = f"{error.reason}: {request.method} {request.path:.100}; see /openapi.json"
        allowed = {"Allow": error.headers["Allow"]} if "Allow" in error.headers else None
        return failure(error.status, message, allowed)
    except Exception:
        _log.exception("%s %r failed", request.method, request.path)
        return failure(500, "the worker could not answer; its log has the cause")
