"""How Kafka records become rows of the log."""

import math
import sqlite3
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, get_args

import orjson

from stream_detector.core.errors import RunError
from stream_detector.core.messages import SCHEMA, Severity
from stream_detector.core.times import MINUTE_MS, parse_time
from stream_detector.report.database import insert

SEVERITIES: tuple[Severity, ...] = get_args(Severity)

_BUILT_IN_RULES = (None, "anomaly", "silence")
_MAX_SIGNIFICANCE = 1e300  # SQLite rounds the very largest numbers up to infinity.
_MOST_SAMPLE_CHARACTERS = 2000
_ON_CONFLICT = {
    "messages": "DO NOTHING",
    "members": "DO NOTHING",
    "heartbeat": "(id) DO UPDATE SET published_ms = excluded.published_ms, body = excluded.body"
    " WHERE excluded.published_ms >= published_ms",
    "last_error": "(id) DO UPDATE SET published_ms = excluded.published_ms, text = excluded.text"
    " WHERE excluded.published_ms >= published_ms",
    "rejections": "(topic, cause, minute) DO UPDATE SET count = count + 1,"
    " sample = iif(excluded.last_ms >= last_ms, excluded.sample, sample),"
    " first_ms = min(first_ms, excluded.first_ms), last_ms = max(last_ms, excluded.last_ms)",
    "receivers": "(name) DO UPDATE SET since_ms = min(since_ms, excluded.since_ms)",
    "backlog": "(id) DO UPDATE SET published_ms = max(published_ms, excluded.published_ms)",
    "receipts": "(incident, rule, receiver) DO UPDATE SET"
    " resolved = max(resolved, excluded.resolved),"
    " published_ms = max(published_ms, excluded.published_ms)",
}

_Rows = dict[str, list[tuple[Any, ...]]]


class TopicRecord(NamedTuple):
    """A Kafka record. `topic` lacks the `NAME.`, and `published_ms` is the record's own time.

    One with no `value` only marks how far its partition has been read.
    """

    topic: str
    partition: int
    offset: int
    published_ms: int
    value: bytes | None

    @property
    def place(self) -> str:
        """Where the record is, for a message."""
        return f"{self.topic}, partition {self.partition}, offset {self.offset}"


def labels_text(labels: Mapping[str, str]) -> str:
    """The one spelling of `labels` in the log."""
    return orjson.dumps(labels, option=orjson.OPT_SORT_KEYS).decode()


def store(database: sqlite3.Connection, records: Iterable[TopicRecord]) -> list[str]:
    """Store the records that are new, and return a description of each that is malformed."""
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
        return _delivery_rows(body, record.published_ms)
    if record.topic == "rejected":
        return {"rejections": [_rejection_row(body, record.published_ms)]}
    if record.topic == "situations":
        return _situation_rows(body, text, record.published_ms)
    if record.topic == "notices" and body.get("kind") == "heartbeat":
        _typed(body["id"], str)
        parse_time(body["timestamp"])
        return {"heartbeat": [(0, record.published_ms, text)]}
    return {"messages": [_message_row(record, body, text)]}


def _typed(given: Any, *kinds: type) -> Any:
    if not isinstance(given, kinds):
        raise TypeError(f"{given!r:.40} is not {kinds[0].__name__}")
    return given


def _checked_labels(labels: Any) -> str:
    for value in _typed(labels, dict).values():
        _typed(value, str)
    return labels_text(labels)


def _message_row(record: TopicRecord, body: dict[str, Any], text: str) -> tuple[Any, ...]:
    if record.topic == "alerts":
        happened = body.get("ended_at") or body["started_at"]
    else:
        happened = body.get("timestamp")
    return (
        record.topic,
        _typed(body["id"], str),
        record.published_ms if happened is None else parse_time(happened),
        record.published_ms,
        _typed(body.get("metric") or "", str),
        _checked_labels(body.get("labels") or {}),
        _significance(body),
        body.get("rule") not in _BUILT_IN_RULES,
        _typed(body.get("kind"), str, type(None)),
        _typed(body.get("incident") or body.get("situation"), str, type(None)),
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


def _situation_rows(body: dict[str, Any], text: str, published_ms: int) -> _Rows:
    situation = _typed(body["situation"], str)
    for field, kind in (("sequence", int), ("series", int), ("reason", str)):
        _typed(body[field], kind)
    resolved = {"firing": False, "updated": False, "resolved": True}[body["status"]]
    message = (
        "situations",
        _typed(body["id"], str),
        parse_time(body["timestamp"]),
        published_ms,
        "",
        _checked_labels(body["labels"]),
        min(float(_typed(body["score"] or 0, float, int)), _MAX_SIGNIFICANCE),
        False,
        None,
        situation,
        text,
        None,
        SEVERITIES.index(body["severity"]),
        parse_time(body["started_at"]),
        parse_time(body["ended_at"]) if resolved else None,
    )
    members = [
        (
            situation,
            _typed(member["metric"], str),
            _checked_labels(member["labels"]),
            _typed(member["incident"] or "", str),
        )
        for member in _typed(body["members"], list)
    ]
    return {"messages": [message], "members": members}


def _rejection_row(body: dict[str, Any], published_ms: int) -> tuple[Any, ...]:
    for field in ("payload", "payload_base64"):
        if len(body.get(field) or "") > _MOST_SAMPLE_CHARACTERS:
            body |= {field: body[field][:_MOST_SAMPLE_CHARACTERS], "truncated": True}
    key = (_typed(body["topic"], str), _typed(body["cause"], str), published_ms // MINUTE_MS)
    return (*key, 1, published_ms, published_ms, orjson.dumps(body).decode())


def _delivery_rows(body: dict[str, Any], published_ms: int) -> _Rows:
    if body["kind"] == "backlog":
        return {"backlog": [(0, published_ms)]}
    if body["kind"] == "error":
        return {"last_error": [(0, published_ms, _typed(body["text"], str))]}
    if body["kind"] == "receivers":
        since = _typed(body["since"], dict)
        return {"receivers": [(name, parse_time(time)) for name, time in since.items()]}
    receiver = _typed(body["receiver"], str)
    return {
        "receipts": [
            (_typed(incident, str), _typed(rule, str), receiver, status == "resolved", published_ms)
            for incident, rule, status in body["alerts"]
        ]
    }
