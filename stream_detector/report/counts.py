"""Queries that count rows of the log: anomalies by period, and rejected records by cause."""

import sqlite3
from datetime import tzinfo
from typing import Any

from stream_detector.core.times import MINUTE_MS, format_time
from stream_detector.report.database import fetch
from stream_detector.report.periods import Period, grain_ms, period_around
from stream_detector.report.selection import Where

_GRAIN_START = "time_ms - (time_ms % :grain + :grain) % :grain"

_REJECTIONS = """
SELECT topic, cause, total, earliest_ms, last_ms, sample FROM rejections JOIN (
    SELECT topic, cause, max(minute) AS minute, sum(count) AS total, min(first_ms) AS earliest_ms
    FROM rejections WHERE minute >= :minute GROUP BY topic, cause
) USING (topic, cause, minute)"""


def histogram(
    database: sqlite3.Connection, source: str, chosen: Where, period: Period, zone: tzinfo
) -> list[dict[str, Any]]:
    """For each period that has `chosen` anomalies, how many are the models' and the rules'."""
    grains = fetch(
        database,
        "start_ms, total, by_rule",
        f"SELECT {_GRAIN_START} AS start_ms, count(*) AS total, sum(rule_based) AS by_rule"
        f" FROM {source} WHERE {chosen.sql} GROUP BY 1",
        chosen.given | {"grain": grain_ms(period)},
    )
    bars: dict[int, dict[str, Any]] = {}
    for time_ms, count, by_rule in sorted(grains):
        start_ms, end_ms = period_around(time_ms, period, zone)
        span = {"start": format_time(start_ms), "end": format_time(end_ms)}
        bar = bars.setdefault(start_ms, {**span, "automatic": 0, "rule_based": 0})
        bar["automatic"] += count - by_rule
        bar["rule_based"] += by_rule
    return list(bars.values())


def rejections(database: sqlite3.Connection, since_ms: int) -> list[dict[str, Any]]:
    """The records rejected from the minute of `since_ms` on, by topic and cause, most first."""
    columns = "-total, topic, cause, earliest_ms, last_ms, json(sample)"
    rows = fetch(database, columns, _REJECTIONS, {"minute": since_ms // MINUTE_MS})
    return [
        {
            "topic": topic,
            "cause": cause,
            "count": -total,
            "first_at": format_time(first_ms),
            "last_at": format_time(last_ms),
            "sample": sample,
        }
        for total, topic, cause, first_ms, last_ms, sample in sorted(rows)
    ]
