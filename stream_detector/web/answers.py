"""The shapes of the API's answers, for `/openapi.json`. Tests hold the real answers to them."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from stream_detector.config.base import Match
from stream_detector.config.metrics import Granularity
from stream_detector.config.rules import Rule, Severity
from stream_detector.controls import Effect
from stream_detector.engine.history import Resolution

Number = float | None


class _Shape(BaseModel):
    model_config = ConfigDict(defer_build=True)


class Named(_Shape):
    """The name of a series."""

    metric: str
    labels: dict[str, str]


class _Paged(_Shape):
    next: str | None = Field(description="The `after` of the next page; null on the last.")


class _Partial(_Shape):
    missing_shards: list[int] = Field(description="The shards that did not answer.")


class _Band(_Shape):
    expected: Number
    lower: Number
    upper: Number


class Error(_Shape):
    """Why a request was refused."""

    error: str
    field: str | None = Field(description="The path of the field at fault, if one is.")
    missing_shards: list[int] = []


class Health(_Shape):
    """All is well."""

    status: Literal["ok"]


class Status(_Partial):
    """The cluster. `ready` and `lag`, in records by stage, are those of the worker that answers."""

    name: str
    topics: str
    shards: int
    series: int
    ready: bool
    lag: dict[str, int]


class Taken(_Shape):
    """How many values Kafka now has."""

    accepted: int


class Accepted(_Shape):
    """Kafka has the change. `id` names what it is about."""

    id: str


class SeriesSummary(Named, _Band):
    """A series and its latest verdict. The value of a counter is its rate a second."""

    timestamp: datetime | None
    value: Number
    score: Number
    threshold: Number
    anomalous: bool
    silent: bool
    counter: bool
    warming_up: bool
    values: int = Field(description="How many it has had.")
    step_ms: int | None
    incident: str | None
    is_aggregate: bool


class SeriesList(_Paged, _Partial):
    """Some series, and how many fit the search in all."""

    series: list[SeriesSummary]
    total: int


class Cause(_Shape):
    """A slice at fault. `share` is its part of the aggregate's change."""

    slice: dict[str, str]
    actual: Number
    expected: Number
    share: Number
    significance: Number


class _Figures(Named, _Band):
    value: Number
    significance: Number = Field(description="The score as a multiple of the threshold.")
    granularity: Granularity | None
    reason: str
    causes: list[Cause] | None = None


class _Scored(_Figures):
    timestamp: datetime
    score: Number
    threshold: Number
    direction: str


class OpenIncident(_Scored):
    """An open incident with its latest figures. Without a severity, it has raised no alert."""

    id: str
    started_at: datetime
    severity: Severity | None
    rules: list[str]
    anomalies: int


class Model(_Shape):
    """One of a series' models, and its recent error."""

    name: str
    error: Number


class SpecialModel(_Shape):
    """A model for certain times only, and how often those have come."""

    name: str
    origin: str
    occurrences: int


class SeriesState(SeriesSummary):
    """All that is known of a series. `tolerance` multiplies its threshold."""

    form: str
    weights: dict[str, Number]
    models: list[Model]
    special_models: list[SpecialModel]
    tolerance: float
    timezone: str
    holidays: str | None
    aggregate: Named | None = Field(description="The aggregate of which this is a slice.")
    incidents: list[OpenIncident]


class SpecialTime(_Shape):
    """A special day, or one span of a special model's schedule."""

    name: str
    start: datetime
    end: datetime


class SpecialModelList(Named):
    """A series' special models."""

    special_models: list[SpecialModel]
    times: list[SpecialTime]


class Prediction(_Band):
    """A value to come."""

    timestamp: datetime


class Point(Prediction):
    """A value with its band. `count`, `min` and `max` are those of an hour or a day."""

    value: Number
    anomaly: bool
    count: int = 1
    min: Number = None
    max: Number = None


class History(Named):
    """A series' past, oldest first."""

    resolution: Resolution
    thinned: bool
    history: list[Point]


class Forecast(Named):
    """A series' future."""

    warming_up: bool
    forecast: list[Prediction]


