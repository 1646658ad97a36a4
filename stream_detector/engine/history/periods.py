"""Rolling values up into hours and days."""

from typing import Any

import numpy as np

from stream_detector.core.compiled import compiled, inner
from stream_detector.engine.history.rows import ROLLED, Rows


def roll_up(values: Rows, period_ms: int, open_periods: Rows) -> Rows:
    """Add RAW rows to their slots' open periods, and give the periods that this closes.

    A value in another period closes the open one, so late values split a period into parts.
    """
    closed = np.zeros(len(values), ROLLED)
    return closed[: _roll_up(values, period_ms, open_periods, closed)]


def merge_parts(parts: Rows) -> Rows:
    """One row a period, from one series' parts of periods in time order."""
    _, starts = np.unique(parts["time_ms"], return_index=True)
    periods = parts.take(starts)
    combiners = {"min": np.minimum, "max": np.maximum, "anomaly": np.logical_or}
    with np.errstate(over="ignore", invalid="ignore"):
        for name in ("value", "expected", "lower", "upper", "count", *combiners):
            periods[name] = combiners.get(name, np.add).reduceat(parts[name], starts)
    return periods


@compiled
def _roll_up(values: Rows, period_ms: int, open_periods: Rows, closed: Rows) -> int:
    count = 0
    for row in values:
        if row.imported:
            continue
        period = open_periods[row.slot]
        if period.count == 0 or not 0 <= row.time_ms - period.time_ms < period_ms:
            if period.count:
                closed[count] = period
                count += 1
            _begin(period, row.slot, row.time_ms // period_ms * period_ms)
        _add(period, row)
    return count


@inner
def _begin(period: Any, slot: int, start_ms: int) -> None:
    period.slot, period.time_ms = slot, start_ms
    period.value = period.expected = period.lower = period.upper = 0.0
    period.count, period.anomaly = 0, False
    period.min, period.max = np.inf, -np.inf


@inner
def _add(period: Any, row: Any) -> None:
    period.value += row.value
    period.expected += row.expected
    period.lower += row.lower
    period.upper += row.upper
    period.count += 1
    period.anomaly |= row.anomaly
    if row.value < period.min:
        period.min = row.value
    if row.value > period.max:
        period.max = row.value
