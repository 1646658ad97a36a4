"""A series' totals by local calendar period, in a ring of fixed size."""

import struct
from datetime import date, timedelta
from typing import Literal, NamedTuple

import numpy as np

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS

Scale = Literal["previous", "minute", "five_minutes", "hour", "day", "week", "month"]

_LENGTH_MS = {"minute": MINUTE_MS, "five_minutes": 5 * MINUTE_MS, "hour": HOUR_MS, "day": DAY_MS}
# Enough for the furthest look back that is made at each scale.
_SIZE = {
    "previous": 1,
    "minute": 1444,
    "five_minutes": 2020,
    "hour": 8788,
    "day": 368,
    "week": 144,
    "month": 144,
}
_ENTRY = np.dtype([("period", "<i8"), ("total", "<f8"), ("count", "<i4")])
_HEAD = struct.Struct("<qqq")
_NONE = -(2**62)
_FIRST_DAY = date(1970, 1, 1)
_DAYS_SINCE_MONDAY = _FIRST_DAY.weekday()


class Total(NamedTuple):
    """The sum and number of the values in a period."""

    total: float
    values: int

    def as_(self, function: str) -> float:
        """The `sum` or the `mean`."""
        return self.total if function == "sum" else self.total / self.values


def period_of(wall_ms: int, scale: Scale) -> int:
    """The number of the period that holds a local time. Weeks begin on Monday."""
    if scale == "week":
        return (wall_ms // DAY_MS + _DAYS_SINCE_MONDAY) // 7
    if scale == "month":
        day = _FIRST_DAY + timedelta(days=wall_ms // DAY_MS)
        return day.year * 12 + day.month - 1
    return wall_ms // _LENGTH_MS[scale]


def start_of(period: int, scale: Scale) -> int:
    """The local time at which a period begins."""
    if scale == "week":
        return (period * 7 - _DAYS_SINCE_MONDAY) * DAY_MS
    if scale == "month":
        return (date(period // 12, period % 12 + 1, 1) - _FIRST_DAY).days * DAY_MS
    return period * _LENGTH_MS[scale]


def a_year_before(wall_ms: int) -> int:
    """The same local date and time in the year before. 29 February looks back to the 28th."""
    days, rest_ms = divmod(wall_ms, DAY_MS)
    day = _FIRST_DAY + timedelta(days=days)
    then = date(day.year - 1, day.month, 28 if (day.month, day.day) == (2, 29) else day.day)
    return (then - _FIRST_DAY).days * DAY_MS + rest_ms


class PeriodTotals:
    """The latest periods of one scale. Periods up to `completed` have been handed out."""

    def __init__(self, scale: Scale) -> None:
        self.newest = self.completed = self.first_ms = _NONE
        self._entries = np.zeros(_SIZE[scale], _ENTRY)

    @property
    def is_new(self) -> bool:
        """Whether nothing has been added yet."""
        return self.newest == _NONE

    def add(self, period: int, value: float) -> None:
        """Count a value in its period."""
        if period > self.newest - len(self._entries):
            total, values = self.get(period) or (0.0, 0)
            self._entries[period % len(self._entries)] = period, total + value, values + 1
            self.newest = max(self.newest, period)

    def discard(self, period: int) -> None:
        """Forget a period that is held."""
        self._entries[period % len(self._entries)] = 0

    def get(self, period: int) -> Total | None:
        """A period's total, if it had values and is still held."""
        held, total, values = self._entries[period % len(self._entries)].item()
        return Total(total, values) if held == period and values else None

    def encode(self) -> bytes:
        """The saved form."""
        return _HEAD.pack(self.newest, self.completed, self.first_ms) + self._entries.tobytes()

    @classmethod
    def decode(cls, data: bytes) -> "PeriodTotals":
        """Totals from their saved form."""
        totals = cls("previous")
        totals.newest, totals.completed, totals.first_ms = _HEAD.unpack_from(data)
        totals._entries = np.frombuffer(data, _ENTRY, offset=_HEAD.size).copy()
        return totals
