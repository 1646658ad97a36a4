"""The regressors: seasons, weekdays, holidays, the user's own days and changes of the clocks."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from stream_detector.analysis.fit import Flags, Floats, Integers
from stream_detector.analysis.grid import MONTH_MS, YEAR_MS, Grid
from stream_detector.analysis.seasons import usual_shape
from stream_detector.core.times import DAY_MS, WEEK_MS
from stream_detector.schedule.special_days import SpecialDays
from stream_detector.schedule.zones import transitions

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MIN_SHAPE_STEPS = 12
_MOST_OCCASIONS = 60
_SIDE_PRIOR = 0.25  # of what goes with a special day: the days beside it, and a weekend


class Regressor(NamedTuple):
    """A column over the series and its forecast, and the prior chance that it matters.

    A `measured` one is in the series' own units, so that its coefficient is near 1.
    """

    name: str
    kind: Literal["season", "weekday", "holiday", "measured"]
    column: Floats | Flags
    prior: float = 0.5


def regressors(grid: Grid, values: Floats, special: SpecialDays | None) -> list[Regressor]:
    """The columns that a series of this step and length can support. The grid runs on past it."""
    wall_ms, count = grid.wall_ms(), len(values)
    span_ms = count * grid.step_ms
    seen = np.append(~np.isnan(values), np.zeros(len(wall_ms) - count, np.bool_))
    found: list[Regressor] = []
    if grid.step_ms < DAY_MS <= span_ms / 2:
        found += _waves("day", wall_ms / DAY_MS, min(DAY_MS / grid.step_ms, 16))
    if grid.step_ms <= DAY_MS and span_ms >= 2 * WEEK_MS:
        found += _weekly(grid, wall_ms)
    if span_ms >= 2 * YEAR_MS - DAY_MS and grid.step_ms < YEAR_MS:
        phase = wall_ms / YEAR_MS
        if grid.step_ms % MONTH_MS == 0:
            phase = wall_ms.astype("M8[ms]").astype("M8[M]").astype(np.int64) / 12
        found += _waves("year", phase, min(YEAR_MS / grid.step_ms, 12), 0.5)
    if grid.step_ms < DAY_MS:
        found += _shapes(grid, values)
    if grid.step_ms <= WEEK_MS:
        found += _occasions(grid, wall_ms // DAY_MS, seen, special)
    return [one for one in found if one.column.std() > 1e-9]


def rare_occasions(columns: list[Regressor], seen: Flags) -> Flags:
    """The values that are all there is to learn some special day from."""
    on = (one.column[: len(seen)] * seen > 0 for one in columns if one.kind == "holiday")
    rare = [rows for rows in on if rows.sum() < 3]
    return np.asarray(np.any([np.zeros_like(seen), *rare], axis=0))


def _weekday(day: Integers) -> Integers:
    return (day + 3) % 7


def _waves(name: str, phase: Floats, steps: float, prior: float = 1.0) -> Iterator[Regressor]:
    for harmonic in range(1, int(steps // 2) + 1):
        for wave in (np.cos, np.sin):
            column = wave(2 * np.pi * (harmonic * phase % 1))
            yield Regressor(f"{name}, harmonic {harmonic}", "season", column, prior)


def _weekly(grid: Grid, wall_ms: Integers) -> Iterator[Regressor]:
    weekday = _weekday(wall_ms // DAY_MS)
    for number, name in enumerate(_WEEKDAYS):
        if number != 2:  # effects are measured from Wednesday, the most ordinary day
            yield Regressor(name, "weekday", weekday == number)
    if grid.step_ms < DAY_MS:
        for wave in _waves("weekend day", wall_ms / DAY_MS, min(DAY_MS / grid.step_ms, 8)):
            yield wave._replace(column=wave.column * (weekday >= 5))


def _shapes(grid: Grid, values: Floats) -> Iterator[Regressor]:
    """The same time on nearby days and weeks. These have the sharp edges that waves lack."""
    for name, span_ms in (("day", DAY_MS), ("week", WEEK_MS)):
        period = grid.steps_in(span_ms)
        if period >= _MIN_SHAPE_STEPS and len(values) >= 4 * period:
            shape = usual_shape(values, period, grid.positions())
            yield Regressor(f"usual {name}", "measured", shape, 1.0)


def _occasions(
    grid: Grid, day: Integers, seen: Flags, special: SpecialDays | None
) -> Iterator[Regressor]:
    """Each kind of special day, what a weekend adds, and (once seen twice) the days beside it."""
    length = max(grid.step_ms // DAY_MS, 1)

    def on(days: Integers) -> Flags:
        return np.asarray(np.searchsorted(days, day + length) > np.searchsorted(days, day))

    named = _clock_changes(grid)
    if special:
        days = special.days.astype(np.int64)
        named |= {name: days[special.kinds == kind] for kind, name in enumerate(special.names)}
    columns = {name: column for name, days in named.items() if (column := on(days)).any()}
    commonest = sorted(columns, key=lambda name: -columns[name].sum())[:_MOST_OCCASIONS]
    anything = np.any([np.zeros(len(day), np.bool_), *columns.values()], axis=0)
    for name in sorted(commonest, key=lambda name: columns[name].argmax()):
        yield Regressor(name, "holiday", columns[name])
        if length > 1:
            continue
        at_weekend = columns[name] & (_weekday(day) >= 5)
        if (columns[name] & ~at_weekend & seen).any():
            yield Regressor(f"{name}, at a weekend", "holiday", at_weekend, _SIDE_PRIOR)
        for side, shift in (("before", -1), ("after", 1)):
            column = on(named[name] + shift) & ~anything
            if len(np.unique(day[column & seen])) >= 2:
                yield Regressor(f"day {side} {name}", "holiday", column, _SIDE_PRIOR)


def _clock_changes(grid: Grid) -> dict[str, Integers]:
    if grid.zone.key == "UTC":
        return {}
    starts, offsets = transitions(grid.zone.key)
    days, change = (starts[1:] + offsets[1:]) // DAY_MS, np.diff(offsets)
    return {"clocks go forward": days[change > 0], "clocks go back": days[change < 0]}
