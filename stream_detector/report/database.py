"""The SQLite file behind the log: its connections, its version, and rows moved in bulk.

Python's sqlite3 gives up the interpreter lock for every row, and beside a busy thread waits
milliseconds to get it back. So `insert` and `fetch` move many rows in one step.
"""

import contextlib
import itertools
import logging
import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import orjson

from stream_detector.core.errors import RunError
from stream_detector.report.tables import MIGRATIONS, TABLES, VERSION

_ROWS_PER_INSERT = 1000

_log = logging.getLogger(__name__)


def insert(
    database: sqlite3.Connection, table: str, rows: Sequence[Sequence[Any]], on_conflict: str
) -> None:
    """Add whole `rows` to `table`, in their order."""
    for start in range(0, len(rows), _ROWS_PER_INSERT):
        some = rows[start : start + _ROWS_PER_INSERT]
        marks = ", ".join([f"({', '.join('?' * len(some[0]))})"] * len(some))
        statement = f"INSERT INTO {table} VALUES {marks} ON CONFLICT {on_conflict}"
        database.execute(statement, list(itertools.chain.from_iterable(some)))


def fetch(
    database: sqlite3.Connection, columns: str, query: str, given: Mapping[str, Any]
) -> list[list[Any]]:
    """The `columns` of all that `query` finds, in no promised order."""
    statement = f"SELECT json_group_array(json_array({columns})) FROM ({query})"
    rows: list[list[Any]] = orjson.loads(database.execute(statement, given).fetchone()[0])
    return rows


class Database:
    """One writer at a time, and any number of readers that never wait for it."""

    def __init__(self, path: Path) -> None:
        if sqlite3.sqlite_version_info < (3, 32):
            raise RunError(f"the log needs SQLite 3.32, and Python has {sqlite3.sqlite_version}")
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
            reader.execute("BEGIN")
            yield reader

    def close(self) -> None:
        """Wait for a write that is under way, and let go of the file."""
        with self._lock:
            self._writer.close()

    def _open(self) -> sqlite3.Connection:
        with contextlib.ExitStack() as on_failure:
            writer = sqlite3.connect(self._path, check_same_thread=False, cached_statements=16)
            on_failure.callback(writer.close)
            version = writer.execute("PRAGMA user_version").fetchone()[0]
            if version not in (0, *MIGRATIONS, VERSION):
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
            if version != VERSION:
                steps = (
                    [MIGRATIONS[old] for old in range(version, VERSION)] if version else [TABLES]
                )
                done = f"PRAGMA user_version = {VERSION}"
                writer.executescript(f"BEGIN; {''.join(steps)} {done}; COMMIT;")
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
