"""The query API of Prometheus, which VictoriaMetrics, Thanos and Mimir share."""

import asyncio
import re
from collections.abc import Callable, Mapping
from typing import Any

import orjson

from stream_detector.core.errors import InputError, RunError
from stream_detector.core.times import parse_time
from stream_detector.sources.metrics.connection import (
    Answer,
    Connection,
    ServerError,
    TooMuchError,
    printable,
)

_FIRST_PAUSE_S = 0.5
# People paste these from a browser or from another program's settings.
_BEYOND_THE_BASE = re.compile(r"(/api/v1(/query(_range)?)?|/graph|/query)?/*$")
# How the servers say that a query is sound, but that its range asks for too much.
_TOO_MUCH = re.compile(
    r"too many (samples|points)|exceed|time(d )?out|limit|cannot select more|not enough memory",
    re.IGNORECASE,
)


class QueryError(RunError):
    """The server will not run this query."""


class PrometheusClient:
    """Asks up to `attempts` times, with growing pauses. `warn` hears what the server remarks."""

    def __init__(self, connection: Connection, attempts: int, warn: Callable[[str], None]) -> None:
        self._connection, self._attempts, self._warn = connection, attempts, warn
        url = connection.url
        self._api = url.with_path(_BEYOND_THE_BASE.sub("", url.path) + "/api/v1", keep_query=True)
        self._types: dict[str, str] | None = None

    async def query_range(self, query: str, start_ms: int, end_ms: int, step_ms: int) -> list[Any]:
        """The series of a range query. Both ends are included."""
        times = {"start": start_ms, "end": end_ms, "step": step_ms}
        parameters = {"query": query} | {name: str(ms // 1000) for name, ms in times.items()}
        for attempt in range(1, self._attempts):
            try:
                return await self._matrix(parameters)
            except ServerError as error:
                if not error.passing:
                    raise
                self._warn(f"{error}; trying again")
                await asyncio.sleep(max(error.pause_s, _FIRST_PAUSE_S * 2 ** (attempt - 1)))
        return await self._matrix(parameters)

    async def types(self) -> Mapping[str, str]:
        """Each metric's declared type, such as `gauge`. Not every server keeps them."""
        if self._types is None:
            try:
                families = (await self._ask("metadata", {"limit_per_metric": "1"})).items()
                self._types = {name: entries[0]["type"] for name, entries in families}
            except (RunError, LookupError, TypeError):
                self._types = {}
        return self._types

    async def started_ms(self) -> int | None:
        """When the server's process started, if it tells."""
        try:
            return parse_time((await self._ask("status/runtimeinfo", {}))["startTime"])
        except (RunError, LookupError, InputError):
            return None

    async def _matrix(self, parameters: Mapping[str, str]) -> list[Any]:
        data = await self._ask("query_range", parameters)
        result = data.get("result") or []
        if data.get("resultType") != "matrix" or not isinstance(result, list):
            raise QueryError("the answer is not a matrix of series")
        return result

    async def _ask(self, endpoint: str, parameters: Mapping[str, str]) -> dict[str, Any]:
        url = self._api.with_path(f"{self._api.path}/{endpoint}", keep_query=True)
        answer = await self._connection.get(url, parameters)
        document = _document(answer)
        if answer.status != 200 or document.get("status") != "success":
            raise _failure(answer, document)
        for remarks in (document.get("warnings"), document.get("infos")):
            for remark in remarks[:20] if isinstance(remarks, list) else ():
                self._warn(f"the server warns: {printable(str(remark))}")
        # VictoriaMetrics says so when a storage node is away. A sum would then be too low.
        if document.get("isPartial"):
            raise ServerError("it has only a part of the data")
        data = document.get("data")
        return data if isinstance(data, dict) else {}


def _document(answer: Answer) -> dict[str, Any]:
    try:
        document = orjson.loads(answer.body)
    except orjson.JSONDecodeError:
        return {}
    return document if isinstance(document, dict) else {}


def _failure(answer: Answer, document: Mapping[str, Any]) -> RunError:
    text, kind = printable(str(document.get("error", ""))), document.get("errorType")
    is_about_query = bool(text) and answer.status in (200, 400, 422)
    is_too_much = is_about_query and "parse error" not in text and _TOO_MUCH.search(text)
    if is_too_much or kind == "timeout":
        return TooMuchError(text)
    if is_about_query:
        return QueryError(text)
    if answer.status in (200, 404):
        hint = "this is not Prometheus's API; Mimir's address ends in /prometheus"
        return ServerError(f"it answered HTTP {answer.status}, but {hint}", passing=False)
    return answer.error(text)
