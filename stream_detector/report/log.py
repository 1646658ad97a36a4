"""A worker's copy of the output topics, and the queries that it answers."""

import logging
import sqlite3
from collections.abc import Sequence
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any, Literal, get_args

from stream_detector.config.report import ReportSettings
from stream_detector.core.messages import AlertStatus, Severity
from stream_detector.core.times import DAY_MS
from stream_detector.report import counts, incidents, situations
from stream_detector.report.database import Database, fetch, insert
from stream_detector.report.periods import Period
from stream_detector.report.records import SEVERITIES, TopicRecord, store
from stream_detector.report.selection import ResultPage, Selection, newest_first

LoggedTopic = Literal["anomalies", "alerts", "situations", "commands", "notices"]
LOGGED_TOPICS: tuple[LoggedTopic, ...] = get_args(LoggedTopic)

_EVERYTHING = Selection()
_IS_ANOMALY = ["topic = 'anomalies'"]
_PRUNE_ROWS = 50_000
_KEEP_REJECTIONS_MS = DAY_MS
_EXPIRED_INCIDENTS = """
SELECT incident FROM incidents
WHERE published_ms < :before_ms AND (ended_ms IS NOT NULL OR time_ms IS NULL)
ORDER BY published_ms LIMIT :most"""
_EXPIRED_SITUATIONS = """
SELECT situation FROM situations WHERE published_ms < :before_ms AND ended_ms IS NOT NULL"""
_PRUNE_THE_REST = (
    f"DELETE FROM members WHERE situation IN ({_EXPIRED_SITUATIONS})",
    f"DELETE FROM situations WHERE situation IN ({_EXPIRED_SITUATIONS})",
    "DELETE FROM receipts WHERE published_ms < :before_ms"
    " AND NOT EXISTS (SELECT 1 FROM incidents WHERE incident = receipts.incident)"
    " AND NOT EXISTS (SELECT 1 FROM situations WHERE situation = receipts.incident)",
    f"DELETE FROM rejections WHERE last_ms < :now_ms - {_KEEP_REJECTIONS_MS}",
)
_FIRST_ANOMALY = """
SELECT body FROM messages INDEXED BY messages_by_incident
WHERE incident = :incident AND topic = 'anomalies' ORDER BY time_ms LIMIT 1"""

_log = logging.getLogger(__name__)


