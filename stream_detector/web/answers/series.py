"""The shapes of the answers about series."""

from datetime import datetime
from typing import Any, Literal

from pydantic import ConfigDict, Field

from stream_detector.core.messages import Figures, Number, Severity, Timestamp
from stream_detector.engine.history import Resolution
from stream_detector.web.answers import Named, Partial, ResultPage, Shape


class _Band(Shape):
    expected: Number
    lower: Number
    upper: Number


class SeriesSummary(Named, _Band):
    """A series and its latest verdict. The value of a counter is its rate a second."""

    timestamp: datetime | None
    value: Number
    score: Number
    threshold: Number
    anomalous: bool
    silent: bool
    ended: bool = Field(description="Its source has marked it as stale.")
    ignored: bool
    counter: bool
    warming_up: bool
    values: int = Field(description="How many it has had.")
    step_ms: int | None
    incident: str | None
    is_aggregate: bool


class SeriesList(ResultPage, Partial):
    """Some series, and how many fit the search in all."""

    series: list[SeriesSummary]
    total: int


class RankedSeries(Named):
    """A series in a period. `value` and `expected` are its means there."""

    score: float = Field(
        description="The root mean square of its deviations, where 1 is the edge of the band."
    )
    direction: Literal["up", "down", "silent"]
    value: Number
    expected: Number
    before: Number = Field(description="Its mean in the period of the same length just before.")
    anomalous: bool


class Ranking(Partial):
    """The most unusual series, and how many were ranked."""

    series: list[RankedSeries]
    total: int


class OpenIncident(Figures):
    """An open incident with its latest figures. Without a severity, it has raised no alert."""

    id: str
    started_at: Timestamp
    severity: Severity | None
    rules: list[str]
    anomalies: int


class Model(Shape):
    """One of a series' models, and its recent error."""

    name: str
    error: Number


class SpecialModel(Shape):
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
    sensitivity: float
    unit: str = Field(description="Of the values as they arrive; empty if none is known.")
    timezone: str
    holidays: str | None
    aggregate: Named | None = Field(description="The aggregate of which this is a slice.")
    incidents: list[OpenIncident]


class SpecialTime(Shape):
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


class Suggestion(Shape):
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
