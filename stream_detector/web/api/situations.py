"""Situations: the faults that were worth a page, and feedback on them."""

import asyncio

from pydantic import Field

from stream_detector.config.base import Section
from stream_detector.controls import SituationFeedback
from stream_detector.core.messages import (
    AlertStatus,
    Severity,
    Situation,
    SituationStatus,
    Timestamp,
)
from stream_detector.report.log import ReportLog
from stream_detector.web.answers import Accepted, Partial, ResultPage, Shape
from stream_detector.web.api.changes import submit
from stream_detector.web.api.log import SeriesFilter, appears, not_logged
from stream_detector.web.api.parameters import Paged
from stream_detector.web.http.replies import Json
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers import questions
from stream_detector.web.peers.client import Peers

routes = Routes()

_MOST_MESSAGES = 50


class SituationQuery(SeriesFilter, Paged):
    """A page of situations. One fits a filter on series if any member that it has listed does."""

    status: AlertStatus | None = Field(None, description="`firing` includes the updated ones.")
    min_severity: Severity | None = None


class OneSituation(Section):
    """The `situation` field of a situation's messages."""

    id: str


class SituationList(ResultPage, Partial):
    """Each situation's latest message, and how many of those that fit the filter are open."""

    situations: list[Situation]
    firing: int


class MessageSummary(Shape):
    """How a situation stood at one of its messages."""

    status: SituationStatus
    timestamp: Timestamp
    severity: Severity
    score: float
    series: int


class SituationDetail(Shape):
    """A situation's latest message, and in short its first and latest ones, oldest first."""

    situation: Situation
    messages: list[MessageSummary]


@routes.add("GET", "/api/v1/situations", SituationList)
async def list_situations(cluster: Peers, given: SituationQuery) -> Json:
    """List situations: the open ones worst first, then the resolved ones newest first.

    `missing_shards` are those that nobody is watching at the moment.
    """
    page = await asyncio.to_thread(_situation_page, cluster.node.log, given)
    _, missing = await cluster.ask_all(questions.Count())
    return {**page, "missing_shards": missing}


@routes.add("POST", "/api/v1/situations/feedback", Accepted, 202)
async def add_situation_feedback(cluster: Peers, feedback: SituationFeedback) -> Json:
    """Judge a situation and its members. Without a `verdict`, withdraw the feedback."""
    if not await appears(lambda: cluster.node.log.situation(feedback.situation)):
        raise not_logged("situation", feedback.situation, "situation")
    return await submit(cluster, feedback, feedback.situation)


@routes.add("GET", "/api/v1/situations/{id}", SituationDetail)
async def get_situation(cluster: Peers, given: OneSituation) -> Json:
    """One situation: its members, the events before it, similar situations, and its course."""
    log = cluster.node.log
    if (latest := await asyncio.to_thread(log.situation, given.id)) is None:
        raise not_logged("situation", given.id, "id")
    history = await asyncio.to_thread(log.situation_history, given.id, _MOST_MESSAGES)
    summaries = [{name: one[name] for name in MessageSummary.model_fields} for one in history]
    return {"situation": latest, "messages": summaries}


def _situation_page(log: ReportLog, given: SituationQuery) -> Json:
    selection = given.selection()
    page = log.situations(selection, status=given.status, after=given.after, limit=given.limit)
    firing = log.count_situations(selection, status="firing")
    return {"situations": page.items, "firing": firing, "next": page.next}
