"""Raw events summed, averaged or counted into fixed windows, which are then judged as values."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from stream_detector.controls import Tick
from stream_detector.core.batch import COUNTER, DECLARED, is_stale
from stream_detector.core.documents import Documents, as_json, renamed
from stream_detector.core.store import Store
from stream_detector.core.times import SECOND_MS
from stream_detector.engine.checks.silence import is_blocked, is_live
from stream_detector.engine.rows import NO_ROWS, Rows, RowTuple
from stream_detector.engine.series.activity import DERIVED
from stream_detector.engine.series.catalog import Catalog

# A window waits this long past its end for stragglers, or its own length if that is less.
GRACE_MS = 10 * SECOND_MS
# An empty window is a zero for this many windows after an event. Longer than that is a gap.
MOST_EMPTY = 1000


@dataclass
class _Open:
    """A series' windows that are not closed yet: the sum and count of each, by its start."""

    closed_ms: int | None = None
    newest_ms: int = 0
    arrived_ms: Annotated[int | None, renamed("arrived_ms", "heard_ms")] = None
    blocked_ms: int | None = None
    counter: bool = False
    declared: bool = False
    inputs: int = 0
    totals: dict[int, tuple[float, int]] = field(default_factory=dict)


_CODEC = as_json(_Open)


class Windows:
    """Replaces the rows of windowed series by one row for each window, stamped with its start."""

    def __init__(self, catalog: Catalog, store: Store, counts: Counter[str]) -> None:
        self.open = Documents(store, b"w/", _CODEC)
        self._catalog = catalog
        self._counts = counts

    def fold(self, rows: Rows) -> Rows:
        """`rows`, with the windows that they close in place of the raw events."""
        if not self._catalog.has_windows:
            return rows
        windowed = self._catalog.traits["windowed"][rows.slots]
        if not windowed.any():
            return rows
        windowed &= ~is_stale(rows.value) & (rows.kind & DERIVED == 0)
        closed: list[RowTuple] = []
        for event in zip(*(column.tolist() for column in rows.select(windowed)), strict=True):
            closed += self._add(*event)
        return rows.select(~windowed).merged(Rows.of(closed))

    def tick(self, tick: Tick) -> Rows:
        """The windows that time has closed. A series' clock runs on from its newest event."""
        closed: list[RowTuple] = []
        for slot in self._slots():
            key, length = self._catalog.keys[slot], self._length(slot)
            if (state := self.open.get(key)) is None:
                continue
            if state.arrived_ms is None:
                state.arrived_ms = tick.now
                self.open[key] = state
            if tick.blocked and is_blocked(state.inputs, tick):
                state.blocked_ms = tick.now
                self.open[key] = state
            waited_ms = tick.now - max(state.arrived_ms, tick.since, state.blocked_ms or tick.since)
            clock_ms = state.newest_ms + waited_ms
            live = is_live(state.arrived_ms, state.newest_ms, length)
            last_ms = state.newest_ms + (MOST_EMPTY if live else 1) * length
            closed += self._close(0, slot, state, min(clock_ms - min(GRACE_MS, length), last_ms))
        return Rows.of(closed) if closed else NO_ROWS

    def flush(self) -> Rows:
        """Close every window that holds an event."""
        closed: list[RowTuple] = []
        for slot in self._slots():
            if state := self.open.get(self._catalog.keys[slot]):
                closed += self._close(0, slot, state, state.newest_ms + self._length(slot))
        return Rows.of(closed)

    def _slots(self) -> list[int]:
        if not self._catalog.has_windows:
            return []
        slots: list[int] = np.flatnonzero(self._catalog.traits["windowed"]).tolist()
        return slots

    def _length(self, slot: int) -> int:
        return self._catalog.settings[slot].window or 1

    def _add(
        self, origin: int, slot: int, time_ms: int, value: float, kind: int, inputs: int
    ) -> list[RowTuple]:
        key, length = self._catalog.keys[slot], self._length(slot)
        state = self.open.get(key) or _Open(newest_ms=time_ms)
        start = time_ms - time_ms % length
        if not math.isfinite(value) or (state.closed_ms is not None and start < state.closed_ms):
            self._counts["late" if math.isfinite(value) else "missing"] += 1
            return []
        closed: list[RowTuple] = []
        if time_ms - state.newest_ms > MOST_EMPTY * length:
            closed = self._close(origin, slot, state, state.newest_ms + length)
            state.closed_ms = None
        total, count = state.totals.get(start, (0.0, 0))
        state.totals[start] = total + value, count + 1
        state.newest_ms, state.arrived_ms = max(state.newest_ms, time_ms), None
        state.counter, state.declared = bool(kind & COUNTER), bool(kind & DECLARED)
        state.inputs |= inputs
        self.open[key] = state
        return closed + self._close(origin, slot, state, state.newest_ms - min(GRACE_MS, length))

    def _close(self, origin: int, slot: int, state: _Open, until_ms: int) -> list[RowTuple]:
        length, function = self._length(slot), self._catalog.settings[slot].window_function
        end = until_ms - until_ms % length
        first = min(state.totals, default=end) if state.closed_ms is None else state.closed_ms
        if first >= end:
            return []
        ended = {start: state.totals.pop(start) for start in sorted(state.totals) if start < end}
        first = max(first + -first % length, end - (MOST_EMPTY + 2) * length)
        empty = {} if function == "mean" else dict.fromkeys(range(first, end, length), (0.0, 0))
        state.closed_ms, kind = end, COUNTER * state.counter | DECLARED * state.declared
        self.open[self._catalog.keys[slot]] = state
        return [
            (origin, slot, start, _reduced(function, total, count), kind, state.inputs)
            for start, (total, count) in sorted((empty | ended).items())
        ]


def _reduced(function: str, total: float, count: int) -> float:
    return total / count if function == "mean" else total if function == "sum" else count
