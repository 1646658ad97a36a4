"""How a series is judged."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from stream_detector.config.base import Duration, Section, Zone, duration
from stream_detector.schedule.special_days import check_holidays, own_days, special_days


def _as_text(given: object) -> object:
    """TOML reads an unquoted date as a date."""
    return given.isoformat() if isinstance(given, date) else given


def _valid_days(entry: str) -> str:
    own_days(entry)
    return entry


def _readable_calendar(path: Path) -> Path:
    special_days(calendar=path)
    return path


Days = Annotated[str, BeforeValidator(_as_text), AfterValidator(_valid_days)]


class DetectionSettings(Section):
    """The keys of `[defaults]` and `[[metrics]]` that the models use. None leaves it to them."""

    timezone: Zone = Field("UTC", description="The time zone whose clock the seasons follow.")
    holidays: Annotated[str, AfterValidator(check_holidays)] | None = Field(
        None, description="The country, such as `US` or `DE-BY`, whose holidays are special days."
    )
    special_days: dict[str, tuple[Days, ...]] = Field(
        {}, description="Your own special days: dates, ranges or schedules, by name."
    )
    calendar: Annotated[Path, AfterValidator(_readable_calendar)] | None = Field(
        None, description="An iCalendar file whose events are special days."
    )
    unit: str | None = Field(
        None,
        max_length=40,
        description="The unit that reasons show, such as `bytes`; by default the name gives it.",
    )

    sensitivity: float = Field(
        1.0, ge=0.01, le=100, description="Divides all limits, so that 2 halves the band."
    )
    direction: Literal["both", "up", "down"] = Field(
        "both", description="The side of the band on which anomalies are reported."
    )
    min_deviation: float = Field(
        0.0, ge=0, description="The least distance from the expected value that is an anomaly."
    )
    min_relative_deviation: float = Field(
        0.0, ge=0, le=1000, description="The same as a share of the expected value: 0.1 is 10%."
    )
    min_volume: float = Field(
        0.0,
        ge=0,
        description="Nothing is reported while the value and the expected one are both below this.",
    )
    two_in_a_row: bool = Field(
        False, description="Also report the second value in a row beyond 76% of the limit."
    )
    combine: Literal["lowest", "mean", "highest", "mode", "vote"] = Field(
        "lowest", description="How the scores of a series' models become one."
    )
    vote_share: float = Field(
        0.5, gt=0, le=1, description="For `vote`, the share of the models that must agree."
    )

    form: Literal["auto", "additive", "multiplicative"] = Field(
        "auto", description="Whether the season is added to the level or scales with it."
    )
    level_weight: float | None = Field(
        None, ge=1e-6, le=1, description="Pins the level's smoothing weight, alpha."
    )
    trend_weight: float | None = Field(
        None, ge=0, le=1, description="Pins the trend's smoothing weight, beta."
    )
    season_weight: float | None = Field(
        None, ge=0, le=1, description="Pins the season's smoothing weight, gamma."
    )
    learn_anomalies_as: Literal["prediction", "edge"] = Field(
        "prediction", description="What the models learn in place of an anomalous value."
    )
    accept_shift_after: Duration | Literal["never"] | None = Field(
        None,
        description="When a shift becomes the new normal; by default after 9 hours and 6 steps.",
    )
    capture_patterns: bool = Field(
        True, description="Whether incidents that keep a schedule become a special model."
    )

    warm_up_values: int = Field(
        32, ge=12, le=100_000_000, description="How many values are learned before any is judged."
    )
    resolve_after: Duration | None = Field(
        None,
        description="The quiet that ends an incident; by default 12 steps, and at most an hour.",
    )
    allowed_lateness: Duration = duration(
        "10m",
        description="How far behind its series' newest a value is still judged, "
        "provided that it is also newer than all but the series' last 32 values.",
    )

    @field_validator("accept_shift_after", mode="wrap")
    @classmethod
    def _duration_or_never(cls, given: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(given)
        except ValueError:
            raise ValueError(
                f"{given!r:.60} is neither a duration such as '12h' nor 'never'"
            ) from None
