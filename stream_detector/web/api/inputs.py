"""Input that no model saw: rejected records and skipped values."""

import asyncio
import heapq
import itertools

from pydantic import Field

from stream_detector.core.messages import Number, Rejected, RejectionCause, Timestamp
from stream_detector.web.answers import Named, Partial, Shape
from stream_detector.web.api.parameters import Nothing
from stream_detector.web.http.replies import Json
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers import questions
from stream_detector.web.peers.client import Peers

routes = Routes()

_MOST_OF_EACH = 100


class Rejections(Shape):
    """The records of one topic that were rejected for one cause in the past day."""

    topic: str
    cause: RejectionCause
    count: int = Field(description="In a flood, fewer than there were.")
    first_at: Timestamp
    last_at: Timestamp
    sample: Rejected = Field(description="The latest, with its payload cut short.")


class Sample(Named):
    """One value."""

    timestamp: Timestamp
    value: Number


class SkippedValues(Shape):
    """The values of one metric that were skipped for one cause, since a day without any."""

    metric: str
    cause: str
    count: int
    sample: Sample


class UnusedInput(Partial):
    """The largest counts come first."""

    rejected: list[Rejections]
    skipped: list[SkippedValues]


@routes.add("GET", "/api/v1/unused-input", UnusedInput)
async def get_unused_input(cluster: Peers, _: Nothing) -> Json:
    """Recent rejected records by topic and skipped values by metric, by cause, with samples."""
    rejected = await asyncio.to_thread(cluster.node.log.rejections)
    found, missing = await cluster.ask_all(questions.Skipped())
    totals: dict[tuple[str, str], Json] = {}
    for one in itertools.chain.from_iterable(found):
        totals.setdefault((one["metric"], one["cause"]), one | {"count": 0})["count"] += one[
            "count"
        ]
    skipped = heapq.nlargest(_MOST_OF_EACH, totals.values(), key=lambda one: one["count"])
    return {"rejected": rejected[:_MOST_OF_EACH], "skipped": skipped, "missing_shards": missing}
