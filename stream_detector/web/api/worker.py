"""The worker itself: its health, its metrics, and the cluster as it sees it."""

from datetime import datetime
from typing import Literal, get_args

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import Field

from stream_detector.core.problems import PROBLEMS, Level
from stream_detector.web.answers import Partial, Shape
from stream_detector.web.api.parameters import Nothing
from stream_detector.web.http.guards import READ_ONLY
from stream_detector.web.http.replies import ApiError, Json
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers import questions
from stream_detector.web.peers.client import Peers
from stream_detector.web.prometheus import exposition

routes = Routes()

_LEVELS = get_args(Level)


class Health(Shape):
    """The worker is running."""

    status: Literal["ok"]
    problems: dict[str, Level] = Field({}, description="The kinds of problem that it has, if any.")


class Problem(Shape):
    """Something that is wrong with a worker now."""

    kind: str
    subject: str
    text: str
    level: Level
    since: datetime
    worker: str


class Status(Partial):
    """The cluster. `ready` and `lag`, in records by stage, are those of the worker that answers."""

    name: str
    topics: str
    shards: int
    series: int
    ready: bool
    lag: dict[str, int]
    problems: list[Problem] = Field(description="Those of all workers, errors first.")


class Access(Shape):
    """What the caller may do."""

    read_only: bool


@routes.add("GET", "/healthz", Health)
async def get_health(cluster: Peers, _: web.Request) -> Json:
    """200 unless a restart would help. It needs no token, so it names only kinds of problem."""
    mildest_first = sorted(PROBLEMS.current(), key=lambda problem: _LEVELS.index(problem.level))
    kinds = {problem.kind: problem.level for problem in mildest_first}
    if not cluster.node.healthy:
        stuck = ", ".join(kind for kind, level in kinds.items() if level == "stuck")
        raise ApiError(503, f"the worker has stopped working: {stuck}")
    return {"status": "ok", "problems": kinds} if kinds else {"status": "ok"}


@routes.add("GET", "/readyz", Health)
async def get_readiness(cluster: Peers, _: web.Request) -> Json:
    """200 once the worker has its shards and has recovered them. It needs no token."""
    if not cluster.node.ready:
        raise ApiError(503, "the worker is waiting for Kafka, or is recovering its shards")
    return {"status": "ok"}


@routes.add("GET", "/metrics", None)
async def get_metrics(cluster: Peers, _: web.Request) -> web.Response:
    """This worker's own figures, in Prometheus' text format."""
    text = await exposition(cluster.node)
    return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})


@routes.add("GET", "/api/v1/status", Status)
async def get_status(cluster: Peers, _: Nothing) -> Json:
    """How many series the cluster watches, which shards do not answer, and what else is wrong."""
    counts, missing = await cluster.ask_all(questions.Count())
    by_worker = await cluster.ask_workers(questions.Problems(), without=missing)
    problems = [{**one, "worker": url} for url, found in by_worker.items() for one in found]
    node = cluster.node
    return {
        "name": node.config.name,
        "topics": node.config.topics,
        "shards": node.shard_count,
        "missing_shards": missing,
        "series": sum(counts),
        "ready": node.ready,
        "lag": dict(node.lag),
        "problems": sorted(problems, key=lambda problem: -_LEVELS.index(problem["level"])),
    }


@routes.add("GET", "/api/v1/access", Access)
async def get_access(_: Peers, request: web.Request) -> Json:
    """Whether the caller's token is the read-only one."""
    return {"read_only": request.get(READ_ONLY, False)}
