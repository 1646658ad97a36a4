"""A worker's copy of all that the cluster has said, and the questions it answers."""

import logging
import sqlite3
from collections.abc import Iterable, Sequence
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any, Literal, get_args

import orjson

from stream_detector.config.report import ReportSettings
from stream_detector.report.database import Database
from stream_detector.report.periods import Period, grain_ms, period_around
from stream_detector.report.records import SEVERITIES, Record, store
from stream_detector.report.selection import Page, Selection, format_cursor, parse_cursor
from stream_detector.times import format_time

LoggedTopic = Literal["anomalies", "alerts", "commands", "notices"]
LOGGED_TOPICS: tuple[LoggedTopic, ...] = get_args(LoggedTopic)

_EVERYTHING = Selection()
_PRUNE_ROWS = 50_000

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
    ) -> Page:
        """Messages as they were sent. `kind` is a notice's; `rule_based` is as in `histogram`."""
        conditions = ["topic = :topic", *selection.conditions()]
        if rule_based is not None:
            conditions.append("rule_based = :rule_based")
        if kind is not None:
            conditions.append("kind = :kind")
        given = selection.parameters() | {"topic": topic, "rule_based": rule_based, "kind": kind}
        with self.database.reading() as database:
            source = _messages_for(selection)
            rows, following = _page(database, source, "id", conditions, given, after, limit)
        return Page([orjson.loads(row["body"]) for row in rows], following)

    def incidents(
        self,
        selection: Selection = _EVERYTHING,
        *,
        status: Literal["firing", "resolved"] | None = None,
        after: str | None = None,
        limit: int = 100,
    ) -> Page:
        """The incidents that raised an alert and overlap the selected times, by their start."""
        overlaps = "(ended_ms IS NULL OR ended_ms >= :start_ms)"
        conditions = ["time_ms IS NOT NULL", *selection.conditions(after_start=overlaps)]
        if status is not None:
            conditions.append("ended_ms IS NULL" if status == "firing" else "ended_ms IS NOT NULL")
        given = selection.parameters()
        with self.database.reading() as database:
            rows, following = _page(
                database, "incidents", "incident", conditions, given, after, limit
            )
            return Page([_describe_incident(database, row) for row in rows], following)

    def incident(self, incident: str) -> dict[str, Any] | None:
        """One of `incidents`, by its id."""
        return next(iter(self.incidents(Selection(incident=incident)).items), None)

    def histogram(
        self, selection: Selection, period: Period, zone: tzinfo = UTC
    ) -> list[dict[str, Any]]:
        """For each period that has anomalies, oldest first: how many, by models and by rules."""
        conditions = " AND ".join(["topic = 'anomalies'", *selection.conditions()])
        with self.database.reading() as database:
            grains = database.execute(
                "SELECT time_ms - (time_ms % :grain + :grain) % :grain, count(*),"
                f" sum(rule_based) FROM {_messages_for(selection)}"
                f" WHERE {conditions} GROUP BY 1 ORDER BY 1",
                selection.parameters() | {"grain": grain_ms(period)},
            ).fetchall()
        bars: dict[int, dict[str, Any]] = {}
        for time_ms, count, by_rule in grains:
            start_ms, end_ms = period_around(time_ms, period, zone)
            span = {"start": format_time(start_ms), "end": format_time(end_ms)}
            bar = bars.setdefault(start_ms, {**span, "automatic": 0, "rule_based": 0})
            bar["automatic"] += count - by_rule
            bar["rule_based"] += by_rule
        return list(bars.values())

    def add(self, records: Iterable[Record]) -> None:
        """Store `records`, and in the same transaction how far each partition has been read."""
        positions = {}
        unusable = []
        with self.database.writing() as database:
            for record in records:
                positions[record.topic, record.partition] = record.offset + 1
                try:
                    store(database, record)
                except (ValueError, KeyError, TypeError) as error:
                    unusable.append((*record[:3], error))
            database.executemany(
                "INSERT OR REPLACE INTO positions VALUES (?, ?, ?)",
                [(*place, offset) for place, offset in positions.items()],
            )
        if unusable:
            _log.warning(
                "the log skips %d records that the detector did not write; "
                "the first is in %s, partition %d, offset %d (%r)",
                len(unusable),
                *unusable[0],
            )

    def resume(self, origin: str) -> dict[tuple[str, int], int]:
        """The next offset of each topic and partition. A copy of other topics is emptied first."""
        with self.database.writing() as database:
            known = database.execute("SELECT name FROM origin").fetchone()
            if known != (origin,):
                if known:
                    _log.warning("the log is a copy of other topics than these; it is refilled")
                tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
                for (table,) in tables.fetchall():
                    database.execute(f"DELETE FROM {table}")
                database.execute("INSERT INTO origin VALUES (?)", (origin,))
            rows = database.execute("SELECT * FROM positions")
            return {(topic, partition): offset for topic, partition, offset in rows}

    def prune(self, now_ms: int) -> bool:
        """Drop some of what is past the retention or the cap, and say if there may be more.

        Age counts from when a thing was said, so history just loaded stays. Open incidents stay.
        """
        given = {"before_ms": now_ms - self._settings.retention, "most": _PRUNE_ROWS}
        with self.database.writing() as database:
            dropped = [self._prune_topic(database, topic, given) for topic in LOGGED_TOPICS]
            ended = database.execute(
                "SELECT incident FROM incidents WHERE said_ms < :before_ms"
                " AND (ended_ms IS NOT NULL OR time_ms IS NULL) LIMIT :most",
                given,
            ).fetchall()
            for table in ("incidents", "alerts"):
                database.executemany(f"DELETE FROM {table} WHERE incident = ?", ended)
            database.execute(
                "DELETE FROM told WHERE said_ms < :before_ms"
                " AND NOT EXISTS (SELECT 1 FROM incidents WHERE incident = told.incident)",
                given,
            )
        return max(*dropped, len(ended)) == _PRUNE_ROWS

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


