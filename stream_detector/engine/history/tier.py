"""The rows of one resolution: a journal in memory, and write-once blocks in the store.

Rows are added to the journal. When it is full it is sealed: grouped by slot and cut into blocks, so
that a series is read from one or two blocks of each seal, however many series there are. Seals fall
at fixed row counts, never at a batch's end or a save, so the same rows always make the same blocks.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.errors import RunError
from stream_detector.core.schema import Field, Schema
from stream_detector.core.store import Changes, Store
from stream_detector.engine.history import codec
from stream_detector.engine.history.rows import RAW, Layout, Rows, joined, slot_order, whole
from stream_detector.engine.history.saved import SavedArray

# For each of some slots, the time before which its rows have expired.
Horizon = Callable[[NDArray[np.int32]], NDArray[np.int64]]

_BLOCK_ROWS = 2048
# Format 1 stored exactly these fields. A new one goes into the Schema below.
_BLOCK_FIELDS = (
    Field("position", "i8"),  # names the block: rows sealed before it
    Field("sealed_at", "i8"),  # rows that the tier had taken when it was sealed
    Field("bytes", "i4"),
    Field("first_slot", "i4"),
    Field("last_slot", "i4"),
    Field("first_ms", "i8"),
    Field("last_ms", "i8"),
    # The row that looks like expiring last. Until it has, the block need not be looked at.
    Field("keeper_slot", "i4"),
    Field("keeper_ms", "i8"),
)
_BLOCK = Layout(Schema(*_BLOCK_FIELDS), np.dtype([(f.name, f"<{f.kind}") for f in _BLOCK_FIELDS]))
_POSITION = Layout(Schema(Field("position", "i8")), np.dtype([("position", "<i8")]))


class Tier:
    """Rows of one type, under the keys that start with `prefix`."""

    def __init__(
        self, store: Store, prefix: bytes, layout: Layout, journal_rows: int, max_bytes: int
    ) -> None:
        self._store = store
        self._prefix, self._layout = prefix, layout
        self._journal_rows = journal_rows
        self._max_bytes = max_bytes
        self.journal = SavedArray(store, prefix + b"journal/", layout, journal_rows)
        self._catalog = SavedArray(store, prefix + b"catalog/", _BLOCK)
        # For each slot, how many rows the tier had taken when its last series was forgotten.
        self._born = SavedArray(store, prefix + b"born/", _POSITION)
        self._sealed = SavedArray(store, prefix + b"sealed/", _POSITION)
        self._sealed.reach(0)
        self._unsaved: Changes = {}
        self._dropped: list[bytes] = []
        self.unsaved_bytes = 0

    @property
    def room(self) -> int:
        """How many rows the journal takes before it has to be sealed."""
        return self._journal_rows - len(self.journal.rows)

    @property
    def _taken(self) -> int:
        """How many rows have been sealed so far."""
        return int(self._sealed.rows["position"][0])

    def forget(self, slot: int) -> None:
        """Disown every row that the slot has so far."""
        self._born.reach(slot)
        self._born.rows["position"][slot] = self._taken + len(self.journal.rows)
        self._born.touch(np.array([slot]))

    def recent(self, slot: int) -> Rows:
        """A slot's rows in the journal, as they arrived."""
        rows = self.journal.rows[max(0, self._born_at(slot) - self._taken) :]
        return rows.take(np.flatnonzero(rows["slot"] == slot))

    def read(self, slot: int, start_ms: int, end_ms: int) -> Rows:
        """A slot's rows from `start_ms` up to `end_ms`, as they arrived."""
        blocks = self._catalog.rows
        wanted = (blocks["first_slot"] <= slot) & (slot <= blocks["last_slot"])
        wanted &= (blocks["first_ms"] < end_ms) & (start_ms <= blocks["last_ms"])
        wanted &= blocks["sealed_at"] > self._born_at(slot)
        stored = map(self._block, blocks["position"][wanted])
        rows = joined([*(block[block["slot"] == slot] for block in stored), self.recent(slot)])
        return rows[(start_ms <= rows["time_ms"]) & (rows["time_ms"] < end_ms)]

    def scan(self, start_ms: int, end_ms: int) -> Iterator[Rows]:
        """Every slot's rows in a period, a block at a time. Rows may be added between blocks."""

        def wanted(rows: Rows, taken: Any) -> Rows:
            born = np.append(self._born.rows["position"], 0).take(rows["slot"], mode="clip")
            is_within = (start_ms <= rows["time_ms"]) & (rows["time_ms"] < end_ms)
            return rows.compress((taken > born) & is_within)

        blocks, journal = self._catalog.rows, self.journal.rows
        blocks = blocks[(blocks["first_ms"] < end_ms) & (start_ms <= blocks["last_ms"])]
        yield wanted(journal, self._taken + 1 + np.arange(len(journal)))
        for block in blocks:
            if block["position"] in self._catalog.rows["position"]:
                yield wanted(self._block(block["position"]), block["sealed_at"])

    def seal(self) -> Rows:
        """Turn the journal into blocks. Gives its rows, grouped by slot."""
        journal, start = self.journal.rows, self._taken
        slots = np.ascontiguousarray(journal["slot"])
        self._born.reach(int(slots.max()))
        order = slot_order(slots)
        if self._born.rows["position"].max() > start:
            order = order[start + order >= self._born.rows["position"][slots[order]]]
        rows = journal.take(order)
        self._sealed.rows["position"] += len(journal)
        self._sealed.touch(np.array([0]))
        self.journal.clear()
        self._add_blocks(rows, start)
        return rows

    def trim(self, horizon: Horizon) -> None:
        """Drop the blocks whose rows have all expired, then the oldest until the rest fit."""
        blocks = whole(self._catalog.rows).copy().view(_BLOCK.schema.dtype)
        kept = self._time_left(blocks["keeper_slot"], blocks["keeper_ms"], blocks, horizon) >= 0
        for index in np.flatnonzero(~kept):
            kept[index] = self._find_keeper(blocks[index], horizon)
        kept &= np.cumsum((blocks["bytes"] * kept)[::-1])[::-1] <= self._max_bytes
        for key in map(self._key, blocks["position"][~kept]):
            self.unsaved_bytes -= len(self._unsaved.pop(key, None) or b"")
            self._dropped.append(key)
        self._catalog.clear()
        self._catalog.append(blocks if kept.all() else whole(blocks)[kept])

    def save_blocks(self) -> Changes:
        """The blocks that the store does not have yet."""
        blocks, self._unsaved, self.unsaved_bytes = self._unsaved, {}, 0
        return blocks

    def save(self) -> Changes:
        """All that changed since the last save."""
        changes = self.save_blocks() | dict.fromkeys(self._dropped)
        self._dropped.clear()
        for array in (self.journal, self._catalog, self._born, self._sealed):
            changes |= array.save()
        return changes

    def _add_blocks(self, rows: Rows, position: int) -> None:
        starts = np.arange(0, len(rows), _BLOCK_ROWS)
        ends = np.minimum(starts + _BLOCK_ROWS, len(rows))
        blocks = self._catalog.extend(len(starts))
        blocks["position"] = position + starts
        blocks["sealed_at"] = self._taken
        blocks["first_slot"] = rows["slot"][starts]
        blocks["last_slot"] = blocks["keeper_slot"] = rows["slot"][ends - 1]
        blocks["keeper_ms"] = rows["time_ms"][ends - 1]
        blocks["first_ms"] = np.minimum.reduceat(rows["time_ms"], starts)
        blocks["last_ms"] = np.maximum.reduceat(rows["time_ms"], starts)
        pack = codec.pack_rows if rows.dtype == RAW else self._layout.schema.pack
        packed = [pack(rows[start : start + _BLOCK_ROWS]) for start in starts.tolist()]
        blocks["bytes"] = sizes = [len(block) for block in packed]
        self._unsaved.update(zip(map(self._key, blocks["position"]), packed, strict=True))
        self.unsaved_bytes += sum(sizes)

    def _find_keeper(self, block: Any, horizon: Horizon) -> bool:
        """Name a new keeper for a block, and say whether it has any row left to keep."""
        rows = self._block(block["position"])
        left_ms = self._time_left(rows["slot"], rows["time_ms"], block, horizon)
        best = left_ms.argmax()
        block["keeper_slot"], block["keeper_ms"] = rows["slot"][best], rows["time_ms"][best]
        return bool(left_ms[best] >= 0)

    def _time_left(self, slots: Rows, time_ms: Rows, blocks: Any, horizon: Horizon) -> Rows:
        """How long each row of `blocks` has to live; below zero once expired or forgotten."""
        owned = blocks["sealed_at"] > self._born.rows["position"][slots]
        return np.where(owned, time_ms - horizon(slots), -1)

    def _born_at(self, slot: int) -> int:
        return (
            int(self._born.rows["position"][slot]) if slot < len(self._born.rows["position"]) else 0
        )

    def _key(self, position: int) -> bytes:
        return b"%bblock/%012x" % (self._prefix, position)

    def _block(self, position: int) -> Rows:
        key = self._key(position)
        data = self._unsaved.get(key) or self._store.get(key)
        if data is None:
            raise RunError(f"the saved history is damaged: {key.decode()} is missing")
        return (
            codec.unpack_rows(data) if data.startswith(codec.MAGIC) else self._layout.unpack(data)
        )
