"""The log: incidents, anomalies, alerts, commands and notices. Every worker has all of it."""

import asyncio
from collections.abc import Callable
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field

from stream_detector.config.base import Duration, FieldError, Section, Zone
from stream_detector.core.messages import AlertStatus, Severity
from stream_detector.report.groups import group_anomalies, group_incidents
from stream_detector.report.log import LoggedTopic, ReportLog
from stream_detector.report.selection import Selection
from stream_detector.web.answers import log as answers
from stream_detector.web.api.parameters import Labels, Paged, Ranged, SearchText
from stream_detector.web.http.replies import ApiError, Json
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers import questions
from stream_detector.web.peers.client import Peers

routes = Routes()

_MOST_BARS = 10_000
_MOST_PER_INCIDENT = 100
_MOST_CELLS = 500
_LOG_WAITS_SECONDS = (0.0, 0.5, 1.5)


class SeriesFilter(Ranged):
    """Which series and times. Times are those of the values."""

    q: SearchText = ""
    metric: str | None = Field(None, max_length=1000, description="A `*` stands for any text.")
    labels: Labels | None = Field(None, description="A series may have more than these.")
    exact: bool = Field(False, description="Only the one series with this metric and these labels.")
    incident: str | None = None

    def selection(self) -> Selection:
        """The same, as the log takes it, with the `min_` limits that a subclass has."""
        return Selection(
            start_ms=self.start,
            end_ms=self.end,
            search=self.q or None,
            metric=self.metric,
            labels=self.labels or {},
            exact=self.exact,
            incident=self.incident,
            **self.model_dump(include={"min_significance", "min_severity"}),
        )


class Filter(SeriesFilter):
    """Which part of the log."""

    min_significance: float | None = Field(None, ge=0)

    def check_width(self, width_ms: int | None, most_periods: int) -> None:
        """Refuse a length of period that would cut the range into too many."""
        if width_ms is None:
            return
        if self.start is None or self.end is None:
            raise FieldError("", "width", "needs start and end")
        if (self.end - self.start) // width_ms > most_periods:
            raise FieldError("", "width", f"the range may hold {most_periods} periods")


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

    status: AlertStatus | None = None
    min_severity: Severity | None = None


class HistogramQuery(Filter):
    """The bars to count anomalies in."""

    period: Literal["hour", "day", "week", "month"] = "day"
    timezone: Zone = Field("UTC", description="Where the periods begin.")
    width: Duration | None = Field(
        None, gt=0, description="A fixed length instead of `period`. Needs `start` and `end`."
    )


class GroupQuery(Filter):
    """What to group by."""

    by: str | None = Field(
        None,
        max_length=1000,
        description="A label, or `__name__` for the metric. By default the most widespread label.",
    )
    limit: int = Field(20, ge=1, le=200)


class AnomalyGroupQuery(GroupQuery):
    """Groups of anomalies, perhaps over time."""

    width: Duration | None = Field(
        None, gt=0, description="Also count by periods of this length. Needs `start` and `end`."
    )


class IncidentGroupQuery(GroupQuery):
    """Groups of incidents."""

    status: AlertStatus | None = None
    min_severity: Severity | None = None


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


@routes.add("GET", "/api/v1/incidents/groups", answers.Grouping)
async def list_incident_groups(cluster: Peers, given: IncidentGroupQuery) -> Json:
    """Count all the incidents that fit a filter, by a label's value."""
    return await asyncio.to_thread(
        group_incidents, cluster.node.log, given.selection(), given.by, given.limit, given.status
    )


@routes.add("GET", "/api/v1/incidents/{id}", answers.IncidentDetail)
async def get_incident(cluster: Peers, given: OneIncident) -> Json:
    """One incident: why it fired, what each model predicted, its causes and its commands."""
    if detail := await asyncio.to_thread(incident_detail, cluster.node.log, given.id):
        return detail
    raise not_logged("incident", given.id, "id")


@routes.add("GET", "/api/v1/anomalies", answers.AnomalyList)
async def list_anomalies(cluster: Peers, given: AnomalyQuery) -> Json:
    """List anomalies, newest first."""
    return await messages(cluster, "anomalies", given, rule_based=given.rule_based)


@routes.add("GET", "/api/v1/anomalies/groups", answers.Grouping)
async def list_anomaly_groups(cluster: Peers, given: AnomalyGroupQuery) -> Json:
    """Count all the anomalies that fit a filter, by a label's value and, for swim lanes, time."""
    given.check_width(given.width, _MOST_CELLS)
    return await asyncio.to_thread(
        group_anomalies, cluster.node.log, given.selection(), given.by, given.limit, given.width
    )


@routes.add("GET", "/api/v1/anomalies/histogram", answers.Histogram)
async def get_histogram(cluster: Peers, given: HistogramQuery) -> Json:
    """Count anomalies by period, oldest first. Periods without any are left out."""
    given.check_width(given.width, _MOST_BARS)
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
        "situation": next(iter(log.situations(own, limit=1).items), None),
        "first_anomaly": first,
        "latest_anomaly": latest,
        **{topic: log.messages(topic, own, limit=_MOST_PER_INCIDENT).items for topic in topics},
    }


async def appears(look_up: Callable[[], object]) -> bool:
    """Whether the log has something, or has it within a moment.

    A program that answers an alert at once may be quicker than this worker's copy of the log.
    """
    for seconds in _LOG_WAITS_SECONDS:
        await asyncio.sleep(seconds)
        if await asyncio.to_thread(look_up):
            return True
    return False


def not_logged(what: str, identity: str, field: str) -> ApiError:
    """The error for an id that the log does not hold."""
    message = f"the log has no {what} {identity!r:.60}; it may be past the log's retention"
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
