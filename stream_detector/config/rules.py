"""Rules: which series, on what condition and at what times, raise what alert and commands."""

from datetime import date
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, field_validator, model_validator

from stream_detector.config.base import Duration, Match, Section, Time, duration
from stream_detector.schedule.recurrence import parse_recurrence

Severity = Literal["info", "warning", "critical"]


def _schedule(text: str) -> str:
    parse_recurrence(text)
    return text


Schedule = Annotated[str, Field(max_length=200), AfterValidator(_schedule)]


class Condition(Section):
    """A model's anomaly (the default), a fixed bound, a change, or silence."""

    direction: Literal["both", "up", "down"] = "both"
    significance: float | None = Field(None, ge=1)
    tail_probability: float | None = Field(None, gt=0, lt=0.5)
    above: float | None = None
    below: float | None = None
    change_percent: float | None = Field(None, gt=0)
    against: Literal["previous", "day", "week", "year"] = "previous"
    period: Literal["value", "day", "week", "month"] = "value"
    silence: bool = False

    @property
    def kind(self) -> Literal["anomaly", "bound", "change", "silence"]:
        """Which of the four this is."""
        if self.silence:
            return "silence"
        if self.change_percent is not None:
            return "change"
        return "anomaly" if self.above is None and self.below is None else "bound"

    @model_validator(mode="after")
    def _one_kind(self) -> "Condition":
        kinds = (
            (self.significance, self.tail_probability),
            (self.above, self.below),
            (self.change_percent,),
            (self.silence or None,),
        )
        if sum(any(key is not None for key in keys) for keys in kinds) > 1:
            raise ValueError(
                "give only one of: significance or tail_probability; above or below; "
                "change_percent; silence"
            )
        if self.against != "previous" and self.kind != "change":
            raise ValueError("against needs change_percent")
        if self.period != "value" and self.kind not in ("bound", "change"):
            raise ValueError("period needs above, below or change_percent")
        if (self.period, self.against) in {("week", "day"), ("month", "day"), ("month", "week")}:
            raise ValueError(f"a {self.period} cannot be compared with a {self.against} earlier")
        return self


class During(Section):
    """When a rule holds. Every part that is given must fit."""

    dates: tuple[date, ...] = ()
    start: Time | None = None
    end: Time | None = None
    schedule: Schedule | None = None


class Action(Section):
    """A command to send. A `target` of `{label}` stands for that label's value."""

    action: str = Field(min_length=1, max_length=100)
    target: str = Field(min_length=1, max_length=253)
    process: str = Field(min_length=1, max_length=253)
    cooldown: Duration = duration("10m")
    max_per_hour: int = Field(3, ge=1, le=1000)
    expires_after: Duration = duration("5m", gt=0)


class Rule(Section):
    """A `[[rules]]` table, or a rule made through the API."""

    name: str = Field(min_length=1, max_length=200)
    match: Match = Match()
    condition: Condition = Condition()
    during: During | None = None
    severity: Severity = "warning"
    actions: tuple[Action, ...] = Field((), max_length=20)

    @field_validator("name")
    @classmethod
    def _is_free(cls, name: str) -> str:
        if name in ("anomaly", "silence"):
            raise ValueError(f"'{name}' is the name of a built-in rule")
        return name
