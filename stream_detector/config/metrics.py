"""Everything that can differ from one metric to the next."""

from typing import Any, Literal

from pydantic import Field, model_validator

from stream_detector.config.base import Duration, Match
from stream_detector.config.detection import DetectionSettings

Granularity = Literal["day", "week", "month"]


class MetricSettings(DetectionSettings):
    """The `[defaults]` table."""

    counter: bool | None = None
    window: Duration | None = Field(None, gt=0)
    window_function: Literal["sum", "mean", "count"] = "sum"
    silence: bool = True
    silence_after: Duration | None = Field(None, gt=0)
    rollups: tuple[Granularity, ...] = ()
    rollup_function: Literal["sum", "mean"] = "sum"
    dimensions: tuple[str, ...] = ()
    per: str | None = None


class MetricOverride(MetricSettings):
    """A `[[metrics]]` table: what it sets replaces the defaults for the series it matches."""

    match: Match

    @model_validator(mode="after")
    def _ratio_needs_one_metric(self) -> "MetricOverride":
        if self.per and (not self.dimensions or set(self.match.metric) & set("*?[")):
            raise ValueError("'per' needs 'dimensions' and a match on one metric's whole name")
        return self

    def changes(self) -> dict[str, Any]:
        """The keys that this table sets."""
        return {name: getattr(self, name) for name in self.model_fields_set - {"match"}}
