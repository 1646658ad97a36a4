"""How a record of an output topic becomes rows of the log."""

import sqlite3
from collections.abc import Mapping
from typing import Any, NamedTuple, get_args

import orjson

from stream_detector.config.rules import Severity
from stream_detector.errors import RunError
from stream_detector.messages import SCHEMA
from stream_detector.times import parse_time

SEVERITIES: tuple[Severity, ...] = get_args(Severity)


class Record(NamedTuple):
    """A Kafka record. `topic` lacks the `NAME.`, and `said_ms` is the record's own time."""

    topic: str
    partition: int
    offset: int
    said_ms: int
    value: bytes


def labels_text(labels: Mapping[str, str]) -> str:
    """The one spelling of `labels` in the log."""
    return orjson.dumps(labels, option=orjson.OPT_SORT_KEYS).decode()


def store(database: sqlite3.Connection, record: Record) -> None:
    """Store what `record` says, unless it has been said before.

    A record that is not one of the product's raises ValueError, KeyError or TypeError, and
    changes nothing.
    """
    body = orjson.loads(record.value)
    if (schema := body["schema"]) != SCHEMA:
        raise RunError(
            f"{record.topic} partition {record.partition} offset {record.offset} has schema "
            f"{schema!r:.20}, and this release reads {SCHEMA}; upgrade this worker"
        )
    if record.topic == "deliveries":
        _store_delivery(database, record, body)
        return
    row = _message_row(record, body)
    if record.topic == "alerts":
        row |= _alert_row(body)
    if not database.execute(_ADD_MESSAGE, row).rowcount:
        return
    if record.topic == "anomalies" and row["incident"]:
        database.execute(_COUNT_ANOMALY, row)
    elif record.topic == "alerts":
        database.execute(_FIRE if row["ended_ms"] is None else _RESOLVE, row)
        database.execute(_SUM_UP_INCIDENT, row)


def _typed(given: Any, *kinds: type) -> Any:
    if not isinstance(given, kinds):
        raise TypeError(f"{given!r:.40} is not {kinds[0].__name__}")
    return given


def _optional_text(given: object) -> Any:
    return _typed(given, str, type(None))


def _message_row(record: Record, body: dict[str, Any]) -> dict[str, Any]:
    if record.topic == "alerts":
        happened = body.get("ended_at") or body["started_at"]
    else:
        happened = body.get("timestamp")
    labels = _typed(body.get("labels") or {}, dict)
    for value in labels.values():
        _typed(value, str)
    significance = body.get("significance")
    return {
        "topic": record.topic,
        "id": _typed(body["id"], str),
        "time_ms": record.said_ms if happened is None else parse_time(happened),
        "said_ms": record.said_ms,
        "metric": _typed(body.get("metric") or "", str),
        "labels": labels_text(labels),
        "significance": None if significance is None else float(significance),
        "rule": _optional_text(body.get("rule")),
        "kind": _optional_text(body.get("kind")),
        "incident": _optional_text(body.get("incident")),
        "body": record.value,
    }


def _alert_row(body: dict[str, Any]) -> dict[str, Any]:
    for field in ("incident", "rule", "metric", "reason"):
        _typed(body[field], str)
    _typed(body["labels"], dict)
    resolved = {"firing": False, "resolved": True}[body["status"]]
    return {
        "severity": SEVERITIES.index(body["severity"]),
        "started_ms": parse_time(body["started_at"]),
        "ended_ms": parse_time(body["ended_at"]) if resolved else None,
    }


def _store_delivery(database: sqlite3.Connection, record: Record, body: dict[str, Any]) -> None:
    known = [(_typed(name, str), parse_time(since)) for name, since in _pairs(body, "receivers")]
    told = [
        (_typed(incident, str), _typed(rule, str), _typed(body["receiver"], str), resolved)
        for resolved, status in enumerate(("firing", "resolved"))
        for incident, rule in _pairs(body, status)
    ]
    database.executemany(_KNOW_RECEIVER, known)
    database.executemany(_TELL, [(*row, record.said_ms) for row in told])


def _pairs(body: dict[str, Any], field: str) -> Any:
    return _typed(body.get(field, []), list)


# No significance is stored as an infinite one, since a unique index lets nulls repeat.
_ADD_MESSAGE = """
INSERT OR IGNORE INTO messages VALUES (
    :topic, :id, :time_ms, :said_ms, :metric, :labels, coalesce(:significance, 9e999),
    coalesce(:rule, 'anomaly') NOT IN ('anomaly', 'silence'), :kind, :incident, :body
)"""

# Topics are read side by side, so an incident's anomalies and alerts come in any order.
_COUNT_ANOMALY = """
INSERT INTO incidents (
    incident, metric, labels, significance, anomalies, last_ms, last_said_ms, said_ms
) VALUES (:incident, :metric, :labels, :significance, 1, :time_ms, :said_ms, :said_ms)
ON CONFLICT DO UPDATE SET
    anomalies = anomalies + 1,
    significance = coalesce(max(significance, :significance), significance, :significance),
    last_ms = max(coalesce(last_ms, :time_ms), :time_ms),
    last_said_ms = max(coalesce(last_said_ms, :said_ms), :said_ms)"""

_NEXT_REVISION = "(SELECT coalesce(max(revision), 0) + 1 FROM alerts)"

_FIRE = f"""
INSERT INTO alerts (incident, rule, revision, severity, started_ms, fired_ms, firing, said_ms)
VALUES (:incident, :rule, {_NEXT_REVISION}, :severity, :started_ms, :said_ms, :body, :said_ms)
ON CONFLICT DO UPDATE SET revision = excluded.revision, fired_ms = :said_ms, firing = :body"""

_RESOLVE = f"""
INSERT INTO alerts (
    incident, rule, revision, severity, started_ms, ended_ms, resolved_ms, resolved, said_ms
) VALUES (
    :incident, :rule, {_NEXT_REVISION}, :severity, :started_ms, :ended_ms, :said_ms, :body, :said_ms
)
ON CONFLICT DO UPDATE SET
    revision = excluded.revision, ended_ms = :ended_ms, resolved_ms = :said_ms, resolved = :body,
    said_ms = :said_ms"""

_SUM_UP_INCIDENT = """
INSERT INTO incidents (incident, metric, labels, significance, severity, time_ms, ended_ms, said_ms)
SELECT
    incident, :metric, :labels, :significance, max(severity), min(started_ms),
    CASE WHEN count(ended_ms) = count(*) THEN max(ended_ms) END, max(said_ms)
FROM alerts WHERE incident = :incident
ON CONFLICT DO UPDATE SET
    metric = :metric, labels = :labels, severity = excluded.severity, time_ms = excluded.time_ms,
    significance = coalesce(max(significance, :significance), significance, :significance),
    ended_ms = excluded.ended_ms, said_ms = excluded.said_ms"""

_KNOW_RECEIVER = """
INSERT INTO receivers VALUES (?, ?)
ON CONFLICT DO UPDATE SET since_ms = min(since_ms, excluded.since_ms)"""

_TELL = """
INSERT INTO told VALUES (?, ?, ?, ?, ?)
ON CONFLICT DO UPDATE SET
    resolved = max(resolved, excluded.resolved), said_ms = max(said_ms, excluded.said_ms)"""