class ReportLog:
    """The output messages, and the incidents and situations that follow from them.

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
        also = ["topic = :topic"]
        if rule_based is not None:
            also.append("rule_based = :rule_based")
        if kind is not None:
            also.append("kind = :kind")
        source = _messages_for(selection)
        with self.database.reading() as database:
            chosen = selection.where(
                database, source, also, topic=topic, rule_based=rule_based, kind=kind
            )
            rows, following = newest_first(
                database, "id", "json(body)", source, chosen, after, limit
            )
        return ResultPage([body for *_, body in rows], following)

    def incidents(
        self,
        selection: Selection = _EVERYTHING,
        *,
        status: AlertStatus | None = None,
        after: str | None = None,
        limit: int = 100,
    ) -> ResultPage:
        """The incidents that raised an alert and overlap the selected times, by their start."""
        with self.database.reading() as database:
            chosen = incidents.where(database, selection, status)
            return incidents.newest(database, chosen, after, limit)

    def worst(
        self, selection: Selection, offset: int, limit: int
    ) -> tuple[list[dict[str, Any]], int]:
        """Some of the open incidents, by severity and then significance, and how many there are."""
        with self.database.reading() as database:
            chosen = incidents.where(database, selection, "firing")
            return incidents.worst(database, chosen, offset, limit)

    def first_anomaly(self, incident: str) -> dict[str, Any] | None:
        """The earliest anomaly of an incident that the log still holds."""
        with self.database.reading() as database:
            rows = fetch(database, "json(body)", _FIRST_ANOMALY, {"incident": incident})
        return rows[0][0] if rows else None

    def incident(self, incident: str) -> dict[str, Any] | None:
        """One of `incidents`, by its id."""
        return next(iter(self.incidents(Selection(incident=incident)).items), None)

    def situations(
        self,
        selection: Selection = _EVERYTHING,
        *,
        status: AlertStatus | None = None,
        after: str | None = None,
        limit: int = 100,
    ) -> ResultPage:
        """Each situation's latest message: the open ones worst first, then the rest newest first.

        A situation fits a metric, labels, search or incident if a member that it ever listed does.
        """
        with self.database.reading() as database:
            chosen = situations.where(database, selection, status)
            return situations.listed(database, chosen, after, limit)

    def situation(self, situation: str) -> dict[str, Any] | None:
        """One of `situations`, by its id."""
        with self.database.reading() as database:
            return situations.one(database, situation)

    def situation_history(self, situation: str, limit: int = 200) -> list[dict[str, Any]]:
        """A situation's first message and its latest ones, oldest first."""
        with self.database.reading() as database:
            return situations.history(database, situation, limit)

    def count_situations(
        self, selection: Selection = _EVERYTHING, status: AlertStatus | None = None
    ) -> int:
        """How many `situations` there are in all."""
        with self.database.reading() as database:
            sql, given = situations.where(database, selection, status)
            query = f"SELECT count(*) FROM situations WHERE {sql}"
            return int(database.execute(query, given).fetchone()[0])

    def firing_situations(self) -> dict[Severity, int]:
        """The number of open situations of each severity."""
        query = "SELECT severity, count(*) FROM situations WHERE ended_ms IS NULL GROUP BY 1"
        with self.database.reading() as database:
            found = dict(database.execute(query))
        return {severity: found.get(rank, 0) for rank, severity in enumerate(SEVERITIES)}

    def histogram(
        self, selection: Selection, period: Period, zone: tzinfo = UTC
    ) -> list[dict[str, Any]]:
        """For each period that has anomalies, oldest first: how many, by models and by rules."""
        source = _messages_for(selection)
        with self.database.reading() as database:
            chosen = selection.where(database, source, _IS_ANOMALY)
            return counts.histogram(database, source, chosen, period, zone)

    def rejections(self, since_ms: int = 0) -> list[dict[str, Any]]:
        """The past day's rejected records by topic and cause, each with its latest as a sample."""
        with self.database.reading() as database:
            return counts.rejections(database, since_ms)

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
        """The next offset of each topic and partition. A copy of other topics is emptied first.

        `origin` has a word for each topic. A topic that the log has not read before is no change.
        """
        with self.database.writing() as database:
            known = database.execute("SELECT name FROM origin").fetchone()
            if not known or not set(known[0].split()) <= set(origin.split()):
                if known:
                    _log.warning("the log is a copy of other topics than these; it is refilled")
                _empty(database)
            database.execute("DELETE FROM origin")
            database.execute("INSERT INTO origin VALUES (?)", (origin,))
            rows = fetch(database, "topic, partition, next_offset", "SELECT * FROM positions", {})
        return {(topic, partition): offset for topic, partition, offset in rows}

    def empty(self) -> None:
        """Forget everything, so that it is read again."""
        with self.database.writing() as database:
            _empty(database)

    def prune(self, now_ms: int) -> bool:
        """Drop some of what is past the retention or the cap, and say if there may be more.

        Age counts from publication, so history just loaded stays. So does whatever is open.
        """
        before_ms = now_ms - self._settings.retention
        given = {"now_ms": now_ms, "before_ms": before_ms, "most": _PRUNE_ROWS}
        expired = f"incident IN ({_EXPIRED_INCIDENTS})"
        with self.database.writing() as database:
            dropped = [self._prune_topic(database, topic, given) for topic in LOGGED_TOPICS]
            database.execute(f"DELETE FROM alerts WHERE {expired}", given)
            ended = database.execute(f"DELETE FROM incidents WHERE {expired}", given)
            for statement in _PRUNE_THE_REST:
                database.execute(statement, given)
        return max(*dropped, ended.rowcount) == _PRUNE_ROWS

    def _prune_topic(self, database: sqlite3.Connection, topic: str, given: dict[str, int]) -> int:
        count, expired = database.execute(
            "SELECT count(*), total(published_ms < ?) FROM messages WHERE topic = ?",
            (given["before_ms"], topic),
        ).fetchone()
        surplus = min(max(int(expired), count - self._settings.max_messages), _PRUNE_ROWS)
        return database.execute(
            "DELETE FROM messages WHERE rowid IN"
            " (SELECT rowid FROM messages WHERE topic = ? ORDER BY published_ms LIMIT ?)",
            (topic, surplus),
        ).rowcount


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
