"""An array that is kept in the store in chunks, of which only the changed ones are written."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.store import Changes, Store
from stream_detector.engine.history.rows import Layout, Rows, whole

_CHUNK_ROWS = 2048


class SavedArray:
    """Rows under the keys that start with `prefix`. Whoever writes to `rows` calls `touch`."""

    def __init__(self, store: Store, prefix: bytes, layout: Layout, room: int = 0) -> None:
        self._prefix, self._schema = prefix, layout.schema
        self._buffer: Rows = np.zeros(room, layout.schema.dtype)
        self._changed: set[int] = set()
        self.rows = self._buffer[:0]
        for key in store.keys(prefix):
            self.append(layout.unpack(store.get(key) or b""))
        self._changed.clear()

    def extend(self, count: int) -> Rows:
        """Add `count` rows, and give them to be filled in. Rows never used before are zero."""
        start, end = len(self.rows), len(self.rows) + count
        if end > len(self._buffer):
            self._buffer = np.zeros(end + end // 4, self.rows.dtype)
            whole(self._buffer)[:start] = whole(self.rows)
        self.rows = self._buffer[:end]
        self._touch_span(start, end)
        return self.rows[start:]

    def append(self, rows: Rows) -> None:
        """Add a copy of `rows`."""
        whole(self.extend(len(rows)))[:] = whole(rows)

    def reach(self, index: int) -> None:
        """Grow until there is a row at `index`."""
        if index >= len(self.rows):
            self.extend(index + 1 - len(self.rows))

    def clear(self) -> None:
        """Drop every row."""
        self._touch_span(0, len(self.rows))
        self.rows = self._buffer[:0]

    def touch(self, indices: NDArray[Any]) -> None:
        """Note that these rows have changed."""
        self._changed.update(np.flatnonzero(np.bincount(indices // _CHUNK_ROWS)).tolist())

    def save(self) -> Changes:
        """The chunks that changed since the last save."""
        changes: Changes = {}
        for chunk in sorted(self._changed):
            rows = self.rows[chunk * _CHUNK_ROWS : (chunk + 1) * _CHUNK_ROWS]
            key = b"%b%08x" % (self._prefix, chunk)
            changes[key] = self._schema.pack(rows) if len(rows) else None
        self._changed.clear()
        return changes

    def _touch_span(self, start: int, end: int) -> None:
        if start < end:
            self._changed.update(range(start // _CHUNK_ROWS, (end - 1) // _CHUNK_ROWS + 1))
