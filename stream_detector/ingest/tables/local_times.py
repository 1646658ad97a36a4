"""From readings of a local clock to UTC, across the nights on which the clock changes."""

from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.times import DAY_MS
from stream_detector.ingest.tables.cells import groups

_EPOCH = datetime(1970, 1, 1)
_MILLISECOND = timedelta(milliseconds=1)


def to_utc(
    clock_ms: NDArray[np.int64], zone: ZoneInfo, series: NDArray[Any]
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Unix times of clock readings in file order, and which of them the clock ever showed.

    When the clock is put back, an hour comes twice. The order of a series' rows tells which is
    which. A date alone stands for the start of its day, even where midnight was skipped.
    """
    days, day_of = np.unique(clock_ms // DAY_MS, return_inverse=True)
    at_start = _offsets_ms(days * DAY_MS, zone, fold=0)
    changing = at_start != _offsets_ms((days + 1) * DAY_MS, zone, fold=1)
    offset_ms, shown = at_start[day_of], np.ones(len(clock_ms), np.bool_)
    rows = np.flatnonzero(changing[day_of])
    readings, reading_of = np.unique(clock_ms[rows], return_inverse=True)
    before = _offsets_ms(readings, zone, fold=0)[reading_of]
    after = _offsets_ms(readings, zone, fold=1)[reading_of]
    offset_ms[rows] = before
    shown[rows] = (before >= after) | (clock_ms[rows] % DAY_MS == 0)

    twice, after = rows[before > after], after[before > after]
    nights, night_of = np.unique(series[twice] * len(days) + day_of[twice], return_inverse=True)
    newest_first = len(clock_ms) > 0 and clock_ms[0] > clock_ms[-1]
    for night in groups(night_of, len(nights)):
        ordered = night[::-1] if newest_first else night
        second_pass = ordered[_turn(clock_ms[twice[ordered]]) :]
        offset_ms[twice[second_pass]] = after[second_pass]
    return clock_ms - offset_ms, shown


def _turn(clock_ms: NDArray[np.int64]) -> int:
    """The row at which the repeated hour starts again."""
    back = np.flatnonzero(np.diff(clock_ms) < 0)
    if len(back):
        return int(back[0]) + 1
    return 1 if len(clock_ms) == 2 and clock_ms[0] == clock_ms[1] else len(clock_ms)


def _offsets_ms(clock_ms: NDArray[np.int64], zone: ZoneInfo, fold: int) -> NDArray[np.int64]:
    moments = (
        (_EPOCH + reading * _MILLISECOND).replace(fold=fold) for reading in clock_ms.tolist()
    )
    offsets = [(zone.utcoffset(moment) or timedelta()) // _MILLISECOND for moment in moments]
    return np.array(offsets, np.int64)
