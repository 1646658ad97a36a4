"""Values on their way through the engine, with each series known by its slot."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import Ending, Finding
from stream_detector.controls import Event
from stream_detector.core.batch import is_stale
from stream_detector.core.messages import Message
from stream_detector.detect.verdicts import Verdicts

# A finding, an ending or a message, and the input row that caused it. Sorting by that row gives
# one order however the input was cut into batches.
Step = tuple[int, Finding | Ending | Message]
# Events, each with a mask of the rows that it covers.
Covering = list[tuple[Event, NDArray[np.bool_]]]
RowTuple = tuple[int, int, int, float, int, int]


class Rows(NamedTuple):
    """Columns of values. `origin` is the input row that each one is, or was completed by."""

    origin: NDArray[np.int64]
    slots: NDArray[np.int32]
    time_ms: NDArray[np.int64]
    value: NDArray[np.float64]
    kind: NDArray[np.uint8]
    inputs: NDArray[np.uint64]

    @classmethod
    def of(cls, rows: Sequence[RowTuple]) -> "Rows":
        """Columns from tuples of the fields."""
        kinds = (np.int64, np.int32, np.int64, np.float64, np.uint8, np.uint64)
        return cls._make(np.array([row[n] for row in rows], kind) for n, kind in enumerate(kinds))

    def select(self, chosen: NDArray[Any]) -> "Rows":
        """The rows that a mask or a list of indices picks."""
        return Rows(*(column[chosen] for column in self))

    def merged(self, other: "Rows") -> "Rows":
        """These rows and `other`, in the order of their origins."""
        pairs: Iterable[Any] = zip(self, other, strict=True)
        both = Rows(*map(np.concatenate, pairs))
        return both.select(np.argsort(both.origin, kind="stable"))


NO_ROWS = Rows.of([])


class Value(NamedTuple):
    """One judged row, for the work that is done a value at a time."""

    row: int
    origin: int
    slot: int
    time_ms: int
    value: float
    step_ms: int


@dataclass(frozen=True)
class Judged:
    """Rows, what the models made of them, and the events that each fell in."""

    rows: Rows
    verdicts: Verdicts
    usable: NDArray[np.bool_]
    marks: NDArray[np.uint8]
    events: Covering

    @cached_property
    def is_stale(self) -> NDArray[np.bool_]:
        """Which rows are stale markers."""
        return is_stale(self.rows.value)

    def values(self, chosen: NDArray[np.bool_]) -> Iterable[Value]:
        """The rows that a mask picks."""
        if not chosen.any():
            return ()
        at, rows, verdicts = np.flatnonzero(chosen), self.rows, self.verdicts.rows
        columns = rows.origin, rows.slots, rows.time_ms, verdicts["value"], verdicts["step_ms"]
        return map(Value, at.tolist(), *(column[at].tolist() for column in columns))

    def events_at(self, row: int) -> list[Event]:
        """The events that cover one row."""
        return [event for event, covered in self.events if covered[row]]
