"""Everything that can differ from one metric to the next."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from stream_detector.config.base import Duration, Match
from stream_detector.config.detection import DetectionSettings
from stream_detector.core.messages import Granularity


class MetricSettings(DetectionSettings):
    """The `[defaults]` table."""

    ignore: bool | None = Field(
        None,
        description="Whether the series are left unwatched. They still feed derived series. "
        "By default only a histogram's buckets are.",
    )
    for_: Duration | None = Field(
        None, alias="for", description="How long an anomaly must last before it alerts."
    )
    counter: bool | None = Field(
        None,
        description="Whether values are running totals, whose rate is judged. By default the "
        "declared type, the name and the series' behaviour decide.",
    )
    quantiles: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(
        (0.5, 0.9, 0.99),
        max_length=10,
        description="The quantiles to derive from a histogram. Match its `_bucket` series.",
    )
    window: Duration | None = Field(
        None, gt=0, description="Makes the records raw events, judged once for each such window."
    )
    window_function: Literal["sum", "mean", "count"] = Field(
        "sum", description="How a window's events become one value."
    )
    silence: bool = Field(True, description="Whether a regular series that stops is reported.")
    silence_after: Duration | None = Field(
        None, gt=0, description="The wait before that; by default 3 steps, and at least a minute."
    )
    rollups: tuple[Granularity, ...] = Field(
        (), description="The periods whose totals are judged too."
    )
    rollup_function: Literal["sum", "mean"] = Field(
        "sum", description="How a period's values become its total."
    )
    dimensions: tuple[str, ...] = Field(
        (), description="Labels to sum over. The sum alerts, and names the slices at fault."
    )
    per: str | None = Field(
        None, description="With `dimensions`: the metric whose sum divides this one's."
    )


class MetricOverride(MetricSettings):
    """A `[[metrics]]` table: what it sets replaces the defaults for the series it matches."""

    match: Match = Field(description="The series that this table is for.")

    @model_validator(mode="after")
    def _ratio_needs_one_metric(self) -> "MetricOverride":
        if self.per and (not self.dimensions or set(self.match.metric) & set("*?[")):
            raise ValueError("'per' needs 'dimensions' and a match on one metric's whole name")
        return self

    def changes(self) -> dict[str, Any]:
        """The keys that this table sets."""
        return {name: getattr(self, name) for name in self.model_fields_set - {"match"}}
