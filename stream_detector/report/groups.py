"""Anomalies and incidents counted by a label's value, over all that a selection covers."""

import sqlite3
from typing import Any

import orjson

from stream_detector.core.messages import AlertStatus
from stream_detector.core.selectors import NAME_LABEL
from stream_detector.core.times import format_time
from stream_detector.report import incidents
from stream_detector.report.database import fetch
from stream_detector.report.log import ReportLog
from stream_detector.report.selection import Selection

_MOST_LABELS = 100
_PERIOD = "time_ms - (time_ms % :width + :width) % :width"
# The log is read once, into a row for each series and period. It stores a missing significance
# as an infinite one.
_PARTS = """
CREATE TEMP TABLE parts AS
SELECT metric, labels, {period} AS start_ms, count(*) AS total,
    max(nullif(significance, 9e999)) AS peak
FROM {rows} GROUP BY 1, 2, 3"""
_SERIES = """
CREATE TEMP TABLE chosen AS
SELECT metric, labels, sum(total) AS total, max(peak) AS peak FROM parts GROUP BY 1, 2"""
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
FROM parts WHERE name IS NULL OR name IN (SELECT value FROM json_each(:names)) GROUP BY 1, 2"""


def group_anomalies(
    log: ReportLog, selection: Selection, by: str | None, limit: int, width_ms: int | None = None
) -> dict[str, Any]:
    """The largest groups. With `width_ms`, each also has its counts for periods of that length."""
    with log.database.reading() as database:
        sql, given = selection.where(database, "messages", ["topic = 'anomalies'"])
        parts = _PARTS.format(period=_PERIOD if width_ms else "NULL", rows=f"messages WHERE {sql}")
        database.execute(parts, given | {"width": width_ms})
        found = _group(database, by, limit)
        if width_ms:
            _add_cells(database, found)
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
        database.execute(_PARTS.format(period="NULL", rows=f"incidents WHERE {sql}"), given)
        return _group(database, by, limit)


def _group(database: sqlite3.Connection, by: str | None, limit: int) -> dict[str, Any]:
    """Without `by`, by the label that most series have; of several, the one with fewest values."""
    database.execute(_SERIES)
    counted = fetch(database, "-series, spread, key", _LABELS, {})
    labels = [name for *_, name in sorted(counted)]
    by = by or next(iter(labels), NAME_LABEL)
    given = {"by": by, "limit": limit}
    found = fetch(database, "name, total, series, peak, groups", _GROUPS, given)
    found.sort(key=lambda row: (-row[2], -row[1], row[0] is None, row[0]))
    return {
        "by": by,
        "groups": [{"value": name, **_counts(*counts)} for name, *counts, _ in found],
        "total": found[0][-1] if found else 0,
        "labels": labels,
    }


def _add_cells(database: sqlite3.Connection, found: dict[str, Any]) -> None:
    cells = {group["value"]: group.setdefault("cells", []) for group in found["groups"]}
    given = {"by": found["by"], "names": orjson.dumps(list(cells)).decode()}
    counted = fetch(database, "start_ms, name, total, series, peak", _CELLS, given)
    for start_ms, name, *counts in sorted(counted, key=lambda row: row[0]):
        if name in cells:
            cells[name].append({"start": format_time(start_ms), **_counts(*counts)})


def _counts(total: int, series: int, peak: float | None) -> dict[str, Any]:
    return {"count": total, "series": series, "significance": peak}
