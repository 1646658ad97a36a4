"""Changes that wait for a checkpoint, kept in a temporary file so that they take no memory."""

import os
import tempfile
import weakref
from typing import NamedTuple

from stream_detector.stream.state.disk import Disk


class Extent(NamedTuple):
    """Where some bytes lie in a spool."""

    start: int
    size: int


class Spool:
    """Values by key, in a file that has no name and goes with the last reference to this."""

    def __init__(self, disk: Disk) -> None:
        # None stands for a deletion.
        self.extents: dict[bytes, Extent | None] = {}
        self._disk, self._file, self.size = disk, -1, 0

    def put(self, key: bytes, value: bytes | None) -> None:
        """Note a change."""
        self.extents[key] = None if value is None else self.append(value)

    def append(self, data: bytes) -> Extent:
        """Keep `data` under no key."""
        extent, rest = Extent(self.size, len(data)), memoryview(data)
        with self._disk.errors():
            if self._file < 0:
                with tempfile.TemporaryFile(dir=self._disk.path.parent) as file:
                    self._file = os.dup(file.fileno())
                weakref.finalize(self, os.close, self._file)
            while rest:
                written = os.pwrite(self._file, rest, self.size)
                self.size, rest = self.size + written, rest[written:]
        return extent

    def read(self, extent: Extent) -> bytes:
        """The bytes that were kept there."""
        with self._disk.errors():
            return os.pread(self._file, extent.size, extent.start)
