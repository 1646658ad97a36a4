"""Series that the detector computes from other series."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, field_validator, model_validator

from stream_detector.config.base import Match, Section

BUCKET_ENDING = "_bucket"
MOST_DERIVATIONS = 1000

Function = Literal["sum", "mean", "min", "max", "quantile", "histogram"]


class Derivation(Section):
    """A `[[derive]]` table: one series for each group of the series that `match` chooses."""

    name: str = Field(min_length=1, max_length=200, description="The new series' metric.")
    match: Match = Field(
        description="The inputs: one metric's whole name, with any conditions on labels."
    )
    per: Match | None = Field(
        None, description="Inputs whose sum divides that of `match`, which makes a ratio."
    )
    by: tuple[str, ...] | None = Field(
        None, description="The labels that the new series keep. An empty list gives one series."
    )
    without: tuple[str, ...] = Field(
        (), description="The labels that the new series lose, if `by` is not given."
    )
    function: Function = Field(
        "sum",
        description="How a group's values become one. `histogram` merges buckets, and gives "
        "NAME_rate, NAME_mean and the quantiles.",
    )
    quantile: float | None = Field(
        None, ge=0, le=1, description="For the function `quantile`: which one, such as 0.9."
    )

    @field_validator("match", "per")
    @classmethod
    def _names_one_metric(cls, match: Match | None) -> Match | None:
        if match is not None and set(match.metric) & set("*?["):
            raise ValueError(f"{match.metric!r:.60} must be one metric's whole name")
        return match

    @model_validator(mode="after")
    def _keys_agree(self) -> "Derivation":
        if self.by is not None and self.without:
            raise ValueError("give 'by' or 'without', not both")
        if (self.function == "quantile") != (self.quantile is not None):
            raise ValueError("'quantile' and function = \"quantile\" need each other")
        if self.per and self.function != "sum":
            raise ValueError("'per' divides two sums, so it takes no other function")
        if self.function == "histogram" and not self.match.metric.endswith(BUCKET_ENDING):
            raise ValueError(f"a histogram's match names its buckets, which end in {BUCKET_ENDING}")
        return self

    @property
    def inputs(self) -> set[str]:
        """The metrics that it reads."""
        metrics = {self.match.metric, *([self.per.metric] if self.per else [])}
        if self.function == "histogram":
            metrics.add(self.match.metric.removesuffix(BUCKET_ENDING) + "_sum")
        return metrics


def _independent(tables: tuple[Derivation, ...]) -> tuple[Derivation, ...]:
    """A later table replaces an earlier one of its name, so that a preset's can be changed."""
    by_name = {table.name: table for table in tables}
    for table in by_name.values():
        if derived := sorted(table.inputs & by_name.keys()):
            raise ValueError(f"{table.name!r} reads {derived[0]!r}, which is itself derived")
    return tuple(by_name.values())


Derivations = Annotated[
    tuple[Derivation, ...], Field(max_length=MOST_DERIVATIONS), AfterValidator(_independent)
]
