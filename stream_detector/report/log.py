"""A worker's copy of all that the cluster has said, and the questions it answers."""

import logging
import sqlite3
from collections.abc import Sequence
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any, Literal, get_args

from stream_detector.config.report import ReportSettings
from stream_detector.core.times import format_time
from stream_detector.report.database import Database, fetch, insert
from stream_detector.report.periods import Period, grain_ms, period_around
from stream_detector.report.records import SEVERITIES, TopicRecord, store
from stream_detector.report.selection import ResultPage, Selection, format_cursor, parse_cursor

LoggedTopic = Literal["anomalies", "alerts", "commands", "notices"]
LOGGED_TOPICS: tuple[LoggedTopic, ...] = get_args(LoggedTopic)

_EVERYTHING = Selection()
_PRUNE_ROWS = 50_000
_EXPIRED = """
SELECT incident FROM incidents
WHERE said_ms < :before_ms AND (ended_ms IS NOT NULL OR time_ms IS NULL)
ORDER BY said_ms LIMIT :most"""
_IS_OPEN = "time_ms IS NOT NULL AND ended_ms IS NULL"
_OVERLAPS = "(ended_ms IS NULL OR ended_ms >= :start_ms)"
_WORST_FIRST = "severity DESC, significance DESC, incident"
_FIRST_ANOMALY = """
SELECT body FROM messages INDEXED BY messages_by_incident
WHERE incident = :incident AND topic = 'anomalies' ORDER BY time_ms LIMIT 1"""
_INCIDENT = """
metric, json(labels), severity, ended_ms, significance, anomalies, json((
    SELECT json_group_array(
        json_array(started_ms, -severity, rule, json(coalesce(firing, resolved)))
    ) FROM alerts WHERE incident = page_key
))"""

_log = logging.getLogger(__name__)


