"""The rows of the history, and quick ways to move them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[Any]

FIGURES = ("value", "expected", "lower", "upper")

_SHARED = [("slot", "<i4"), ("time_ms", "<i8"), *((n, "<f8") for n in FIGURES), ("anomaly", "?")]
# One value. It is `imported` if it came from another shard, whose roll-ups already count it.
RAW = np.dtype([*_SHARED, ("imported", "?")])
# Part or all of a period that starts at `time_ms`. The figures are sums, so that parts add up.
ROLLED = np.dtype([*_SHARED, ("count", "<u4"), ("min", "<f8"), ("max", "<f8")])


def whole(rows: Rows) -> Rows:
    """A view of rows as opaque records, which NumPy copies many times faster."""
    return rows.view(f"V{rows.itemsize}")


def joined(parts: list[Rows]) -> Rows:
    """One or more arrays of one type, end to end."""
    return np.concatenate([whole(part) for part in parts]).view(parts[0].dtype)


def slot_order(slots: NDArray[np.int32]) -> NDArray[np.int64]:
    """The order that groups rows by slot and keeps each slot's as they arrived."""
    # A plain sort of slot and position in one number is several times faster than a stable argsort.
    keys = slots.astype(np.int64) << 32 | np.arange(len(slots))
    keys.sort()
    return keys & 0xFFFF_FFFF