def _messages_for(selection: Selection) -> str:
    """The table with its best index. Left alone, SQLite walks a whole topic to save a sort."""
    if selection.incident is not None:
        return "messages INDEXED BY messages_by_incident"
    if selection.exact and selection.metric is not None:
        return "messages INDEXED BY messages_by_series"
    return "messages"


def _page(
    database: sqlite3.Connection,
    source: str,
    key: str,
    conditions: Sequence[str],
    given: dict[str, Any],
    after: str | None,
    limit: int,
) -> tuple[list[sqlite3.Row], str | None]:
    if after is not None:
        conditions = [*conditions, f"(time_ms, {key}) < (:after_ms, :after_id)"]
        given = given | parse_cursor(after)
    rows = database.execute(
        f"SELECT * FROM {source} WHERE {' AND '.join(conditions)}"
        f" ORDER BY time_ms DESC, {key} DESC LIMIT :limit",
        given | {"limit": limit + 1},
    ).fetchall()
    if len(rows) <= limit:
        return rows, None
    return rows[:limit], format_cursor(rows[limit - 1]["time_ms"], rows[limit - 1][key])


def _describe_incident(database: sqlite3.Connection, row: sqlite3.Row) -> dict[str, Any]:
    alerts = database.execute(
        "SELECT rule, coalesce(firing, resolved) AS body FROM alerts WHERE incident = ?"
        " ORDER BY started_ms, severity DESC, rule",
        (row["incident"],),
    ).fetchall()
    opening = orjson.loads(alerts[0]["body"])
    figures = ("reason", "value", "expected", "lower", "upper", "granularity", "causes")
    return {
        "id": row["incident"],
        "metric": row["metric"],
        "labels": orjson.loads(row["labels"]),
        "status": "firing" if row["ended_ms"] is None else "resolved",
        "severity": SEVERITIES[row["severity"]],
        "rules": [alert["rule"] for alert in alerts],
        "started_at": format_time(row["time_ms"]),
        "ended_at": None if row["ended_ms"] is None else format_time(row["ended_ms"]),
        "significance": row["significance"],
        "anomalies": row["anomalies"],
        **{name: opening.get(name) for name in figures},
    }
