"""Messages as the engine writes them, and a log to put them in."""

import itertools

from stream_detector.core.messages import Message
from stream_detector.core.times import format_time, parse_time
from stream_detector.report.records import TopicRecord

NOON = parse_time("2026-03-10T12:00:00Z")
REASON = "412 is 64% below the 1,150 usual for Tuesday 14:00"

_offsets = itertools.count()


def anomaly(time_ms, incident="i1", metric="orders", labels=None, **fields):
    fields = {"significance": 2.0, "rule": None, "value": 5.0} | fields
    return Message.of(
        "anomalies",
        (metric, labels, time_ms, fields["rule"]),
        incident=incident,
        metric=metric,
        labels=labels or {},
        timestamp=format_time(time_ms),
        **fields,
    )


def alert(incident, started_ms, ended_ms=None, **fields):
    status = "firing" if ended_ms is None else "resolved"
    fields = {
        "rule": "anomaly",
        "severity": "warning",
        "metric": "orders",
        "labels": {},
        "reason": REASON if ended_ms is None else "back to normal",
        "value": 412.0,
        "expected": 1150.0,
        "significance": 2.0,
    } | fields
    return Message.of(
        "alerts",
        (incident, fields["rule"], status),
        incident=incident,
        status=status,
        started_at=format_time(started_ms),
        ended_at=None if ended_ms is None else format_time(ended_ms),
        **fields,
    )


def store(log, *messages, at=NOON):
    """Put `messages` in the log, as published at the time `at`."""
    log.add([TopicRecord(m.topic, 0, next(_offsets), at, m.encode()) for m in messages])
