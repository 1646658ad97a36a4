"""The rows of the history, and quick ways to move them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import compiled
from stream_detector.core.schema import Field, Schema, is_packed

Rows = NDArray[Any]

FIGURES = ("value", "expected", "lower", "upper")

_FIGURES = [Field(name, "f8") for name in FIGURES]
_SLOT, _TIME, _ANOMALY = Field("slot", "i4"), Field("time_ms", "i8"), Field("anomaly", "?")
# One value. It is `imported` if it came from another shard, whose roll-ups already count it.
RAW_SCHEMA = Schema(_TIME, *_FIGURES, _SLOT, _ANOMALY, Field("imported", "?"))
# Part or all of a period that starts at `time_ms`. The figures are sums, so that parts add up.
ROLLED_SCHEMA = Schema(
    _TIME, *_FIGURES, Field("min", "f8"), Field("max", "f8"), Field("count", "u4"), _SLOT, _ANOMALY
)
RAW, ROLLED = RAW_SCHEMA.dtype, ROLLED_SCHEMA.dtype


class Layout(NamedTuple):
    """How rows are stored: with a description, or in format 1 as bare records of a fixed type."""

    schema: Schema
    format_1: np.dtype[Any]

    def unpack(self, data: bytes) -> Rows:
        """Rows in either form. They may share memory with `data`."""
        if is_packed(data):
            return self.schema.unpack(data)[0]
        return self.schema.migrate(np.frombuffer(data, self.format_1))


_SHARED_1 = [("slot", "<i4"), ("time_ms", "<i8"), *((n, "<f8") for n in FIGURES), ("anomaly", "?")]
RAW_LAYOUT = Layout(RAW_SCHEMA, np.dtype([*_SHARED_1, ("imported", "?")]))
ROLLED_LAYOUT = Layout(
    ROLLED_SCHEMA, np.dtype([*_SHARED_1, ("count", "<u4"), ("min", "<f8"), ("max", "<f8")])
)


def whole(rows: Rows) -> Rows:
    """A view of rows as opaque records, which NumPy copies many times faster."""
    return rows.view(f"V{rows.itemsize}")


def joined(parts: list[Rows]) -> Rows:
    """One or more arrays of one type, end to end."""
    return np.concatenate([whole(part) for part in parts]).view(parts[0].dtype)


@compiled
def fill_rows(
    rows: Rows, slots: NDArray[np.int32], time_ms: NDArray[np.int64], verdicts: Rows
) -> None:
    """Make RAW rows of as many verdicts."""
    for index in range(len(rows)):
        row, verdict = rows[index], verdicts[index]
        row["slot"], row["time_ms"], row["imported"] = slots[index], time_ms[index], False
        row["value"], row["expected"] = verdict["value"], verdict["expected"]
        row["lower"], row["upper"] = verdict["lower"], verdict["upper"]
        row["anomaly"] = verdict["anomaly"]


def slot_order(slots: NDArray[np.int32]) -> NDArray[np.int64]:
    """The order that groups rows by slot and keeps each slot's as they arrived."""
    counts, order = np.bincount(slots), np.empty(len(slots), np.int64)
    _counting_sort(slots, np.cumsum(counts) - counts, order)
    return order


@compiled
def _counting_sort(
    slots: NDArray[np.int32], places: NDArray[np.int64], order: NDArray[np.int64]
) -> None:
    for index in range(len(slots)):
        order[places[slots[index]]] = index
        places[slots[index]] += 1
