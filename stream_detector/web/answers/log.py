"""The shapes of the answers from the report log."""

from datetime import datetime

from pydantic import Field

from stream_detector.core.messages import (
    Alert,
    AlertStatus,
    Anomaly,
    Cause,
    Command,
    Granularity,
    Notice,
    Number,
    Severity,
    Situation,
)
from stream_detector.web.answers import Named, Partial, ResultPage, Shape


class Incident(Named):
    """An incident, with the figures of its first alert and its highest significance."""

    id: str
    status: AlertStatus
    severity: Severity
    rules: list[str]
    started_at: datetime
    ended_at: datetime | None
    anomalies: int
    value: Number
    expected: Number
    lower: Number
    upper: Number
    significance: Number = Field(description="The score as a multiple of the threshold.")
    granularity: Granularity | None
    reason: str
    causes: list[Cause] | None = None


class IncidentList(ResultPage, Partial):
    """Some incidents, and how many of those that fit the filter are open."""

    incidents: list[Incident]
    firing: int


class IncidentDetail(Shape):
    """An incident and its messages. `incident` is null if it raised no alert."""

    incident: Incident | None
    situation: Situation | None = Field(description="The situation that lists it as a member.")
    first_anomaly: Anomaly | None
    latest_anomaly: Anomaly | None
    alerts: list[Alert]
    commands: list[Command]
    notices: list[Notice]


class AnomalyList(ResultPage):
    """Some anomalies."""

    anomalies: list[Anomaly]


class AlertList(ResultPage):
    """Some alerts."""

    alerts: list[Alert]


class CommandList(ResultPage):
    """Some commands."""

    commands: list[Command]


class NoticeList(ResultPage):
    """Some notices."""

    notices: list[Notice]


class FeedbackList(ResultPage):
    """Notices of the kind `feedback`, each with its `verdict`."""

    feedback: list[Notice]


class Bar(Shape):
    """The anomalies of one period, by who found them."""

    start: datetime
    end: datetime
    automatic: int
    rule_based: int


class Histogram(Shape):
    """The periods that have anomalies."""

    bars: list[Bar]


class Cell(Shape):
    """The anomalies of one group in one period."""

    start: datetime
    count: int
    series: int
    significance: Number


class Group(Shape):
    """The anomalies or incidents that share a label's value. `significance` is their highest."""

    value: str | None = Field(description="Null for the series that lack the label.")
    count: int
    series: int
    significance: Number
    cells: list[Cell] = Field([], description="With a `width`: the periods that have anomalies.")


class Grouping(Shape):
    """The largest groups, by their number of series."""

    by: str
    groups: list[Group]
    total: int = Field(description="How many groups there are.")
    labels: list[str] = Field(description="The labels to group by, the most widespread first.")
