"""Rules: which series, on what condition and at what times, raise what alert and commands."""

from datetime import date
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, field_validator, model_validator

from stream_detector.config.base import Duration, Match, Section, Time, duration
from stream_detector.core.messages import Severity
from stream_detector.schedule.recurrence import parse_recurrence


def _schedule(text: str) -> str:
    parse_recurrence(text)
    return text


Schedule = Annotated[str, Field(max_length=200), AfterValidator(_schedule)]


class Condition(Section):
    """A model's anomaly (the default), a fixed bound, a change, or silence."""

    direction: Literal["both", "up", "down"] = Field(
        "both", description="The side on which an anomaly or a change counts."
    )
    significance: float | None = Field(
        None, ge=1, description="The least score of an anomaly, as a multiple of its threshold."
    )
    tail_probability: float | None = Field(
        None, gt=0, lt=0.5, description="The most chance that normal noise goes as far."
    )
    above: float | None = Field(None, description="Holds for values above this.")
    below: float | None = Field(None, description="Holds for values below this.")
    change_percent: float | None = Field(
        None, gt=0, description="Holds for values that differ by more than this from `against`."
    )
    against: Literal["previous", "day", "week", "year"] = Field(
        "previous", description="The earlier value that a change is measured from."
    )
    period: Literal["value", "day", "week", "month"] = Field(
        "value", description="Whether a bound or change is of each value, or of a period's total."
    )
    silence: bool = Field(False, description="Holds when the series has stopped.")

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

    dates: tuple[date, ...] = Field((), description="Only on these local dates.")
    start: Time | None = Field(None, description="Only from this time on.")
    end: Time | None = Field(None, description="Only before this time.")
    schedule: Schedule | None = Field(None, description="Only at times such as `every Saturday`.")


class Action(Section):
    """A command to send. A `target` of `{label}` stands for that label's value."""

    action: str = Field(
        min_length=1, max_length=100, description="`start`, `stop`, `restart` or your own word."
    )
    target: str = Field(min_length=1, max_length=253, description="The host to carry it out.")
    process: str = Field(min_length=1, max_length=253, description="What the action applies to.")
    cooldown: Duration = duration("10m", description="The least time between two such commands.")
    max_per_hour: int = Field(3, ge=1, le=1000, description="The most such commands in an hour.")
    expires_after: Duration = duration(
        "5m", gt=0, description="How long after the value's time the command may be carried out."
    )


class Rule(Section):
    """A `[[rules]]` table, or a rule made through the API."""

    name: str = Field(min_length=1, max_length=200, description="The name that alerts carry.")
    match: Match = Field(Match(), description="The series that the rule is for.")
    condition: Condition = Field(Condition(), description="When the rule holds.")
    for_: Duration | None = Field(
        None,
        alias="for",
        description="How long it must hold before it alerts; for an anomaly, by default the "
        "series' `for`.",
    )
    during: During | None = Field(None, description="The times to which the rule is limited.")
    severity: Severity = Field("warning", description="The severity of its alerts.")
    actions: tuple[Action, ...] = Field(
        (), max_length=20, description="The commands to send when it fires."
    )

    @field_validator("name")
    @classmethod
    def _is_free(cls, name: str) -> str:
        if name in ("anomaly", "silence"):
            raise ValueError(f"'{name}' is the name of a built-in rule")
        return name

    @model_validator(mode="after")
    def _silence_has_no_for(self) -> "Rule":
        if self.for_ is not None and self.condition.silence:
            raise ValueError("a silence rule takes no 'for'; set the series' silence_after")
        return self
