"""The events that a shard knows, and the rows that they cover."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from stream_detector.controls import Event
from stream_detector.core.messages import Effect
from stream_detector.core.store import Store
from stream_detector.core.times import EARLIEST_MS, LATEST_MS
from stream_detector.correlate.events import StoredEvents
from stream_detector.engine.rows import Covering
from stream_detector.engine.series.catalog import Catalog, Selection

_MOST_SELECTIONS = 256


class Events:
    """The events that a shard knows, by id."""

    def __init__(self, catalog: Catalog, store: Store) -> None:
        self.known = StoredEvents(store)
        self._catalog = catalog
        self._selections: dict[bytes, Selection] = {}
        self._index: tuple[list[bytes], NDArray[np.int64], NDArray[np.int64]] | None = None

    def add(self, event: Event) -> None:
        """Add an event, or replace the one with its id."""
        self.delete(event.identity)
        self.known[event.identity.encode()] = event
        if surplus := self.known.surplus():
            self.delete(surplus.identity)

    def delete(self, identity: str) -> None:
        """Forget an event."""
        self.known.pop(identity.encode(), None)
        self._selections.pop(identity.encode(), None)
        self._index = None

    def covering(
        self, slots: NDArray[np.int32], time_ms: NDArray[np.int64], effect: Effect | None = None
    ) -> Covering:
        """Each event that covers any of these rows, with a mask of the rows it covers.

        Without an `effect` to look for, these are the events that bear on values.
        """
        if not self.known or not len(slots):
            return []
        keys, starts, ends = self._spans()
        found = []
        for index in np.flatnonzero((starts <= time_ms.max()) & (ends > time_ms.min())).tolist():
            event = self.known[keys[index]]
            if event.acts_as != effect if effect else event.acts_as == "expect_silence":
                continue
            covered = (time_ms >= starts[index]) & (time_ms < ends[index])
            covered[covered] = self._selection(keys[index]).covers(slots[covered])
            if covered.any():
                found.append((event, covered))
        return found

    def covering_at(self, slots: NDArray[np.int32], time_ms: int, effect: Effect) -> Covering:
        """The events with one effect that cover any of these series at one time."""
        if not self.known:
            return []
        return self.covering(slots, np.full(len(slots), time_ms, np.int64), effect)

    def overlapping(self, start_ms: int | None, end_ms: int | None) -> Iterator[Event]:
        """The events in a span that may be open at either end, latest first."""
        keys, starts, ends = self._spans()
        start_ms = EARLIEST_MS if start_ms is None else start_ms
        chosen = np.flatnonzero((ends > start_ms) & (starts < (end_ms or LATEST_MS)))
        return (self.known[keys[n]] for n in chosen[np.argsort(-starts[chosen], kind="stable")])

    def _spans(self) -> tuple[list[bytes], NDArray[np.int64], NDArray[np.int64]]:
        if self._index is None:
            keys = list(self.known)
            starts = np.array([self.known[key].start for key in keys], np.int64)
            self._index = keys, starts, np.array([self.known[key].until for key in keys], np.int64)
        return self._index

    def _selection(self, key: bytes) -> Selection:
        if key not in self._selections:
            if len(self._selections) >= _MOST_SELECTIONS:
                del self._selections[next(iter(self._selections))]
            self._selections[key] = Selection(self._catalog, self.known[key].match)
        return self._selections[key]
