"""The SQLite file behind the log: its tables, its version and its connections."""

import contextlib
import logging
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path

from stream_detector.errors import RunError

VERSION = 1

_log = logging.getLogger(__name__)

# `time_ms` is when a thing happened; `said_ms` is when the detector said so.
_TABLES = """
CREATE TABLE positions (
    topic TEXT, partition INTEGER, next_offset INTEGER NOT NULL, PRIMARY KEY (topic, partition)
);
CREATE TABLE origin (name TEXT NOT NULL);

CREATE TABLE messages (
    topic TEXT NOT NULL, id TEXT NOT NULL, time_ms INTEGER NOT NULL, said_ms INTEGER NOT NULL,
    metric TEXT NOT NULL, labels TEXT NOT NULL, significance REAL NOT NULL,
    rule_based INTEGER NOT NULL, kind TEXT, incident TEXT, body BLOB NOT NULL
);
CREATE UNIQUE INDEX messages_by_time ON messages (topic, time_ms, id, significance, rule_based);
CREATE INDEX messages_by_series ON messages (topic, metric, labels, time_ms);
CREATE INDEX messages_by_incident ON messages (incident, topic, time_ms);
CREATE INDEX messages_by_age ON messages (topic, said_ms);

CREATE TABLE alerts (
    incident TEXT NOT NULL, rule TEXT NOT NULL, revision INTEGER NOT NULL, severity INTEGER,
    started_ms INTEGER NOT NULL, fired_ms INTEGER, firing BLOB,
    ended_ms INTEGER, resolved_ms INTEGER, resolved BLOB, said_ms INTEGER NOT NULL,
    PRIMARY KEY (incident, rule)
);
CREATE INDEX alerts_by_revision ON alerts (revision);
CREATE INDEX alerts_open ON alerts (started_ms) WHERE ended_ms IS NULL;

CREATE TABLE incidents (
    incident TEXT PRIMARY KEY, metric TEXT NOT NULL, labels TEXT NOT NULL, significance REAL,
    anomalies INTEGER NOT NULL DEFAULT 0, last_ms INTEGER, last_said_ms INTEGER,
    severity INTEGER, time_ms INTEGER, ended_ms INTEGER, said_ms INTEGER NOT NULL
);
CREATE INDEX incidents_by_time ON incidents (time_ms, incident);
CREATE INDEX incidents_by_series ON incidents (metric, labels);
CREATE INDEX incidents_by_age ON incidents (said_ms);

CREATE TABLE receivers (name TEXT PRIMARY KEY, since_ms INTEGER NOT NULL);
CREATE TABLE told (
    incident TEXT, rule TEXT, receiver TEXT, resolved INTEGER NOT NULL, said_ms INTEGER NOT NULL,
    PRIMARY KEY (incident, rule, receiver)
) WITHOUT ROWID;
CREATE INDEX told_by_age ON told (said_ms);
"""


class Database:
    """One writer at a time, and any number of readers that never wait for it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        with self._explained():
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                self._writer = self._open()
            except sqlite3.DatabaseError as error:
                if not _is_damage(error):
                    raise
                _log.warning("%s is damaged (%s); it is refilled from Kafka", path, error)
                self._discard()
                self._writer = self._open()

    @contextlib.contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """A transaction: all of it is stored, or none."""
        with self._lock, self._explained(), self._writer:
            yield self._writer

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """A connection of the caller's own, which sees one moment."""
        address = f"{self._path.resolve().as_uri()}?mode=ro"
        with self._explained(), contextlib.closing(sqlite3.connect(address, uri=True)) as reader:
            reader.row_factory = sqlite3.Row
            reader.execute("BEGIN")
            yield reader

    def close(self) -> None:
        """Wait for a write that is under way, and let go of the file."""
        with self._lock:
            self._writer.close()

    def _open(self) -> sqlite3.Connection:
        with contextlib.ExitStack() as on_failure:
            writer = sqlite3.connect(self._path, check_same_thread=False)
            on_failure.callback(writer.close)
            version = writer.execute("PRAGMA user_version").fetchone()[0]
            if version not in (0, VERSION):
                raise RunError(
                    f"{self._path} has log format {version}, and this release reads {VERSION}; "
                    "run the release that wrote it, or delete the file to refill it from Kafka"
                )
            # A power cut may undo the last commits, but Kafka has what they held.
            writer.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                "PRAGMA cache_size = -32000; PRAGMA journal_size_limit = 67108864;"
                "PRAGMA wal_autocheckpoint = 8000;"
            )
            if not version:
                writer.executescript(f"BEGIN; {_TABLES} PRAGMA user_version = {VERSION}; COMMIT;")
            writer.execute("SELECT * FROM positions").fetchall()
            on_failure.pop_all()
        return writer

    def _discard(self) -> None:
        for ending in ("", "-wal", "-shm"):
            Path(f"{self._path}{ending}").unlink(missing_ok=True)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.DatabaseError) as error:
            if _is_damage(error):
                self._discard()
                advice = "it is deleted, and the next start refills it from Kafka"
                raise RunError(f"the log {self._path} is damaged ({error}); {advice}") from None
            raise RunError(f"cannot use the log {self._path}: {error}") from error


def _is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
