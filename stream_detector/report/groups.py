"""Anomalies and incidents counted by a label's value, over all that a selection covers."""

import sqlite3
from typing import Any

from stream_detector.core.messages import AlertStatus
from stream_detector.core.selectors import NAME_LABEL
from stream_detector.core.times import format_time
from stream_detector.report import incidents
from stream_detector.report.database import fetch
from stream_detector.report.log import ReportLog
from stream_detector.report.selection import Selection

_MOST_LABELS = 100
# Each query first reduces its rows to one a series, so that few labels have to be parsed.
_VALUE = f"""
iif(:by = '{NAME_LABEL}', metric, (SELECT value FROM json_each(labels) WHERE key = :by))"""
_LABELS = f"""
SELECT key, count(*) AS series, count(DISTINCT value) AS spread FROM chosen, json_each(labels)
GROUP BY key ORDER BY series DESC, spread, key LIMIT {_MOST_LABELS}"""
_GROUPS = f"""
SELECT {_VALUE} AS name, sum(total) AS total, count(*) AS series, max(peak) AS peak,
    count(*) OVER () AS groups
FROM chosen GROUP BY 1 ORDER BY series DESC, total DESC, name NULLS LAST LIMIT :limit"""
_CELLS = f"""
SELECT {_VALUE} AS name, start_ms, sum(total) AS total, count(*) AS series, max(peak) AS peak
FROM chosen GROUP BY 1, 2"""
_PERIOD = "time_ms - (time_ms % :width + :width) % :width"


def group_anomalies(
    log: ReportLog, selection: Selection, by: str | None, limit: int, width_ms: int | None = None
) -> dict[str, Any]:
    """The largest groups. With `width_ms`, each also has its counts for periods of that length."""
    with log.database.reading() as database:
        sql, given = selection.where(database, "messages", ["topic = 'anomalies'"])
        rows = f"messages WHERE {sql}"
        found = _group(database, rows, given, by, limit)
        if width_ms:
            _add_cells(database, rows, given | {"width": width_ms}, found)
    return found


def group_incidents(
    log: ReportLog,
    selection: Selection,
    by: str | None,
    limit: int,
    status: AlertStatus | None = None,
) -> dict[str, Any]:
    """The largest groups of the incidents that raised an alert and overlap the selected times."""
    with log.database.reading() as database:
        sql, given = incidents.where(database, selection, status)
        return _group(database, f"incidents WHERE {sql}", given, by, limit)


def _group(
    database: sqlite3.Connection, rows: str, given: dict[str, Any], by: str | None, limit: int
) -> dict[str, Any]:
    """Without `by`, by the label that most series have; of several, the one with fewest values."""
    chosen = _by_series(rows)
    counted = fetch(database, "-series, spread, key", chosen + _LABELS, given)
    labels = [name for *_, name in sorted(counted)]
    by = by or next(iter(labels), NAME_LABEL)
    given = given | {"by": by, "limit": limit}
    found = fetch(database, "name, total, series, peak, groups", chosen + _GROUPS, given)
    found.sort(key=lambda row: (-row[2], -row[1], row[0] is None, row[0]))
    return {
        "by": by,
        "groups": [{"value": name, **_counts(*counts)} for name, *counts, _ in found],
        "total": found[0][-1] if found else 0,
        "labels": labels,
    }


def _add_cells(
    database: sqlite3.Connection, rows: str, given: dict[str, Any], found: dict[str, Any]
) -> None:
    cells = {group["value"]: group.setdefault("cells", []) for group in found["groups"]}
    query = _by_series(rows, _PERIOD) + _CELLS
    columns = "start_ms, name, total, series, peak"
    counted = fetch(database, columns, query, given | {"by": found["by"]})
    for start_ms, name, *counts in sorted(counted, key=lambda row: row[0]):
        if name in cells:
            cells[name].append({"start": format_time(start_ms), **_counts(*counts)})


def _by_series(rows: str, period: str = "NULL") -> str:
    # The log stores a missing significance as an infinite one.
    return (
        f"WITH chosen AS (SELECT metric, labels, {period} AS start_ms, count(*) AS total,"
        f" max(nullif(significance, 9e999)) AS peak FROM {rows} GROUP BY 1, 2, 3)"
    )


def _counts(total: int, series: int, peak: float | None) -> dict[str, Any]:
    return {"count": total, "series": series, "significance": peak}
