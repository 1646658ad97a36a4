"""All that the engine is told besides values: the records of `NAME.events`, and clock ticks.

Every control reaches every shard. A shard that holds nothing it concerns ignores it.
"""

from typing import Any, Literal, get_args

import orjson
from pydantic import Field, ValidationInfo, field_validator

from stream_detector.config.base import FieldError, Match, Section, Time, validated
from stream_detector.config.rules import Rule, Schedule
from stream_detector.core.errors import InputError
from stream_detector.core.messages import stable_id
from stream_detector.core.text import suggestion
from stream_detector.core.times import MINUTE_MS, format_time

MAX_CONTROL_BYTES = 64 * 1024

Effect = Literal["suppress", "widen", "annotate"]
Verdict = Literal["false_alarm", "real", "new_normal"]


class Event(Section):
    """Something known to be going on. Sent again with the same `id`, it replaces itself."""

    type: Literal["event"] = "event"
    id: str | None = Field(None, min_length=1, max_length=200)
    kind: str = Field(min_length=1, max_length=100)
    title: str = Field("", max_length=1000)
    match: Match = Match()
    start: Time
    end: Time | None = None
    effect: Effect | None = None
    factor: float = Field(2.0, ge=1, le=1000)

    @property
    def identity(self) -> str:
        """The given `id`, or one that follows from what the event says."""
        return self.id or stable_id(self.kind, self.title, self.match.model_dump_json(), self.start)

    @property
    def until(self) -> int:
        """The first time that the event does not cover. Without an end it lasts 15 minutes."""
        return self.start + 15 * MINUTE_MS if self.end is None else max(self.end, self.start + 1)

    @property
    def acts_as(self) -> Effect:
        """The given effect, or that of the event's kind."""
        return self.effect or ("suppress" if self.kind.lower() == "maintenance" else "annotate")

    def summary(self) -> dict[str, str]:
        """The event as an anomaly lists it."""
        return {
            "id": self.identity,
            "kind": self.kind,
            "title": self.title,
            "start": format_time(self.start),
            "end": format_time(self.until),
            "effect": self.acts_as,
        }

    @field_validator("end")
    @classmethod
    def _ends_after_start(cls, end: int | None, given: ValidationInfo) -> int | None:
        if end is not None and end < given.data.get("start", end):
            raise ValueError("the end is before the start")
        return end


class DeleteEvent(Section):
    """Withdraws an event."""

    type: Literal["delete_event"] = "delete_event"
    id: str


class Feedback(Section):
    """A person's judgement of an incident."""

    type: Literal["feedback"] = "feedback"
    incident: str = Field(min_length=1, max_length=200)
    verdict: Verdict


class DeleteFeedback(Section):
    """Takes back what was said of an incident, and the tolerance that a false alarm added."""

    type: Literal["delete_feedback"] = "delete_feedback"
    incident: str = Field(min_length=1, max_length=200)


class SituationFeedback(Section):
    """A person's judgement of a situation, and so of its members. No verdict takes it back."""

    type: Literal["situation_feedback"] = "situation_feedback"
    situation: str = Field(min_length=1, max_length=200)
    verdict: Verdict | None = None


class AddRule(Section):
    """Adds a rule, or replaces the added rule of that name."""

    type: Literal["add_rule"] = "add_rule"
    rule: Rule


class DeleteRule(Section):
    """Removes an added rule."""

    type: Literal["delete_rule"] = "delete_rule"
    name: str


class AddSpecialModel(Section):
    """Gives one series a special model, for a schedule such as `every Sunday 10:00-14:00`."""

    type: Literal["add_special_model"] = "add_special_model"
    metric: str
    labels: dict[str, str] = {}
    schedule: Schedule


class DeleteSpecialModel(Section):
    """Removes a series' special model."""

    type: Literal["delete_special_model"] = "delete_special_model"
    metric: str
    labels: dict[str, str] = {}
    name: str


class ResetSeries(Section):
    """Makes a series forget all that it has learned."""

    type: Literal["reset_series"] = "reset_series"
    metric: str
    labels: dict[str, str] = {}


class Tick(Section):
    """Says that all input up to `now` is in the log, and has flowed unbroken from `since` on."""

    type: Literal["tick"] = "tick"
    now: int
    since: int


Change = (
    Event
    | DeleteEvent
    | Feedback
    | DeleteFeedback
    | SituationFeedback
    | AddRule
    | DeleteRule
    | AddSpecialModel
    | DeleteSpecialModel
    | ResetSeries
)
Control = Change | Tick

_CHANGES = {kind.model_fields["type"].default: kind for kind in get_args(Change)}


def parse_change(given: Any) -> Change:
    """The change that a user's JSON object describes. Without a `type` it is an event."""
    if not isinstance(given, dict):
        raise InputError("an event must be a JSON object")
    name = given.get("type", "event")
    if not isinstance(name, str) or name not in _CHANGES:
        raise FieldError("", "type", f"{name!r:.60} is unknown{suggestion(name, _CHANGES)}")
    change: Change = validated(_CHANGES[name], given)
    return change


def decode_change(record: bytes) -> Change:
    """The change in a record of `NAME.events`."""
    if len(record) > MAX_CONTROL_BYTES:
        raise InputError(f"an event may have {MAX_CONTROL_BYTES} bytes, not {len(record)}")
    try:
        return parse_change(orjson.loads(record))
    except orjson.JSONDecodeError as error:
        raise InputError(f"not JSON: {error}") from None


def encode_control(control: Control) -> bytes:
    """JSON that `decode_control` reads back, and `decode_change` too unless it is a tick."""
    return control.model_dump_json(exclude_none=True).encode()


def decode_control(record: bytes) -> Control:
    """A control that `encode_control` wrote."""
    given = orjson.loads(record)
    return validated(Tick, given) if given.get("type") == "tick" else parse_change(given)
