"""Quietening: overrides of some series' settings, and a preview of one on the kept history."""

from typing import Any

from pydantic import Field

from stream_detector.config.base import Section, validated
from stream_detector.controls import DeleteOverride, Override
from stream_detector.core.messages import Timestamp
from stream_detector.core.series import Series
from stream_detector.engine.series.policy import MOST_OVERRIDES
from stream_detector.web.answers import Accepted, Named, Partial, ResultPage, Shape
from stream_detector.web.api.changes import submit
from stream_detector.web.api.parameters import OneSeries, Paged, Ranged
from stream_detector.web.http.replies import ApiError, Json
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers import history, questions
from stream_detector.web.peers.client import Peers

routes = Routes()

_MOST_PREVIEWED = 200
_SHARED_FIELDS = {"start", "end", "points"}
_COUNTS = ("anomalies_before", "anomalies_after", "alerts_before", "alerts_after")


class OneOverride(Section):
    """The id of an override."""

    id: str = Field(max_length=200)


class PreviewRequest(Ranged):
    """An override to try out. By default on each series' last week."""

    override: Override
    limit: int = Field(5, ge=0, le=20, description="How many series to give with their values.")
    points: int = Field(500, ge=10, le=5000)


class SensitivityQuery(OneSeries, Ranged):
    """A sensitivity to try out on one series. By default on its last week."""

    sensitivity: float
    points: int = Field(2000, ge=10, le=5000)


class KnownOverride(Override):
    """An override in force. `selector` is its match as text."""

    selector: str


class OverrideList(ResultPage):
    """Some overrides, oldest first. Where two disagree, the later one wins."""

    overrides: list[KnownOverride]


class Counts(Shape):
    """What the kept values gave, and what they would have given with the override."""

    anomalies_before: int
    anomalies_after: int
    alerts_before: int
    alerts_after: int


class PreviewedPoint(Shape):
    """A value with the band and the verdict that it would have had."""

    timestamp: Timestamp
    value: float | None
    lower: float | None
    upper: float | None
    anomaly: bool
    was_anomaly: bool


class PreviewedSeries(Named, Counts):
    """One series under the override."""

    history: list[PreviewedPoint]


class Preview(Partial, Counts):
    """The counts are those of the `previewed` series, of the `matched` that the override covers."""

    matched: int
    previewed: int
    series: list[PreviewedSeries] = Field(description="Those with the most alerts.")


@routes.add("GET", "/api/v1/overrides", OverrideList)
async def list_overrides(cluster: Peers, given: Paged) -> Json:
    """List the overrides in force."""
    return given.page("overrides", await cluster.ask_any(questions.Overrides()))


@routes.add("POST", "/api/v1/overrides", Accepted, 202)
async def add_override(cluster: Peers, override: Override) -> Json:
    """Ignore some series, change their sensitivity or direction, or make anomalies last `for`.

    It replaces the override that has its `id`, which by default follows from its `match`.
    """
    known = {one["id"] for one in await cluster.ask_any(questions.Overrides())}
    if len(known - {override.identity}) >= MOST_OVERRIDES:
        raise ApiError(409, f"there are {MOST_OVERRIDES} overrides already")
    return await submit(cluster, override, override.identity)


# Not for the read-only token: a selector's regular expressions run on the event loop.
@routes.add("POST", "/api/v1/overrides/preview", Preview)
async def preview_override(cluster: Peers, given: PreviewRequest) -> Json:
    """Estimate what an override would have made of the kept values. Nothing is changed."""
    return await _preview(cluster, given, None)


@routes.add("GET", "/api/v1/overrides/preview", Preview)
async def preview_sensitivity(cluster: Peers, given: SensitivityQuery) -> Json:
    """Estimate what another sensitivity would have made of one series' kept values."""
    override = validated(Override, {"match": "*", "sensitivity": given.sensitivity})
    series, _ = await given.find(cluster)
    request = PreviewRequest(override=override, **given.model_dump(include=_SHARED_FIELDS))
    return await _preview(cluster, request, series)


@routes.add("DELETE", "/api/v1/overrides/{id}", Accepted, 202)
async def delete_override(cluster: Peers, given: OneOverride) -> Json:
    """Remove an override, if there is one with this id."""
    return await submit(cluster, DeleteOverride(id=given.id), given.id)


async def _preview(cluster: Peers, given: PreviewRequest, series: Series | None) -> Json:
    question = history.Preview(
        override=given.override,
        series=series,
        start_ms=given.start,
        end_ms=given.end,
        most_series=-(-_MOST_PREVIEWED // cluster.node.shard_count),
        most_charts=given.limit,
        most_points=given.points,
    )
    with cluster.scans.place():
        found, missing = await cluster.ask_all(question)
    previewed = sorted((one for some, _ in found for one in some), key=history.noisiest_first)
    return {
        "matched": sum(matched for _, matched in found),
        "previewed": len(previewed),
        **{name: sum(one[name] for one in previewed) for name in _COUNTS},
        "series": [_with_history(**one) for one in previewed[: given.limit]],
        "missing_shards": missing,
    }


def _with_history(columns: Json, **series: Any) -> Json:
    return {**series, "history": history.as_points(columns)}
