"""Queries over the log's incidents."""

import sqlite3
from typing import Any

from stream_detector.core.messages import AlertStatus
from stream_detector.core.times import format_time
from stream_detector.report.database import fetch
from stream_detector.report.records import SEVERITIES
from stream_detector.report.selection import (
    OF_STATUS,
    OVERLAPS,
    ResultPage,
    Selection,
    Where,
    newest_first,
)

_WORST_FIRST = "severity DESC, significance DESC, incident"
_COLUMNS = """
metric, json(labels), severity, ended_ms, significance, anomalies, json((
    SELECT json_group_array(
        json_array(started_ms, -severity, rule, json(coalesce(firing, resolved)))
    ) FROM alerts WHERE incident = page_key
))"""


def where(database: sqlite3.Connection, selection: Selection, status: AlertStatus | None) -> Where:
    """The incidents that raised an alert, overlap the selected times, and have `status`."""
    also = ["time_ms IS NOT NULL", OF_STATUS[status]]
    return selection.where(database, "incidents", also, after_start=OVERLAPS)


def newest(
    database: sqlite3.Connection, chosen: Where, after: str | None, limit: int
) -> ResultPage:
    """Some of the `chosen` incidents, by their start."""
    rows, following = newest_first(
        database, "incident", _COLUMNS, "incidents", chosen, after, limit
    )
    return ResultPage([_describe(*row) for row in rows], following)


def worst(
    database: sqlite3.Connection, chosen: Where, offset: int, limit: int
) -> tuple[list[dict[str, Any]], int]:
    """Some of the `chosen` incidents, by severity and then significance, and how many there are."""
    found = f"FROM incidents WHERE {chosen.sql}"
    given = chosen.given | {"offset": offset, "limit": limit}
    (total,) = database.execute(f"SELECT count(*) {found}", given).fetchone()
    rows = fetch(
        database,
        f"place, time_ms, page_key, {_COLUMNS}",
        f"SELECT *, row_number() OVER (ORDER BY {_WORST_FIRST}) AS place FROM"
        f" (SELECT *, incident AS page_key {found}"
        f" ORDER BY {_WORST_FIRST} LIMIT :limit OFFSET :offset)",
        given,
    )
    return [_describe(*row[1:]) for row in sorted(rows)], total


def _describe(
    started_ms: int,
    incident: str,
    metric: str,
    labels: dict[str, str],
    severity: int,
    ended_ms: int | None,
    significance: float | None,
    anomalies: int,
    alerts: list[list[Any]],
) -> dict[str, Any]:
    messages = [message for *_, message in sorted(alerts)]
    figures = ("reason", "value", "expected", "lower", "upper", "granularity", "causes")
    return {
        "id": incident,
        "metric": metric,
        "labels": labels,
        "status": "firing" if ended_ms is None else "resolved",
        "severity": SEVERITIES[severity],
        "rules": [message["rule"] for message in messages],
        "started_at": format_time(started_ms),
        "ended_at": None if ended_ms is None else format_time(ended_ms),
        "significance": significance,
        "anomalies": anomalies,
        **{name: messages[0].get(name) for name in figures},
    }