class Slice(SeriesSummary):
    """A slice of an aggregate."""

    slice: dict[str, str]


class Suggestion(_Shape):
    """A fault in one slice that its aggregate did not show."""

    slice: dict[str, str]
    series: Named
    timestamp: datetime
    direction: str
    reason: str


class Slices(Named):
    """An aggregate's most unusual slices, how many it has, and suggestions, newest first."""

    total: int
    slices: list[Slice]
    suggestions: list[Suggestion]


class AnalyzedPoint(Prediction):
    """A value as a method judged it. A method may add figures of its own."""

    model_config = ConfigDict(extra="allow")

    value: Number
    significance: Number


class Analysis(Named):
    """What a method found. `model` differs by method."""

    resolution: Resolution
    method: str
    confidence: float
    side: str
    step: str
    anomalies: list[AnalyzedPoint]
    forecast: list[Prediction]
    model: dict[str, Any]
    notes: list[str]
    points: list[AnalyzedPoint] = []


class _Message(_Shape):
    schema_: Literal[1] = Field(alias="schema")
    id: str


class ModelScore(_Shape):
    """One model's opinion of a value."""

    name: str
    prediction: Number
    score: Number
    counted: bool = True


class EventSummary(_Shape):
    """An event that was taken into account."""

    id: str
    kind: str
    title: str
    start: datetime
    end: datetime
    effect: Effect


class Anomaly(_Message, _Scored):
    """A message of `NAME.anomalies`."""

    incident: str
    rule: str | None
    models: list[ModelScore]
    events: list[EventSummary]


class Alert(_Message, _Scored):
    """A message of `NAME.alerts`."""

    incident: str
    status: Literal["firing", "resolved"]
    severity: Severity
    rule: str
    started_at: datetime
    ended_at: datetime | None


class Command(_Message, Named):
    """A message of `NAME.commands`."""

    incident: str
    action: str
    target: str
    process: str
    timestamp: datetime
    expires_at: datetime
    rule: str
    cooldown_seconds: float
    max_per_hour: int


class Notice(_Message):
    """A message of `NAME.notices`. Each kind may add fields of its own."""

    model_config = ConfigDict(extra="allow")

    kind: str
    metric: str | None = None
    labels: dict[str, str] = {}
    timestamp: datetime
    text: str
    incident: str | None = None


class Incident(_Figures):
    """An incident, with the figures of its first alert and its highest significance."""

    id: str
    status: Literal["firing", "resolved"]
    severity: Severity
    rules: list[str]
    started_at: datetime
    ended_at: datetime | None
    anomalies: int


class IncidentList(_Paged, _Partial):
    """Some incidents, and how many of those that fit the filter are open."""

    incidents: list[Incident]
    firing: int


class IncidentDetail(_Shape):
    """An incident and what was said about it. `incident` is null if it raised no alert."""

    incident: Incident | None
    first_anomaly: Anomaly | None
    latest_anomaly: Anomaly | None
    alerts: list[Alert]
    commands: list[Command]
    notices: list[Notice]


class AnomalyList(_Paged):
    """Some anomalies."""

    anomalies: list[Anomaly]


class AlertList(_Paged):
    """Some alerts."""

    alerts: list[Alert]


class CommandList(_Paged):
    """Some commands."""

    commands: list[Command]


class NoticeList(_Paged):
    """Some notices."""

    notices: list[Notice]


class FeedbackList(_Paged):
    """Notices of the kind `feedback`, each with its `verdict`."""

    feedback: list[Notice]


class Bar(_Shape):
    """The anomalies of one period, by who found them."""

    start: datetime
    end: datetime
    automatic: int
    rule_based: int


class Histogram(_Shape):
    """The periods that have anomalies."""

    bars: list[Bar]


class KnownEvent(EventSummary):
    """An event, and the series that it is about."""

    match: Match
    factor: float


class EventList(_Paged):
    """Some events."""

    events: list[KnownEvent]


class KnownRule(Rule):
    """A rule, and where it comes from."""

    source: Literal["configuration", "added"]


class RuleList(_Paged):
    """Some rules."""

    rules: list[KnownRule]
