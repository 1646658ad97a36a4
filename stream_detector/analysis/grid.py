"""Putting values on evenly spaced steps, which all the methods need."""

import calendar
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from stream_detector.analysis.fit import Floats, Integers
from stream_detector.core.errors import InputError
from stream_detector.core.times import (
    DAY_MS,
    HOUR_MS,
    LATEST_MS,
    WEEK_MS,
    format_duration,
    format_time,
    from_datetime,
    parse_duration,
    to_datetime,
)
from stream_detector.schedule.zones import from_wall, to_wall, transitions

MONTH_MS = 2_629_746_000  # on average; a step that is a multiple of this counts calendar months
YEAR_MS = 12 * MONTH_MS
MAX_STEPS = 2_000_000

Combine = Literal["mean", "sum"]

_NAMED_STEPS = {
    "hour": HOUR_MS,
    "day": DAY_MS,
    "week": WEEK_MS,
    "month": MONTH_MS,
    "quarter": 3 * MONTH_MS,
    "year": YEAR_MS,
}
_FIRST_MONDAY_MS = 4 * DAY_MS
_UTC = ZoneInfo("UTC")


@dataclass(frozen=True, eq=False)
class Grid:
    """Evenly spaced times, and the zone whose calendar they follow."""

    time_ms: Integers
    step_ms: int
    zone: ZoneInfo

    def extended(self, steps: int) -> "Grid":
        """This grid with `steps` more times."""
        last = int(self.time_ms[-1])
        if last + steps * self.step_ms >= LATEST_MS:
            raise InputError(f"a forecast of {steps} steps would run past the year 8999")
        more = _steps_from(last, np.arange(1, steps + 1), self.step_ms, self.zone)
        return Grid(np.concatenate([self.time_ms, more]), self.step_ms, self.zone)

    def wall_ms(self) -> Integers:
        """What the zone's clocks show at each time."""
        return _wall_ms(self.time_ms, self.zone)

    def positions(self) -> Integers:
        """Each time's number of steps from the first, as the zone's clocks show it."""
        if self.step_ms >= DAY_MS:
            return np.arange(len(self.time_ms))
        wall_ms = self.wall_ms()
        return np.asarray((wall_ms - wall_ms.min() + self.step_ms // 2) // self.step_ms)

    def steps_in(self, duration_ms: int) -> int:
        """The number of steps in a duration; 0 unless that is nearly whole."""
        steps = duration_ms / self.step_ms
        return round(steps) if abs(steps - round(steps)) <= 0.005 * steps else 0

    def periods(self) -> list[int]:
        """The steps in an hour, a day, a week or a year: the seasons that a series may have."""
        spans = (HOUR_MS, DAY_MS, WEEK_MS) if self.step_ms < WEEK_MS else (YEAR_MS,)
        return [steps for span in spans if (steps := self.steps_in(span)) > 1]


def parse_step(text: str) -> int:
    """A step such as `5m`, `day` or `month`, in milliseconds."""
    try:
        step_ms = _NAMED_STEPS.get(text.strip().lower()) or parse_duration(text)
    except InputError:
        step_ms = 0
    if not 0 < step_ms <= 100 * YEAR_MS:
        names = ", ".join(_NAMED_STEPS)
        raise InputError(f"{text!r:.60} is not a duration such as '5m' or '1h', nor one of {names}")
    return step_ms


def format_step(step_ms: int) -> str:
    """A step as people write it."""
    return format_duration(step_ms) if step_ms % MONTH_MS else f"{step_ms // MONTH_MS}mo"


def place(
    time_ms: Integers, zone: ZoneInfo, resolution_ms: int | None = None
) -> tuple[Grid, Integers]:
    """A grid for ascending times, and each time's place on it.

    Without a resolution the grid has the data's own step and keeps their times. With one, it has
    whole local periods, and a time in an incomplete first or last period has the place -1.
    """
    own_ms = usual_step(np.diff(np.unique(time_ms)).astype(np.int64))
    if own_ms >= DAY_MS and not (time_ms % DAY_MS).any():
        zone = _UTC  # these are dates, and another zone would move them to the day before
    if resolution_ms and resolution_ms < 0.9 * own_ms:
        raise InputError(
            f"the resolution {format_step(resolution_ms)} is finer than the data, "
            f"which has a value every {format_step(own_ms)}"
        )
    step_ms = resolution_ms or own_ms
    if (time_ms[-1] - time_ms[0]) // step_ms >= MAX_STEPS:
        raise InputError(
            f"from {format_time(time_ms[0])} to {format_time(time_ms[-1])} there are more than "
            f"{MAX_STEPS:,} steps of {format_step(step_ms)}: give a coarser resolution, "
            "or a start and an end"
        )
    if resolution_ms:
        return _periods(time_ms, own_ms, resolution_ms, zone)
    places = np.floor((time_ms - time_ms[0]) / step_ms + 0.5).astype(np.int64)
    times = _steps_from(int(time_ms[0]), np.arange(places[-1] + 1), step_ms, zone)
    used, first = np.unique(places, return_index=True)
    times[used] = time_ms[first]
    return Grid(times, step_ms, zone), places


def gather(grid: Grid, places: Integers, values: Floats, combine: Combine) -> Floats:
    """The mean or sum of the values at each step; NaN where there is none."""
    kept, size = (places >= 0) & ~np.isnan(values), len(grid.time_ms)
    counts, sums = (np.bincount(places[kept], w, size) for w in (None, values[kept]))
    return np.where(counts > 0, sums / (np.maximum(counts, 1) if combine == "mean" else 1), np.nan)


def usual_step(gaps: Integers) -> int:
    """The step that the gaps between values show."""
    if not len(gaps):
        return DAY_MS
    step_ms = int(np.quantile(gaps, 0.5, method="lower"))
    months = round(step_ms / MONTH_MS)
    whole_weeks = not ((gaps + HOUR_MS) % WEEK_MS > 2 * HOUR_MS).any()
    if months and abs(step_ms - months * MONTH_MS) < 3 * DAY_MS and not whole_weeks:
        return months * MONTH_MS
    # Jitter would otherwise add up to whole steps, and the seasons would drift.
    for unit_ms in (DAY_MS, HOUR_MS, 60_000, 5000, 1000):
        rounded_ms = round(step_ms / unit_ms) * unit_ms
        jitter_ms = np.median(np.abs(gaps - step_ms))
        if abs(rounded_ms - step_ms) <= min(0.05 * step_ms, 2 * jitter_ms):
            return int(rounded_ms)
    return step_ms


def _wall_ms(time_ms: Integers, zone: ZoneInfo) -> Integers:
    if zone.key == "UTC":
        return time_ms
    starts, offsets = transitions(zone.key)
    return time_ms + offsets[np.searchsorted(starts, time_ms, "right") - 1]


def _steps_from(origin_ms: int, steps: Integers, step_ms: int, zone: ZoneInfo) -> Integers:
    if step_ms % MONTH_MS == 0:
        times = [_add_months(origin_ms, n * step_ms // MONTH_MS, zone) for n in steps.tolist()]
    elif step_ms % DAY_MS == 0 and zone.key != "UTC":
        times = [from_wall(to_wall(origin_ms, zone) + n * step_ms, zone) for n in steps.tolist()]
    else:
        return origin_ms + steps * step_ms
    return np.array(times, np.int64)


def _add_months(time_ms: int, months: int, zone: ZoneInfo) -> int:
    moment = to_datetime(time_ms, zone)
    year, month = divmod(moment.year * 12 + moment.month - 1 + months, 12)
    length = calendar.monthrange(year, month + 1)[1]
    day = length if (moment + timedelta(days=1)).day == 1 else min(moment.day, length)
    return from_datetime(moment.replace(year=year, month=month + 1, day=day))


def _periods(time_ms: Integers, own_ms: int, step_ms: int, zone: ZoneInfo) -> tuple[Grid, Integers]:
    wall_ms = to_wall(int(time_ms[0]), zone)
    if step_ms % MONTH_MS == 0:
        month = int(np.datetime64(wall_ms, "ms").astype("M8[M]").astype(np.int64))
        first = np.datetime64(month - month % (step_ms // MONTH_MS), "M")
        start_ms = int(first.astype("M8[ms]").astype(np.int64))
    else:
        start_ms = wall_ms - (wall_ms - _FIRST_MONDAY_MS * (step_ms % WEEK_MS == 0)) % step_ms
    count = (time_ms[-1] - time_ms[0]) // step_ms + 4
    edges = _steps_from(from_wall(start_ms, zone), np.arange(count), step_ms, zone)
    places = np.searchsorted(edges, time_ms, "right") - 1
    # A period is complete if one more value, beyond the data's end, would fall outside it.
    before, after = (
        _steps_from(int(time_ms[at]), np.array([way]), own_ms, zone)[0]
        for at, way in ((0, -1), (-1, 1))
    )
    begin = places[0] + (before >= edges[places[0]])
    end = places[-1] + (after >= edges[places[-1] + 1])
    if end <= begin:
        raise InputError(f"the data cover no whole period of {format_step(step_ms)}")
    inside = (places >= begin) & (places < end)
    return Grid(edges[begin:end], step_ms, zone), np.where(inside, places - begin, -1)
