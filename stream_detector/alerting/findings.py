"""What the engine found, in the form that incidents and rules work on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from stream_detector.controls import Event
from stream_detector.core.messages import (
    Cause,
    Figures,
    Granularity,
    Message,
    ModelScore,
    stable_id,
)
from stream_detector.core.series import Series
from stream_detector.core.times import format_time

# The sources of incidents that need no rule. Any other source is a rule's name.
MODELS = "anomaly"
SILENCE = "silence"

_SERIES_ID_DIGITS = 16


class Subject(NamedTuple):
    """A series, with what alerting needs to know of it."""

    series: Series
    key: bytes
    id: int
    timezone: str
    for_ms: int = 0


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One anomalous value, period or silence.

    `time_ms` is what it is about; `known_ms` is when that was over, such as a window's end.
    """

    subject: Subject
    source: str
    time_ms: int
    known_ms: int
    value: float | None
    direction: str
    reason: str
    step_ms: int = 0
    expected: float | None = None
    lower: float | None = None
    upper: float | None = None
    score: float = 1.0
    threshold: float = 1.0
    sigmas: float = 0.0
    models: Sequence[ModelScore] = ()
    events: Sequence[Event] = ()
    granularity: Granularity | None = None
    causes: list[Cause] | None = None

    @property
    def significance(self) -> float:
        """The factor by which the threshold would have to grow to let this pass."""
        return self.score / self.threshold if self.threshold > 0 else 1.0

    def figures(self) -> Figures:
        """The fields that an anomaly and the alert it raises have in common."""
        figures: Figures = {
            "metric": self.subject.series.metric,
            "labels": self.subject.series.labels,
            "timestamp": format_time(self.time_ms),
            "value": self.value,
            "expected": self.expected,
            "lower": self.lower,
            "upper": self.upper,
            "score": self.score,
            "threshold": self.threshold,
            "significance": self.significance,
            "direction": self.direction,
            "granularity": self.granularity,
            "reason": self.reason,
        }
        if self.causes is not None:
            figures["causes"] = self.causes
        return figures

    def message(self, incident: str) -> Message:
        """The anomaly message."""
        return Message.of(
            "anomalies",
            (incident, self.time_ms),
            incident=incident,
            **self.figures(),
            rule=None if self.source == MODELS else self.source,
            models=list(self.models),
            events=[event.summary() for event in self.events],
        )


class Ending(NamedTuple):
    """The end of a series' incident from one source, if it has one."""

    subject: Subject
    source: str
    time_ms: int
    why: str = "back to normal"


def incident_id(finding: Finding) -> str:
    """The id of the incident that `finding` opens.

    It holds the series' id and whether the models raised it, which is all that feedback needs
    to know however long ago the incident ended.
    """
    mark = "0" if finding.source == MODELS and not finding.granularity else "1"
    digest = stable_id(finding.source, finding.granularity, finding.time_ms)
    return f"{finding.subject.id:0{_SERIES_ID_DIGITS}x}{mark}{digest[:11]}"


def is_from_models(incident: str) -> bool:
    """Whether the streaming models raised an incident, and not a rule, a roll-up or silence."""
    return incident.startswith("0", _SERIES_ID_DIGITS)


def series_id_of(incident: str) -> int | None:
    """The series id in an incident's id, if it is one."""
    try:
        return int.from_bytes(bytes.fromhex(incident[:_SERIES_ID_DIGITS]))
    except ValueError:
        return None


def notice(series: Series, kind: str, time_ms: int, text: str, /, **fields: Any) -> Message:
    """A message about a change that is no anomaly."""
    return Message.of(
        "notices",
        (series.key, kind, time_ms, text, fields.get("incident"), fields.get("sequence")),
        kind=kind,
        metric=series.metric,
        labels=series.labels,
        timestamp=format_time(time_ms),
        text=text,
        **fields,
    )
