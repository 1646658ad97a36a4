"""How Kafka records become rows of the log."""

import math
import sqlite3
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, get_args

import orjson

from stream_detector.config.rules import Severity
from stream_detector.core.errors import RunError
from stream_detector.core.messages import SCHEMA
from stream_detector.core.times import parse_time
from stream_detector.report.database import insert

SEVERITIES: tuple[Severity, ...] = get_args(Severity)

_BUILT_IN_RULES = (None, "anomaly", "silence")
_MAX_SIGNIFICANCE = 1e300  # SQLite rounds the very largest numbers up to infinity.
_ON_CONFLICT = {
    "messages": "DO NOTHING",
    "receivers": "(name) DO UPDATE SET since_ms = min(since_ms, excluded.since_ms)",
    "backlog": "(id) DO UPDATE SET said_ms = max(said_ms, excluded.said_ms)",
    "told": "(incident, rule, receiver) DO UPDATE SET"
    " resolved = max(resolved, excluded.resolved), said_ms = max(said_ms, excluded.said_ms)",
}

_Rows = dict[str, list[tuple[Any, ...]]]


class TopicRecord(NamedTuple):
    """A Kafka record. `topic` lacks the `NAME.`, and `said_ms` is the record's own time.

    One with no `value` only marks how far its partition has been read.
    """

    topic: str
    partition: int
    offset: int
    said_ms: int
    value: bytes | None

    @property
    def place(self) -> str:
        """Where the record is, for a message."""
        return f"{self.topic}, partition {self.partition}, offset {self.offset}"


def labels_text(labels: Mapping[str, str]) -> str:
    """The one spelling of `labels` in the log."""
    return orjson.dumps(labels, option=orjson.OPT_SORT_KEYS).decode()


def store(database: sqlite3.Connection, records: Iterable[TopicRecord]) -> list[str]:
    """Store what has not been said before, and describe each record that makes no sense."""
    tables: _Rows = {table: [] for table in _ON_CONFLICT}
    unusable = []
    for record in records:
        try:
            for table, rows in _rows(record).items():
                tables[table] += rows
        except (ValueError, KeyError, TypeError) as error:
            unusable.append(f"{record.place} ({error!r:.200})")
    for table, rows in tables.items():
        insert(database, table, rows, _ON_CONFLICT[table])
    return unusable


def _rows(record: TopicRecord) -> _Rows:
    if record.value is None:
        return {}
    text = record.value.decode()
    body = orjson.loads(text)
    if (schema := _typed(body["schema"], int)) != SCHEMA:
        raise RunError(
            f"{record.place} has schema {schema}, and this release reads {SCHEMA}; "
            "upgrade this worker"
        )
    if record.topic == "deliveries":
        return _delivery_rows(body, record.said_ms)
    return {"messages": [_message_row(record, body, text)]}


def _typed(given: Any, *kinds: type) -> Any:
    if not isinstance(given, kinds):
        raise TypeError(f"{given!r:.40} is not {kinds[0].__name__}")
    return given


def _message_row(record: TopicRecord, body: dict[str, Any], text: str) -> tuple[Any, ...]:
    if record.topic == "alerts":
        happened = body.get("ended_at") or body["started_at"]
    else:
        happened = body.get("timestamp")
    labels = _typed(body.get("labels") or {}, dict)
    for value in labels.values():
        _typed(value, str)
    return (
        record.topic,
        _typed(body["id"], str),
        record.said_ms if happened is None else parse_time(happened),
        record.said_ms,
        _typed(body.get("metric") or "", str),
        labels_text(labels),
        _significance(body),
        body.get("rule") not in _BUILT_IN_RULES,
        _typed(body.get("kind"), str, type(None)),
        _typed(body.get("incident"), str, type(None)),
        text,
        *(_alert_columns(body) if record.topic == "alerts" else (None,) * 4),
    )


def _significance(body: dict[str, Any]) -> float:
    """Only the models' findings can be too weak: a silence or a user's rule passes any filter."""
    given = body.get("significance")
    if given is None or body.get("rule") not in (None, "anomaly"):
        return math.inf
    return min(abs(float(_typed(given, float, int))), _MAX_SIGNIFICANCE)


def _alert_columns(body: dict[str, Any]) -> tuple[Any, ...]:
    for field in ("incident", "rule", "metric", "reason"):
        _typed(body[field], str)
    _typed(body["labels"], dict)
    resolved = {"firing": False, "resolved": True}[body["status"]]
    return (
        body["rule"],
        SEVERITIES.index(body["severity"]),
        parse_time(body["started_at"]),
        parse_time(body["ended_at"]) if resolved else None,
    )


def _delivery_rows(body: dict[str, Any], said_ms: int) -> _Rows:
    if body["kind"] == "backlog":
        return {"backlog": [(0, said_ms)]}
    if body["kind"] == "receivers":
        since = _typed(body["since"], dict)
        return {"receivers": [(name, parse_time(time)) for name, time in since.items()]}
    receiver = _typed(body["receiver"], str)
    return {
        "told": [
            (_typed(incident, str), _typed(rule, str), receiver, status == "resolved", said_ms)
            for incident, rule, status in body["alerts"]
        ]
    }
