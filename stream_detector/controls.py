"""The engine's input besides values: the records of `NAME.events`, and clock ticks.

Every control reaches every shard. A shard that holds nothing it concerns ignores it.
"""

from typing import Any, Literal, get_args

import orjson
from pydantic import Field, ValidationInfo, field_validator, model_validator

from stream_detector.config.base import Duration, FieldError, Match, Section, Time, validated
from stream_detector.config.root import Config
from stream_detector.config.rules import Rule, Schedule
from stream_detector.core.errors import InputError
from stream_detector.core.messages import Effect, EventSummary, Verdict, stable_id
from stream_detector.core.text import suggestion
from stream_detector.core.times import MINUTE_MS, format_time

MAX_CONTROL_BYTES = 64 * 1024
MAX_SETTINGS_BYTES = 200 * 1024

_RELOADED = {"defaults", "metrics", "rules", "situations"}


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

    def summary(self) -> EventSummary:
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
    """Takes back the feedback on an incident, and the tolerance that a false alarm added."""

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


class Override(Section):
    """Changes settings of the series that it matches, over the file's and earlier overrides.

    It replaces the override with the same `id`, which by default follows from the match.
    """

    type: Literal["override"] = "override"
    id: str | None = Field(None, min_length=1, max_length=200)
    match: Match
    ignore: bool | None = None
    sensitivity: float | None = Field(None, ge=0.01, le=100)
    direction: Literal["both", "up", "down"] | None = None
    for_: Duration | None = Field(None, alias="for")
    comment: str = Field("", max_length=1000)

    @property
    def identity(self) -> str:
        """The given `id`, or one that follows from the match."""
        match = self.match
        return self.id or stable_id(match.metric, sorted(match.labels.items()), match.where)

    def changes(self) -> dict[str, Any]:
        """The settings that it changes, by the names of their fields."""
        names = "ignore", "sensitivity", "direction", "for_"
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    @model_validator(mode="after")
    def _changes_something(self) -> "Override":
        if not self.changes():
            raise ValueError("give at least one of ignore, sensitivity, direction and for")
        return self


class DeleteOverride(Section):
    """Removes an override."""

    type: Literal["delete_override"] = "delete_override"
    id: str = Field(min_length=1, max_length=200)


class Relearn(Section):
    """Says that history is about to come for live series, which should learn from it anew."""

    type: Literal["relearn"] = "relearn"
    match: Match


class LoadSettings(Section):
    """The parts of a worker's file that can change while it runs. They outlast a restart.

    They stay plain data here: checking them can read a calendar file, which not every host has.
    """

    type: Literal["load_settings"] = "load_settings"
    settings: dict[str, Any]

    @classmethod
    def of(cls, config: Config) -> "LoadSettings":
        """The control that puts `config` in force. Equal settings give equal controls."""
        parts = {name: getattr(config, name) for name in sorted(_RELOADED)}
        given = Config.model_construct(**parts)
        return cls(settings=given.model_dump(mode="json", include=_RELOADED, exclude_unset=True))

    def over(self, config: Config) -> Config:
        """`config` with these parts in place of its own, or a FieldError."""
        given = {name: part for name, part in self.settings.items() if name in _RELOADED}
        loaded = validated(Config, given, "the reloaded settings")
        parts: dict[str, Any] = {
            name: getattr(loaded if name in _RELOADED else config, name)
            for name in Config.model_fields
        }
        return Config.model_construct(**parts)


class MetricDescription(Section):
    """What a producer has declared about a metric."""

    metric: str
    kind: Literal["counter", "gauge", "histogram", "summary"] | None = None
    unit: str | None = None


class DescribeMetrics(Section):
    """Declared types and units. What a description leaves out stays as it was."""

    type: Literal["describe_metrics"] = "describe_metrics"
    metrics: tuple[MetricDescription, ...]


class Tick(Section):
    """Says that all input up to `now` is in the log, and has flowed unbroken from `since` on.

    The exceptions are the inputs in `blocked`, each given by the mask that its rows carry.
    """

    type: Literal["tick"] = "tick"
    now: int
    since: int
    blocked: tuple[int, ...] = Field((), exclude_if=lambda blocked: not blocked)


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
    | Override
    | DeleteOverride
    | Relearn
)
# Workers send these through `NAME.events`. The API and `send` do not offer them.
Announcement = LoadSettings | DescribeMetrics
Control = Change | Announcement | Tick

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


def decode_change(record: bytes) -> Change | Announcement:
    """What a record of `NAME.events` holds."""
    if len(record) > MAX_SETTINGS_BYTES:
        raise InputError(f"an event may have {MAX_CONTROL_BYTES} bytes, not {len(record)}")
    try:
        change = _parse(orjson.loads(record))
    except orjson.JSONDecodeError as error:
        raise InputError(f"not JSON: {error}") from None
    check_size(change, record)
    return change


def check_size(change: Change | Announcement, record: bytes) -> None:
    """Raise an InputError if `record`, which holds `change`, is too long for `NAME.events`."""
    is_settings = isinstance(change, LoadSettings)
    if len(record) > (limit := MAX_SETTINGS_BYTES if is_settings else MAX_CONTROL_BYTES):
        what = "reloaded settings" if is_settings else "an event"
        raise InputError(f"{what} may have {limit} bytes, not {len(record)}")


def encode_control(control: Control) -> bytes:
    """JSON that `decode_control` reads back, and `decode_change` too unless it is a tick."""
    return control.model_dump_json(exclude_none=True).encode()


def decode_control(record: bytes) -> Control:
    """A control that `encode_control` wrote."""
    given = orjson.loads(record)
    return validated(Tick, given) if given.get("type") == "tick" else _parse(given)


def _parse(given: Any) -> Change | Announcement:
    name = given.get("type") if isinstance(given, dict) else None
    if name == "load_settings":
        return validated(LoadSettings, given)
    return validated(DescribeMetrics, given) if name == "describe_metrics" else parse_change(given)
