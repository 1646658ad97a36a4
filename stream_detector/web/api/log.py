"""The log: incidents, anomalies, alerts, commands and notices. Every worker has all of it."""

import asyncio
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field

from stream_detector.config.base import Duration, FieldError, Section, Zone
from stream_detector.report.log import LoggedTopic, ReportLog
from stream_detector.report.selection import Selection
from stream_detector.web import answers
from stream_detector.web.api.parameters import Labels, Paged, Ranged
from stream_detector.web.http.replies import ApiError, Json
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers import questions
from stream_detector.web.peers.client import Peers

routes = Routes()

_MOST_BARS = 10_000
_MOST_PER_INCIDENT = 100


class Filter(Ranged):
    """Which part of the log. Times are those of the values."""

    metric: str | None = Field(None, max_length=1000, description="A `*` stands for any text.")
    labels: Labels | None = Field(None, description="A series may have more than these.")
    exact: bool = Field(False, description="Only the one series with this metric and these labels.")
    min_significance: float | None = Field(None, ge=0)
    incident: str | None = None

    def selection(self) -> Selection:
        """The same, as the log takes it."""
        return Selection(
            start_ms=self.start,
            end_ms=self.end,
            metric=self.metric,
            labels=self.labels or {},
            exact=self.exact,
            min_significance=self.min_significance,
            incident=self.incident,
        )


class LogQuery(Filter, Paged):
    """A page of the log."""


class AnomalyQuery(LogQuery):
    """A page of anomalies."""

    rule_based: bool | None = Field(None, description="Only those of rules, or only the others.")


class NoticeQuery(LogQuery):
    """A page of notices."""

    kind: str | None = None


class IncidentQuery(LogQuery):
    """A page of incidents."""

    status: Literal["firing", "resolved"] | None = None


class HistogramQuery(Filter):
    """The bars to count anomalies in."""

    period: Literal["hour", "day", "week", "month"] = "day"
    timezone: Zone = Field("UTC", description="Where the periods begin.")
    width: Duration | None = Field(
        None, gt=0, description="A fixed length instead of `period`. Needs `start` and `end`."
    )


class OneIncident(Section):
    """The id of an incident."""

    id: str


@routes.add("GET", "/api/v1/incidents", answers.IncidentList)
async def list_incidents(cluster: Peers, given: IncidentQuery) -> Json:
    """List incidents: the open ones worst first, then the resolved ones newest first.

    `missing_shards` are those that nobody is watching at the moment.
    """
    page = await asyncio.to_thread(_incident_page, cluster.node.log, given)
    _, missing = await cluster.ask_all(questions.Count())
    return {**page, "missing_shards": missing}


@routes.add("GET", "/api/v1/incidents/{id}", answers.IncidentDetail)
async def get_incident(cluster: Peers, given: OneIncident) -> Json:
    """One incident: why it fired, what each model predicted, its causes and its commands."""
    if detail := await asyncio.to_thread(incident_detail, cluster.node.log, given.id):
        return detail
    raise no_incident(given.id, "id")


@routes.add("GET", "/api/v1/anomalies", answers.AnomalyList)
async def list_anomalies(cluster: Peers, given: AnomalyQuery) -> Json:
    """List anomalies, newest first."""
    return await messages(cluster, "anomalies", given, rule_based=given.rule_based)


@routes.add("GET", "/api/v1/anomalies/histogram", answers.Histogram)
async def get_histogram(cluster: Peers, given: HistogramQuery) -> Json:
    """Count anomalies by period, oldest first. Periods without any are left out."""
    if given.width:
        if given.start is None or given.end is None:
            raise FieldError("", "width", "needs start and end")
        if (given.end - given.start) // given.width > _MOST_BARS:
            raise FieldError("", "width", f"the range may hold {_MOST_BARS} bars")
    period, zone = given.width or given.period, ZoneInfo(given.timezone)
    bars = await asyncio.to_thread(cluster.node.log.histogram, given.selection(), period, zone)
    return {"bars": bars}


@routes.add("GET", "/api/v1/alerts", answers.AlertList)
async def list_alerts(cluster: Peers, given: LogQuery) -> Json:
    """List alerts, newest first."""
    return await messages(cluster, "alerts", given)


@routes.add("GET", "/api/v1/commands", answers.CommandList)
async def list_commands(cluster: Peers, given: LogQuery) -> Json:
    """List the commands that went out, newest first."""
    return await messages(cluster, "commands", given)


@routes.add("GET", "/api/v1/notices", answers.NoticeList)
async def list_notices(cluster: Peers, given: NoticeQuery) -> Json:
    """List notices, such as a special model learned or a command carried out, newest first."""
    return await messages(cluster, "notices", given, kind=given.kind)


async def messages(
    cluster: Peers,
    topic: LoggedTopic,
    given: LogQuery,
    *,
    rule_based: bool | None = None,
    kind: str | None = None,
) -> Json:
    """A page of one topic, under that topic's name."""
    items, following = await asyncio.to_thread(
        cluster.node.log.messages,
        topic,
        given.selection(),
        rule_based=rule_based,
        kind=kind,
        after=given.after,
        limit=given.limit,
    )
    return {topic: items, "next": following}


def incident_detail(log: ReportLog, identity: str) -> Json | None:
    """An incident with its messages. One that raised no alert has only its anomalies to go by."""
    own = Selection(incident=identity)
    summary = log.incident(identity)
    latest = next(iter(log.messages("anomalies", own, limit=1).items), None)
    if summary is None and latest is None:
        return None
    first = log.first_anomaly(identity)
    topics: tuple[LoggedTopic, ...] = ("alerts", "commands", "notices")
    return {
        "incident": summary,
        "first_anomaly": first,
        "latest_anomaly": latest,
        **{topic: log.messages(topic, own, limit=_MOST_PER_INCIDENT).items for topic in topics},
    }


def no_incident(identity: str, field: str) -> ApiError:
    """The error for an id that the log does not hold."""
    message = f"the log has no incident {identity!r:.60}; it may be past the log's retention"
    return ApiError(404, message, field=field)


def _incident_page(log: ReportLog, given: IncidentQuery) -> Json:
    """Open incidents are paged by counting; resolved ones by the log's cursor, which has a dot."""
    selection, past_open = given.selection(), "." in (given.after or "")
    offset = 0 if past_open else given.offset()
    wanted = 0 if past_open or given.status == "resolved" else given.limit
    items, firing = log.worst(selection, offset, wanted)
    following = None
    if wanted and offset + len(items) < firing:
        following = str(offset + len(items))
    elif given.status != "firing":
        room, after = given.limit - len(items), given.after if past_open else None
        resolved = log.incidents(selection, status="resolved", after=after, limit=room or 1)
        if room:
            items, following = items + resolved.items, resolved.next
        elif resolved.items:
            following = str(firing)
    return {"incidents": items, "firing": firing, "next": following}
