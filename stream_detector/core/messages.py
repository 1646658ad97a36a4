"""The output messages. These types describe the topics, the report log's rows and OpenAPI.

A body is a plain dictionary. mypy checks the fields given to `Message.of`, and pydantic reads
the same types, with their docstrings, to describe and validate them.
"""

import hashlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, NotRequired, Unpack, overload

import orjson
from typing_extensions import TypedDict  # Before Python 3.12, pydantic needs this one.

SCHEMA = 1

Topic = Literal["anomalies", "alerts", "situations", "commands", "notices", "rejected"]
"""The output topics, without the leading `NAME.`."""
Destination = Topic | Literal["events"]
"""Where a message can go. One for the input topic `NAME.events` has a control as its body."""

Severity = Literal["info", "warning", "critical"]
Granularity = Literal["day", "week", "month"]
Effect = Literal["suppress", "widen", "annotate", "expect_silence"]
Verdict = Literal["false_alarm", "real", "new_normal"]
AlertStatus = Literal["firing", "resolved"]
SituationStatus = Literal["firing", "updated", "resolved"]
RejectionCause = Literal["unreadable", "future", "refused", "lost", "failed"]


class _DateTimeFormat:
    """Marks text as an RFC 3339 time in JSON Schema, without importing pydantic."""

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        return handler(schema) | {"format": "date-time"}


Timestamp = Annotated[str, _DateTimeFormat()]
Number = float | None
"""A number that may be missing. NaN and the infinities are written as null."""


class _Envelope(TypedDict):
    schema: Literal[1]
    id: str


class SeriesName(TypedDict):
    """The name of a series."""

    metric: str
    labels: Mapping[str, str]


class Cause(TypedDict):
    """A slice at fault. `share` is its part of the aggregate's change."""

    slice: dict[str, str]
    actual: Number
    expected: Number
    share: Number
    significance: Number


class ModelScore(TypedDict):
    """One model's opinion of a value. One that is not `counted` has been too inaccurate."""

    name: str
    prediction: Number
    score: Number
    counted: NotRequired[bool]


class EventSummary(TypedDict):
    """An event that was taken into account."""

    id: str
    kind: str
    title: str
    start: Timestamp
    end: Timestamp
    effect: Effect


class Figures(SeriesName):
    """A judged value. `significance` is the score as a multiple of the threshold."""

    timestamp: Timestamp
    value: Number
    expected: Number
    lower: Number
    upper: Number
    score: Number
    threshold: Number
    significance: Number
    direction: str
    granularity: Granularity | None
    reason: str
    causes: NotRequired[list[Cause]]


class _AnomalyFields(Figures):
    incident: str
    rule: str | None
    models: list[ModelScore]
    events: list[EventSummary]


class Anomaly(_Envelope, _AnomalyFields):
    """A message of `NAME.anomalies`: one anomalous value."""


class _AlertFields(Figures):
    incident: str
    status: AlertStatus
    severity: Severity
    rule: str
    started_at: Timestamp
    ended_at: Timestamp | None


class Alert(_Envelope, _AlertFields):
    """A message of `NAME.alerts`: one rule firing or resolving for one series' incident."""


class Member(SeriesName):
    """A series that is part of a situation. It has no `incident` if it stayed in its band."""

    significance: float
    incident: str | None
    started_at: Timestamp
    direction: Literal["up", "down", "silent"]
    reason: str | None


class SimilarSituation(TypedDict):
    """An earlier situation of the same kind, and the feedback that it got."""

    situation: str
    started_at: Timestamp
    labels: Mapping[str, str]
    verdict: Verdict | None


class _SituationFields(TypedDict):
    situation: str
    sequence: int
    status: SituationStatus
    timestamp: Timestamp
    started_at: Timestamp
    ended_at: Timestamp | None
    severity: Severity
    score: float
    labels: Mapping[str, str]
    series: int
    members: list[Member]
    reason: str
    rules: list[str]
    events: list[EventSummary]
    similar: list[SimilarSituation]
    verdict: Verdict | None


