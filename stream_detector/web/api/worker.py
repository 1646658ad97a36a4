"""The worker itself: its health, its metrics, and the cluster as it sees it."""

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from stream_detector.web import answers
from stream_detector.web.api.parameters import Nothing
from stream_detector.web.http.replies import ApiError, Json
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers import questions
from stream_detector.web.peers.client import Peers
from stream_detector.web.prometheus import exposition

routes = Routes()


@routes.add("GET", "/healthz", answers.Health)
async def get_health(cluster: Peers, _: web.Request) -> Json:
    """200 unless a restart would help. It needs no token."""
    if not cluster.node.healthy:
        raise ApiError(503, "the worker has stopped working")
    return {"status": "ok"}


@routes.add("GET", "/readyz", answers.Health)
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


@routes.add("GET", "/api/v1/status", answers.Status)
async def get_status(cluster: Peers, _: Nothing) -> Json:
    """How many series the cluster watches, and which shards do not answer."""
    counts, missing = await cluster.ask_all(questions.Count())
    node = cluster.node
    return {
        "name": node.config.name,
        "topics": node.config.topics,
        "shards": node.shard_count,
        "missing_shards": missing,
        "series": sum(counts),
        "ready": node.ready,
        "lag": dict(node.lag),
    }
