"""A host's durable record of the commands that it has taken."""

import sqlite3
from pathlib import Path

from stream_detector.act.commands import Command
from stream_detector.core.errors import InputError

_VERSION = 1
_TABLES = f"""
BEGIN;
CREATE TABLE commands (
    id TEXT PRIMARY KEY,
    action TEXT NOT NULL,
    process TEXT NOT NULL,
    expires_ms INTEGER NOT NULL,
    run_ms INTEGER,  -- the time that counts for cooldowns; null if it was not run
    notice BLOB      -- null once Kafka has it
);
CREATE INDEX runs ON commands (action, process, run_ms);
CREATE INDEX unreported ON commands (id) WHERE notice IS NOT NULL;
PRAGMA user_version = {_VERSION};
COMMIT;
"""


class Journal:
    """An SQLite file that one process holds. Every change is on disk when its call returns."""

    def __init__(self, path: Path) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path, timeout=0, isolation_level=None)
            self._db.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL;"
                "BEGIN EXCLUSIVE; COMMIT;"
            )
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version == 0:
                self._db.executescript(_TABLES)
        except OSError as error:
            raise InputError(f"{path.parent}: {error.strerror}") from None
        except sqlite3.Error as error:
            is_held = error.sqlite_errorcode == sqlite3.SQLITE_BUSY
            raise InputError(f"{path}: {'another act is using it' if is_held else error}") from None
        if version not in (0, _VERSION):
            raise InputError(f"{path}: its format is {version}, and this release reads {_VERSION}")

    def __contains__(self, command_id: str) -> bool:
        return bool(
            self._db.execute("SELECT 1 FROM commands WHERE id = ?", [command_id]).fetchone()
        )

    def add(self, command: Command, run_ms: int | None, notice: bytes) -> None:
        """Remember a command, with the notice to send unless `revise` replaces it."""
        row = command.id, command.action, command.process, command.expires_at, run_ms, notice
        self._db.execute("INSERT INTO commands VALUES (?, ?, ?, ?, ?, ?)", row)

    def revise(self, command_id: str, notice: bytes | None) -> None:
        """Replace a command's notice. None says that it has been reported."""
        self._db.execute("UPDATE commands SET notice = ? WHERE id = ?", [notice, command_id])

    def unreported(self) -> list[tuple[str, bytes]]:
        """The id of each command whose notice has yet to reach Kafka, with that notice."""
        return self._db.execute(
            "SELECT id, notice FROM commands WHERE notice IS NOT NULL"
        ).fetchall()

    def runs_near(self, command: Command, time_ms: int, within_ms: float) -> int:
        """How often the same action was run on the same process, less than `within_ms` away.

        Both sides count, because commands from different shards arrive in any order.
        """
        query = (
            "SELECT count(*) FROM commands"
            " WHERE action = ? AND process = ? AND run_ms > ? AND run_ms < ?"
        )
        limits = time_ms - within_ms, time_ms + within_ms
        (count,) = self._db.execute(query, (command.action, command.process, *limits)).fetchone()
        return int(count)

    def forget(self, expired_before_ms: int) -> None:
        """Drop reported commands that expired long ago."""
        query = "DELETE FROM commands WHERE expires_ms < ? AND notice IS NULL"
        self._db.execute(query, [expired_before_ms])

    def close(self) -> None:
        """Let another process have the file."""
        self._db.close()
