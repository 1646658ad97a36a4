"""Finds series' slots by their ids, a whole column at a time."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import compiled

NO_SLOT = -1

_CELLS_A_SERIES = 4
_SHIFT = np.uint64(32)  # The low bits chose the shard, so they are much alike here.


class SlotIndex:
    """A dictionary, and a copy of it that compiled code can read: a table with linear probing."""

    def __init__(self) -> None:
        self._slots: dict[int, int] = {}
        self._pending: list[int] = []
        self._table_ids, self._table_slots = _empty_table(1)
        self.get = self._slots.get

    def add(self, series_id: int, slot: int) -> None:
        """Enter a new series."""
        self._slots[series_id] = slot
        self._pending.append(series_id)

    def remove(self, ids: Iterable[int]) -> None:
        """Take series out."""
        for series_id in ids:
            del self._slots[series_id]
        self._rebuild()

    def find(self, ids: NDArray[np.uint64]) -> NDArray[np.int32]:
        """The slot of each id, or NO_SLOT."""
        if len(self._table_ids) < _CELLS_A_SERIES * len(self._slots):
            self._rebuild()
        if self._pending:
            slots = np.array([self._slots[series_id] for series_id in self._pending], np.int32)
            _probe(self._table_ids, self._table_slots, np.array(self._pending, np.uint64), slots)
            self._pending = []
        found = np.full(len(ids), NO_SLOT, np.int32)
        _probe(self._table_ids, self._table_slots, ids, found)
        return found

    def _rebuild(self) -> None:
        cells = 1 << (_CELLS_A_SERIES * len(self._slots)).bit_length()
        self._table_ids, self._table_slots = _empty_table(cells)
        self._pending = list(self._slots)


def _empty_table(cells: int) -> tuple[NDArray[np.uint64], NDArray[np.int32]]:
    return np.zeros(cells, np.uint64), np.full(cells, NO_SLOT, np.int32)


@compiled
def _probe(
    table_ids: NDArray[np.uint64],
    table_slots: NDArray[np.int32],
    ids: NDArray[np.uint64],
    slots: NDArray[np.int32],
) -> None:
    """Look up each id whose slot is NO_SLOT, and enter each other one with its slot."""
    mask = len(table_ids) - 1
    for index in range(len(ids)):
        cell = np.int64(ids[index] >> _SHIFT) & mask
        while table_slots[cell] != NO_SLOT and table_ids[cell] != ids[index]:
            cell = (cell + 1) & mask
        if slots[index] == NO_SLOT:
            slots[index] = table_slots[cell]
        else:
            table_ids[cell], table_slots[cell] = ids[index], slots[index]
