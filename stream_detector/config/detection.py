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

    timezone: Zone = "UTC"
    holidays: Annotated[str, AfterValidator(check_holidays)] | None = None
    special_days: dict[str, tuple[Days, ...]] = {}
    calendar: Annotated[Path, AfterValidator(_readable_calendar)] | None = None

    sensitivity: float = Field(1.0, ge=0.01, le=100)
    direction: Literal["both", "up", "down"] = "both"
    min_deviation: float = Field(0.0, ge=0)
    min_relative_deviation: float = Field(0.0, ge=0, le=1000)
    min_volume: float = Field(0.0, ge=0)
    two_in_a_row: bool = False
    combine: Literal["lowest", "mean", "highest", "mode", "vote"] = "lowest"
    vote_share: float = Field(0.5, gt=0, le=1)

    form: Literal["auto", "additive", "multiplicative"] = "auto"
    level_weight: float | None = Field(None, ge=1e-6, le=1)
    trend_weight: float | None = Field(None, ge=0, le=1)
    season_weight: float | None = Field(None, ge=0, le=1)
    learn_anomalies_as: Literal["prediction", "edge"] = "prediction"
    accept_shift_after: Duration | Literal["never"] | None = None
    capture_patterns: bool = True

    warm_up_values: int = Field(32, ge=12, le=100_000_000)
    resolve_after: Duration | None = None
    allowed_lateness: Duration = duration("10m")

    @field_validator("accept_shift_after", mode="wrap")
    @classmethod
    def _duration_or_never(cls, given: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(given)
        except ValueError:
            raise ValueError(
                f"{given!r:.60} is neither a duration such as '12h' nor 'never'"
            ) from None
