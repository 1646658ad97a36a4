"""Explaining one moment of a table: picking the past to compare it with."""

import bisect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from stream_detector.analysis.causes.baseline import PAST_STEPS
from stream_detector.analysis.causes.search import Causes, find_causes
from stream_detector.analysis.fit import Integers
from stream_detector.analysis.grid import Grid, parse_step, place
from stream_detector.analysis.leaves import LeafRows, number_leaves
from stream_detector.analysis.request import Time, to_numbers, to_time, to_times, to_zone
from stream_detector.core.errors import InputError
from stream_detector.core.times import format_time

_TRIALS = 7  # steps before the moment, on which the ways to pick a past are compared
_MIN_CYCLES = 3
_CLEARLY_BETTER = 0.7


def explain(
    table: Iterable[Mapping[str, Any]] | Mapping[str, Any],
    at: Time,
    value: str,
    per: str | None = None,
    *,
    time: str = "timestamp",
    dimensions: Sequence[str] | None = None,
    resolution: str | None = None,
    zone: str | ZoneInfo = "UTC",
) -> Causes:
    """Find the slices that made the sum of the column `value` change at the time `at`.

    `table` is a list of rows, a dict of columns or a data frame. With `per`, the metric is the
    ratio of two sums. The `dimensions` are by default all the other columns but `time`.

    >>> rows = [
    ...     {"timestamp": f"2026-03-0{day}", "region": region, "orders": 100 + day % 3}
    ...     for day in range(1, 9) for region in ("asia", "eu", "us")
    ... ]
    >>> rows[-1]["orders"] = 40
    >>> [cause.slice for cause in explain(rows, "2026-03-08", "orders").causes]
    [{'region': 'us'}]
    """
    columns, local = _columns(table), to_zone(zone)
    used = [time, value, *filter(None, [per])]
    names = [name for name in columns if name not in used] if dimensions is None else dimensions
    for name in (*used, *names):
        if name not in columns:
            raise InputError(f"no column is called {name!r:.60} among {list(columns)!r:.300}")
        if len(columns[name]) != len(columns[time]):
            raise InputError(f"the columns {name!r:.60} and {time!r:.60} differ in length")
    if not names:
        raise InputError("there is no dimension: no column is left beside time and value")
    time_ms = to_times(columns[time], local)
    numbers = [to_numbers(columns[name], len(time_ms), name) for name in used[1:]]
    leaves, leaf = number_leaves({name: _coded(columns[name]) for name in names})
    rows = LeafRows(leaves, leaf, time_ms, *numbers)
    return explain_rows(rows, to_time(at, local), local, resolution)


def explain_rows(
    rows: LeafRows, at_ms: int, zone: ZoneInfo, resolution: str | None = None
) -> Causes:
    """The same, for checked input. The step that holds `at_ms` is explained."""
    rows = rows if resolution else rows.aligned()
    known = ~np.isnan(rows.value if rows.per is None else rows.value + rows.per)
    if not known.any():
        raise InputError("there are no values to explain")
    times, numbers = np.unique(rows.time_ms[known], return_inverse=True)
    grid, placed = place(times, zone, parse_step(resolution) if resolution else None)
    places = np.full(len(known), -1)
    places[known] = placed[numbers]
    filled: list[int] = np.unique(placed[placed >= 0]).tolist()
    step = _step_at(grid, filled, at_ms)

    causes = explain_step(rows, grid, places, filled, step)
    if causes.actual is None:
        raise InputError(f"the denominator is zero at {format_time(at_ms)}, or before it")
    return causes


def explain_step(
    rows: LeafRows, grid: Grid, places: Integers, filled: list[int], step: int
) -> Causes:
    """Explain one step, given each row's place and the steps that may serve as its past."""
    lags = [lag for lag in grid.periods() if len(_past(filled, step, lag)) >= _MIN_CYCLES]
    lag = _best_lag(rows, places, filled, step, lags)
    return find_causes(rows.leaves, *rows.table(places, [*_past(filled, step, lag), step]))


def _columns(table: Any) -> dict[str, Any]:
    if hasattr(table, "keys"):
        return {name: table[name] for name in table}
    rows = list(table)
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def _coded(cells: Iterable[object]) -> tuple[Integers, list[str]]:
    texts: dict[str, int] = {}
    codes = [texts.setdefault("" if cell is None else str(cell), len(texts)) for cell in cells]
    return np.array(codes, np.int64), list(texts)


def _step_at(grid: Grid, filled: list[int], at_ms: int) -> int:
    step = int(np.searchsorted(grid.extended(1).time_ms, at_ms, "right")) - 1
    if step not in filled:
        first, last = (format_time(grid.time_ms[at]) for at in (0, -1))
        raise InputError(f"no row is at {format_time(at_ms)}; the rows run from {first} to {last}")
    if step == filled[0]:
        raise InputError(f"no row is before {format_time(at_ms)}, so there is nothing to compare")
    return step


def _past(filled: list[int], step: int, lag: int) -> list[int]:
    """The steps with rows just before `step`, or those whole multiples of `lag` before it."""
    if lag == 1:
        return filled[: bisect.bisect_left(filled, step)][-PAST_STEPS:]
    return sorted(set(range(step - PAST_STEPS * lag, step, lag)).intersection(filled))


def _best_lag(
    rows: LeafRows, places: Integers, filled: list[int], step: int, lags: list[int]
) -> int:
    """Whether the last steps, or the same time in earlier cycles, foretell the leaves best."""
    trials = [
        trial
        for trial in _past(filled, step, 1)[-_TRIALS:]
        if all(_past(filled, trial, lag) for lag in (1, *lags))
    ]
    if not lags or not trials:
        return 1
    errors = {}
    for lag in (1, *lags):
        total = 0.0
        for trial in trials:
            values, per = rows.table(places, [*_past(filled, trial, lag), trial])
            scaled = values if per is None else values / np.where(per > 0, per, np.inf) * per[-1]
            total += float(np.abs(values[-1] - np.median(scaled[:-1], axis=0)).sum())
        errors[lag] = total * (_CLEARLY_BETTER if lag == 1 else 1)
    return min(errors, key=errors.__getitem__)
