"""One partition of the table on local disk: a RocksDB copy of its changelog."""

import contextlib
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import cast

import rocksdict

from stream_detector.core.errors import RunError

# Where a Faust table keeps the offset of the last changelog record that it holds.
_OFFSET_KEY = b"__faust\0offset__"
_ORIGIN_KEY = b"__origin__"


class DiskError(RunError):
    """RocksDB failed: its files are damaged, or the disk is full or not writable."""


class Disk:
    """Changelog records by key. Reads and one writer may run in different threads."""

    def __init__(self, path: Path, origin: str) -> None:
        """Open the copy of the changelog that `origin` names. A copy of another is dropped."""
        self.path = path
        self._open()
        try:
            if self.get(_ORIGIN_KEY) != origin.encode():
                self.close()
                self.destroy(path)
                self._open()
                self.write([(_ORIGIN_KEY, origin.encode())], -1)
        except DiskError:
            self.close()
            raise

    @staticmethod
    def destroy(path: Path) -> None:
        """Delete a closed copy."""
        shutil.rmtree(path, ignore_errors=True)

    @property
    def offset(self) -> int:
        """The offset of the last changelog record held, or -1."""
        return int(self.get(_OFFSET_KEY) or -1)

    def get(self, key: bytes) -> bytes | None:
        """The record under `key`."""
        with self.errors():
            return cast(bytes | None, self._db.get(key))

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        """Every record."""
        with self.errors():
            for key, value in self._db.items():
                if key not in (_OFFSET_KEY, _ORIGIN_KEY):
                    yield cast(bytes, key), value

    def write(self, records: Iterable[tuple[bytes, bytes | None]], offset: int) -> None:
        """Take in the changelog's records up to `offset`. None deletes."""
        with self.errors():
            # One by one, to spare memory: the offset goes last, so a crash only repeats them.
            for key, value in records:
                if value is None:
                    self._db.delete(key)
                else:
                    self._db.put(key, value)
            self._db.put(_OFFSET_KEY, str(offset).encode())

    def close(self) -> None:
        """Release the files. What cannot be flushed is in the changelog."""
        with contextlib.suppress(Exception):
            self._db.close()

    def _open(self) -> None:
        options = rocksdict.Options(raw_mode=True)
        options.create_if_missing(True)
        options.set_write_buffer_size(2 * 2**20)
        options.set_level_zero_file_num_compaction_trigger(16)
        options.set_keep_log_file_num(2)
        options.set_max_open_files(64)
        # Values are large and already compressed. In blob files, compaction need not copy them.
        options.set_compression_type(rocksdict.DBCompressionType.none())
        options.set_enable_blob_files(True)
        options.set_min_blob_size(4096)
        options.set_enable_blob_gc(True)
        # The changelog is the write-ahead log.
        writing = rocksdict.WriteOptions()
        writing.disable_wal = True  # type: ignore[method-assign,assignment]
        with self.errors():
            self.path.mkdir(parents=True, exist_ok=True)
            self._db = rocksdict.Rdict(str(self.path), options)
            self._db.set_write_options(writing)

    @contextlib.contextmanager
    def errors(self) -> Iterator[None]:
        """Turn whatever fails into a DiskError that names the folder."""
        try:
            yield
        except Exception as error:  # rocksdict raises nothing narrower.
            raise DiskError(f"the state in {self.path} cannot be used: {error}") from None
