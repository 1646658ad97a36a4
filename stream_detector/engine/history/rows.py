"""The rows of the history, and how they are rolled up into periods."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[Any]

FIGURES = ("value", "expected", "lower", "upper")

RAW = np.dtype(
    [("slot", "<i4"), ("time_ms", "<i8"), *((name, "<f8") for name in FIGURES), ("anomaly", "?")]
)
# Part or all of a period that starts at `time_ms`. The figures are sums, so that parts add up.
ROLLED = np.dtype([*RAW.descr, ("count", "<u4"), ("min", "<f8"), ("max", "<f8")])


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


def ends_slot(rows: Rows) -> NDArray[np.bool_]:
    """For rows grouped by slot, whether each is its slot's last."""
    last = np.ones(len(rows), np.bool_)
    last[:-1] = rows["slot"][1:] != rows["slot"][:-1]
    return last


def roll_up(rows: Rows, period_ms: int) -> Rows:
    """One ROLLED row for each run of neighbours, RAW or ROLLED, that share a slot and a period."""
    periods = rows["time_ms"] // period_ms
    last = ends_slot(rows)
    last[:-1] |= periods[1:] != periods[:-1]
    starts = np.flatnonzero(np.roll(last, 1))
    rolled = np.empty(len(starts), ROLLED)
    rolled["slot"] = rows["slot"][starts]
    rolled["time_ms"] = periods[starts] * period_ms
    with np.errstate(over="ignore", invalid="ignore"):
        for name in FIGURES:
            rolled[name] = np.add.reduceat(rows[name], starts)
    rolled["anomaly"] = np.logical_or.reduceat(rows["anomaly"], starts)
    raw = rows.dtype == RAW
    rolled["min"] = np.minimum.reduceat(rows["value" if raw else "min"], starts)
    rolled["max"] = np.maximum.reduceat(rows["value" if raw else "max"], starts)
    rolled["count"] = (
        np.diff(starts, append=len(rows)) if raw else np.add.reduceat(rows["count"], starts)
    )
    return rolled
