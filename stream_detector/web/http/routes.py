"""The table of routes, from which both the server and `/openapi.json` are made."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, get_type_hints

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import BaseModel

from stream_detector.config.base import FieldError, validated
from stream_detector.controls import MAX_CONTROL_BYTES
from stream_detector.core.errors import InputError
from stream_detector.web.http.bodies import read_json
from stream_detector.web.http.replies import reply
from stream_detector.web.peers.client import Peers

Method = Literal["GET", "POST", "DELETE"]
Answerer = Callable[[Peers, Any], Awaitable[Any]]
A = TypeVar("A", bound=Answerer)


@dataclass(frozen=True)
class Route:
    """One operation. Its function's name, docstring and second parameter describe it.

    That parameter is a model, filled from the path and from the query or a POST's JSON body. A
    function that reads the request itself takes a `web.Request`, and `body` describes it.
    A POST that `only_reads` is open to the read-only token.
    """

    method: Method
    path: str
    function: Answerer
    answer: type[BaseModel] | None
    status: int
    body: dict[str, Any] | None
    only_reads: bool

    @property
    def given(self) -> type[BaseModel] | None:
        """The model of what the caller gives, unless the function takes the request."""
        kind: type = list(get_type_hints(self.function).values())[1]
        return kind if issubclass(kind, BaseModel) else None

    def handler(self, cluster: Peers) -> Handler:
        """What aiohttp calls."""
        model = self.given

        async def handle(request: web.Request) -> web.Response:
            given = request if model is None else validated(model, await _arguments(request))
            answer = await self.function(cluster, given)
            return answer if isinstance(answer, web.Response) else reply(answer, self.status)

        return handle


class Routes(list[Route]):
    """The routes of one module."""

    def add(
        self,
        method: Method,
        path: str,
        answer: type[BaseModel] | None,
        status: int = 200,
        body: dict[str, Any] | None = None,
        *,
        only_reads: bool = False,
    ) -> Callable[[A], A]:
        """A decorator that adds a function as a route."""

        def register(function: A) -> A:
            self.append(Route(method, path, function, answer, status, body, only_reads))
            return function

        return register


async def _arguments(request: web.Request) -> dict[str, Any]:
    if request.method == "POST":
        given = await read_json(request, MAX_CONTROL_BYTES)
        if not isinstance(given, dict):
            raise InputError("the body must be a JSON object")
        return given
    given = dict(request.match_info)
    for name, text in request.query.items():
        if name in given:
            raise FieldError("", name[:100], "given twice")
        given[name] = text
    return given