class Situation(_Envelope, _SituationFields):
    """A message of `NAME.situations`: one fault, across any number of series.

    `sequence` counts a situation's messages from 0. `labels` says where the fault is, `series`
    counts its members, and `members` lists up to 50 of them, the most telling first.
    """


class _CommandFields(SeriesName):
    incident: str
    action: str
    target: str
    process: str
    timestamp: Timestamp
    expires_at: Timestamp
    rule: str
    cooldown_seconds: float
    max_per_hour: int


class Command(_Envelope, _CommandFields):
    """A message of `NAME.commands`: an action that a rule asks for."""


class _NoticeFields(TypedDict):
    kind: str
    metric: str | None
    labels: Mapping[str, str]
    timestamp: Timestamp
    text: str
    incident: NotRequired[str | None]
    situation: NotRequired[str]
    sequence: NotRequired[int]
    verdict: NotRequired[Verdict | None]
    # Of the kind `values_skipped`:
    count: NotRequired[int]
    cause: NotRequired[str]
    # Of the kind `drill_down`:
    slice: NotRequired[dict[str, str]]
    series: NotRequired[SeriesName]
    direction: NotRequired[str]
    # Of the kind `command_outcome`:
    command: NotRequired[str]
    action: NotRequired[str]
    target: NotRequired[str]
    process: NotRequired[str]
    host: NotRequired[str]
    outcome: NotRequired[str]
    exit_code: NotRequired[int | None]


class Notice(_Envelope, _NoticeFields):
    """A message of `NAME.notices`: a change that is no anomaly. Its `kind` decides its fields."""


class _RejectedFields(TypedDict):
    topic: str
    partition: int
    offset: int
    cause: RejectionCause
    error: str
    payload: NotRequired[str | None]
    payload_base64: NotRequired[str]
    truncated: bool


class Rejected(_Envelope, _RejectedFields):
    """A message of `NAME.rejected`: an input record that could not be used."""


BODIES: dict[Topic, type] = {
    "anomalies": Anomaly,
    "alerts": Alert,
    "situations": Situation,
    "commands": Command,
    "notices": Notice,
    "rejected": Rejected,
}

_Identity = tuple[object, ...]


class Message(NamedTuple):
    """One JSON object for the topic `NAME.<topic>`. `BODIES` has the type of each body."""

    topic: Destination
    body: dict[str, Any]

    # fmt: off
    @overload
    @classmethod
    def of(cls, topic: Literal["anomalies"], identity: _Identity, /,
           **fields: Unpack[_AnomalyFields]) -> "Message": ...
    @overload
    @classmethod
    def of(cls, topic: Literal["alerts"], identity: _Identity, /,
           **fields: Unpack[_AlertFields]) -> "Message": ...
    @overload
    @classmethod
    def of(cls, topic: Literal["situations"], identity: _Identity, /,
           **fields: Unpack[_SituationFields]) -> "Message": ...
    @overload
    @classmethod
    def of(cls, topic: Literal["commands"], identity: _Identity, /,
           **fields: Unpack[_CommandFields]) -> "Message": ...
    @overload
    @classmethod
    def of(cls, topic: Literal["notices"], identity: _Identity, /,
           **fields: Unpack[_NoticeFields]) -> "Message": ...
    @overload
    @classmethod
    def of(cls, topic: Literal["rejected"], identity: _Identity, /,
           **fields: Unpack[_RejectedFields]) -> "Message": ...
    # fmt: on

    @classmethod
    def of(cls, topic: Topic, identity: _Identity, /, **fields: Any) -> "Message":
        """A message whose `id` follows from `identity`, so that consumers can spot a repeat."""
        return cls(topic, {"schema": SCHEMA, "id": stable_id(topic, *identity), **fields})

    def encode(self) -> bytes:
        """The JSON text. NaN and infinities become null."""
        text = orjson.dumps(self.body, option=orjson.OPT_SERIALIZE_NUMPY)
        return memoryview(text).tobytes()  # Copied, because orjson's own bytes reserve 4 KB.


def stable_id(*parts: object) -> str:
    """An id that is the same whenever `parts` are."""
    text = b"\0".join(part if isinstance(part, bytes) else str(part).encode() for part in parts)
    return hashlib.blake2b(text, digest_size=12).hexdigest()