class ReportLog:
    """Anomalies, alerts, commands and notices, and the incidents that follow from them.

    Any thread may call any method. All of them block, so an event loop calls them in a thread.
    """

    def __init__(self, path: Path, settings: ReportSettings) -> None:
        self.database = Database(path)
        self._settings = settings

    def close(self) -> None:
        """Let go of the file."""
        self.database.close()

    def messages(
        self,
        topic: LoggedTopic,
        selection: Selection = _EVERYTHING,
        *,
        rule_based: bool | None = None,
        kind: str | None = None,
        after: str | None = None,
        limit: int = 100,
    ) -> ResultPage:
        """Messages as they were sent. `kind` is a notice's; `rule_based` is as in `histogram`."""
        conditions = ["topic = :topic", *selection.conditions()]
        if rule_based is not None:
            conditions.append("rule_based = :rule_based")
        if kind is not None:
            conditions.append("kind = :kind")
        given = selection.parameters() | {"topic": topic, "rule_based": rule_based, "kind": kind}
        rows, following = self._page(
            "id", "json(body)", _messages_for(selection), conditions, given, after, limit
        )
        return ResultPage([body for *_, body in rows], following)

    def incidents(
        self,
        selection: Selection = _EVERYTHING,
        *,
        status: Literal["firing", "resolved"] | None = None,
        after: str | None = None,
        limit: int = 100,
    ) -> ResultPage:
        """The incidents that raised an alert and overlap the selected times, by their start."""
        conditions = ["time_ms IS NOT NULL", *selection.conditions(after_start=_OVERLAPS)]
        if status is not None:
            conditions.append("ended_ms IS NULL" if status == "firing" else "ended_ms IS NOT NULL")
        given = selection.parameters()
        rows, following = self._page(
            "incident", _INCIDENT, "incidents", conditions, given, after, limit
        )
        return ResultPage([_describe_incident(*row) for row in rows], following)

    def worst(
        self, selection: Selection, offset: int, limit: int
    ) -> tuple[list[dict[str, Any]], int]:
        """Some of the open incidents, by severity and then significance, and how many there are."""
        conditions = " AND ".join([_IS_OPEN, *selection.conditions(after_start=_OVERLAPS)])
        found = f"FROM incidents WHERE {conditions}"
        given = selection.parameters() | {"offset": offset, "limit": limit}
        with self.database.reading() as database:
            (total,) = database.execute(f"SELECT count(*) {found}", given).fetchone()
            rows = fetch(
                database,
                f"place, time_ms, page_key, {_INCIDENT}",
                f"SELECT *, row_number() OVER (ORDER BY {_WORST_FIRST}) AS place FROM"
                f" (SELECT *, incident AS page_key {found}"
                f" ORDER BY {_WORST_FIRST} LIMIT :limit OFFSET :offset)",
                given,
            )
        return [_describe_incident(*row[1:]) for row in sorted(rows)], total

    def first_anomaly(self, incident: str) -> dict[str, Any] | None:
        """The earliest anomaly of an incident that the log still holds."""
        with self.database.reading() as database:
            rows = fetch(database, "json(body)", _FIRST_ANOMALY, {"incident": incident})
        return rows[0][0] if rows else None

    def incident(self, incident: str) -> dict[str, Any] | None:
        """One of `incidents`, by its id."""
        return next(iter(self.incidents(Selection(incident=incident)).items), None)

    def histogram(
        self, selection: Selection, period: Period, zone: tzinfo = UTC
    ) -> list[dict[str, Any]]:
        """For each period that has anomalies, oldest first: how many, by models and by rules."""
        conditions = " AND ".join(["topic = 'anomalies'", *selection.conditions()])
        with self.database.reading() as database:
            grains = fetch(
                database,
                "start_ms, total, by_rule",
                "SELECT time_ms - (time_ms % :grain + :grain) % :grain AS start_ms,"
                " count(*) AS total, sum(rule_based) AS by_rule"
                f" FROM {_messages_for(selection)} WHERE {conditions} GROUP BY 1",
                selection.parameters() | {"grain": grain_ms(period)},
            )
        bars: dict[int, dict[str, Any]] = {}
        for time_ms, count, by_rule in sorted(grains):
            start_ms, end_ms = period_around(time_ms, period, zone)
            span = {"start": format_time(start_ms), "end": format_time(end_ms)}
            bar = bars.setdefault(start_ms, {**span, "automatic": 0, "rule_based": 0})
            bar["automatic"] += count - by_rule
            bar["rule_based"] += by_rule
        return list(bars.values())

    def add(self, records: Sequence[TopicRecord]) -> None:
        """Store `records`, and in the same transaction how far each partition has been read."""
        last = {(record.topic, record.partition): record.offset for record in records}
        with self.database.writing() as database:
            unusable = store(database, records)
            insert(
                database,
                "positions",
                [(*place, offset + 1) for place, offset in last.items()],
                "(topic, partition) DO UPDATE SET next_offset = excluded.next_offset",
            )
        if unusable:
            text = "the log skips %d records that the detector did not write; the first: %s"
            _log.warning(text, len(unusable), unusable[0])

    def resume(self, origin: str) -> dict[tuple[str, int], int]:
        """The next offset of each topic and partition. A copy of other topics is emptied first."""
        with self.database.writing() as database:
            known = database.execute("SELECT name FROM origin").fetchone()
            if known != (origin,):
                if known:
                    _log.warning("the log is a copy of other topics than these; it is refilled")
                _empty(database)
                database.execute("INSERT INTO origin VALUES (?)", (origin,))
            rows = fetch(database, "topic, partition, next_offset", "SELECT * FROM positions", {})
        return {(topic, partition): offset for topic, partition, offset in rows}

    def empty(self) -> None:
        """Forget everything, so that it is read again."""
        with self.database.writing() as database:
            _empty(database)

    def prune(self, now_ms: int) -> bool:
        """Drop some of what is past the retention or the cap, and say if there may be more.

        Age counts from when a thing was said, so history just loaded stays. Open incidents stay.
        """
        given = {"before_ms": now_ms - self._settings.retention, "most": _PRUNE_ROWS}
        with self.database.writing() as database:
            dropped = [self._prune_topic(database, topic, given) for topic in LOGGED_TOPICS]
            database.execute(f"DELETE FROM alerts WHERE incident IN ({_EXPIRED})", given)
            ended = database.execute(f"DELETE FROM incidents WHERE incident IN ({_EXPIRED})", given)
            database.execute(
                "DELETE FROM told WHERE said_ms < :before_ms"
                " AND NOT EXISTS (SELECT 1 FROM incidents WHERE incident = told.incident)",
                given,
            )
        return max(*dropped, ended.rowcount) == _PRUNE_ROWS

    def _prune_topic(self, database: sqlite3.Connection, topic: str, given: dict[str, int]) -> int:
        count, expired = database.execute(
            "SELECT count(*), total(said_ms < ?) FROM messages WHERE topic = ?",
            (given["before_ms"], topic),
        ).fetchone()
        surplus = min(max(int(expired), count - self._settings.max_messages), _PRUNE_ROWS)
        return database.execute(
            "DELETE FROM messages WHERE rowid IN"
            " (SELECT rowid FROM messages WHERE topic = ? ORDER BY said_ms LIMIT ?)",
            (topic, surplus),
        ).rowcount

    def _page(
        self,
        key: str,
        columns: str,
        source: str,
        conditions: Sequence[str],
        given: dict[str, Any],
        after: str | None,
        limit: int,
    ) -> tuple[list[list[Any]], str | None]:
        """Rows of time, `key` and `columns`, newest first, and the cursor of the next page."""
        if after is not None:
            conditions = [*conditions, f"(time_ms, {key}) < (:after_ms, :after_id)"]
            given = given | parse_cursor(after)
        with self.database.reading() as database:
            rows = fetch(
                database,
                f"time_ms, page_key, {columns}",
                f"SELECT *, {key} AS page_key FROM {source} WHERE {' AND '.join(conditions)}"
                f" ORDER BY time_ms DESC, {key} DESC LIMIT :limit",
                given | {"limit": limit + 1},
            )
        rows.sort(key=lambda row: row[:2], reverse=True)
        return rows[:limit], format_cursor(*rows[limit - 1][:2]) if len(rows) > limit else None


def _empty(database: sqlite3.Connection) -> None:
    tables = database.execute(
        "SELECT name FROM sqlite_master WHERE type = 'table' AND name != 'revisions'"
    )
    for (table,) in tables.fetchall():
        database.execute(f"DELETE FROM {table}")


def _messages_for(selection: Selection) -> str:
    """The table with its best index. Left alone, SQLite walks a whole topic to save a sort."""
    if selection.incident is not None:
        return "messages INDEXED BY messages_by_incident"
    if selection.exact and selection.metric is not None:
        return "messages INDEXED BY messages_by_series"
    return "messages"


def _describe_incident(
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
