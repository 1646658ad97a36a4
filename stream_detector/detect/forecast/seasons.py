"""Seasons: tables with a cell for each time of the day, of the week and of the month.

A cell is a 32-bit float whose lowest bits say how far to trust it: the visits that it rests on,
its strikes (visits in a row that were wholly anomalous), and whether its last change was upward.
After one visit a cell is tentative, since that one may have been an outlier.

    cell += weight * the mean error of a visit

Several seasons for one series follow Taylor, "Short-term electricity demand forecasting using
double seasonal exponential smoothing" (2003). Here each season is in a model of its own.
"""

import math

import numpy as np

from stream_detector.core.compiled import inner
from stream_detector.core.times import DAY_MS
from stream_detector.detect.state.records import (
    DAILY,
    MONTHLY,
    MULTIPLICATIVE,
    WEEKLY,
    Record,
)

# Each model's share of the table: 5 minutes, 15 minutes and a day to a cell.
DAILY_CELLS, WEEKLY_CELLS, MONTHLY_CELLS = 288, 672, 31
CELLS = DAILY_CELLS + WEEKLY_CELLS + MONTHLY_CELLS

# The bounds of the season's smoothing weight, and how fast a weight adapts.
SEASON_LEAST = 0.07
SEASON_MOST = 0.5
PACE = 0.1

ABSENT, UNSEEN, TENTATIVE = -1, 0, 1
VISITS, _STRIKE, _STRIKES, _ROSE = 0b0001111, 0b0010000, 0b0110000, 0b1000000
_TRUST = VISITS | _STRIKES | _ROSE
_STRIKES_TO_ADOPT = 4

_DAILY_CELL_MS = DAY_MS // DAILY_CELLS
_WEEKLY_CELL_MS = 7 * DAY_MS // WEEKLY_CELLS
_THURSDAY_MS = 3 * DAY_MS  # 1970 began three days into its week
_LARGEST_CELL = 1e30


@inner
def _share(cell: int) -> float:
    return float(np.uint32(int(cell) & ~_TRUST).view(np.float32))


@inner
def _cell(share: float, trust: int) -> int:
    rounded = np.int64(np.float32(bounded(share)).view(np.uint32)) + _TRUST // 2
    return int(rounded & ~_TRUST | int(trust))


@inner
def bounded(number: float) -> float:
    """A number that 32 bits can hold and add up. NaN counts as nothing."""
    return min(max(number, -_LARGEST_CELL), _LARGEST_CELL) if number == number else 0.0


@inner
def _extent(kind: int) -> tuple[int, int]:
    """A season's first cell and its number of cells."""
    if kind == DAILY:
        return 0, DAILY_CELLS
    if kind == WEEKLY:
        return DAILY_CELLS, WEEKLY_CELLS
    return DAILY_CELLS + WEEKLY_CELLS, MONTHLY_CELLS


@inner
def look_up(state: Record, kind: int, wall_ms: int) -> tuple[int, int, float]:
    """The cell for a local time, its visits, and the season there in the series' own units."""
    model, (first, size) = state.models[kind], _extent(kind)
    stride = int(model.stride)
    if stride == 0:
        return ABSENT, ABSENT, 0.0
    if kind == MONTHLY:
        index = first + _day_of_month((wall_ms + state.clock.step_ms // 4) // DAY_MS)
        return index, int(state.season[index] & VISITS), _share(state.season[index]) * unit(model)
    cells_a_ms = 1 / ((_DAILY_CELL_MS if kind == DAILY else _WEEKLY_CELL_MS) * stride)
    into_ms = wall_ms % DAY_MS if kind == DAILY else (wall_ms + _THURSDAY_MS) % (7 * DAY_MS)
    position, cells_a_step = into_ms * cells_a_ms, min(state.clock.step_ms * cells_a_ms, 1.0)
    whole = int(position + cells_a_step / 4)  # a value that comes a little early keeps its cell
    index = whole * stride if whole * stride < size else 0
    cell = state.season[first + index]
    before = state.season[first + (index if index else size) - stride]
    after = state.season[first + (index + stride if index + stride < size else 0)]
    share = _share(cell)
    if before & VISITS and cell & VISITS and after & VISITS:
        # The gentler of the slopes on either side, so that ramps are smooth and edges stay sharp.
        left, right = share - _share(before), _share(after) - share
        slope = max(min(left, right), 0.0) + min(max(left, right), 0.0)
        share += slope * (position - whole - (1 - cells_a_step) / 2)
    return first + index, int(cell & VISITS), share * unit(model)


@inner
def _day_of_month(day: int) -> int:
    """From 0, by Howard Hinnant's `civil_from_days`."""
    of_era = (day + 719_468) % 146_097
    year = (of_era - of_era // 1460 + of_era // 36_524 - of_era // 146_096) // 365
    of_year = of_era - (365 * year + year // 4 - year // 100)
    return of_year - (153 * ((5 * of_year + 2) // 153) + 2) // 5


@inner
def unit(model: Record) -> float:
    """What a cell is multiplied by to give the season in the series' own units."""
    return float(model.gain * model.level if model.form == MULTIPLICATIVE else model.gain)


@inner
def weight_of(profile: Record, model: Record) -> float:
    """The weight of one visit in a well-trusted cell."""
    return float(profile.season_weight if profile.season_weight >= 0 else model.season_weight)


@inner
def end_visit(state: Record, profile: Record, kind: int) -> None:
    """Learn the visit that a model has just left.

    Ordinarily `season += weight * residual`. A cell takes the visit whole when it is unseen, when
    it is tentative and was far off, or when it has had too many strikes.
    """
    model = state.models[kind]
    cell = int(state.season[model.cell])
    visits, strikes = cell & VISITS, (cell & _STRIKES) // _STRIKE
    change, trust = model.visit_raw / model.visit_count, TENTATIVE
    if visits != UNSEEN and model.visit_normal == 0:
        if strikes + 1 < min(2 * visits, _STRIKES_TO_ADOPT):
            change, trust = 0.0, (cell & _TRUST) + _STRIKE
    elif visits != UNSEEN:
        taken = model.visit_taken / model.visit_normal
        if visits != TENTATIVE or abs(change) <= 1.2 * abs(taken):
            change = taken * max(weight_of(profile, model), 1 / (visits + 1))
            trust = min(visits + 1, VISITS) | (_ROSE if taken > 0 else 0)
            if taken and 1 / visits < model.season_weight:
                _adapt_weight(model, kind, (trust ^ cell) & _ROSE == 0)
    state.season[model.cell] = _cell(_share(cell) + change, trust)
    model.visit_raw = model.visit_taken = 0.0
    model.visit_count = model.visit_normal = 0


@inner
def _adapt_weight(model: Record, kind: int, keeps_sign: bool) -> None:
    """A cell's errors keep their sign while its weight is too low, and alternate if too high."""
    pace = PACE * math.sqrt(model.stride / _extent(kind)[1])
    weight = model.season_weight * (1 + pace if keeps_sign else 1 - pace)
    model.season_weight = min(max(weight, SEASON_LEAST), SEASON_MOST)


@inner
def centre(state: Record, kind: int) -> None:
    """Move a season's mean into the level, so that the level is the series' mean."""
    model, (first, size) = state.models[kind], _extent(kind)
    if model.stride == 0:
        return
    total, seen = 0.0, 0
    for index in range(first, first + size, model.stride):
        total += _share(state.season[index])
        seen += state.season[index] & VISITS != UNSEEN
    if seen * model.stride < size // 2:
        return
    mean, old_unit = total / seen, unit(model)
    level = model.level + mean * old_unit
    if model.form == MULTIPLICATIVE:
        if level <= 0:
            return
        model.gain = old_unit / level
    model.reference += level - model.level
    model.level = level
    if state.season[model.cell] & VISITS == UNSEEN:  # its first visit is measured from the level
        model.visit_raw -= mean * model.visit_count
    for index in range(first, first + size, model.stride):
        cell = state.season[index]
        if cell & VISITS != UNSEEN:
            state.season[index] = _cell(_share(cell) - mean, cell & _TRUST)


def remove_job(state: Record, start_wall_ms: int, end_wall_ms: int, effect: float) -> None:
    """Take out of the cells what they have learned of a job, now that a special model has it."""
    for kind in (DAILY, WEEKLY):
        model = state.models[kind]
        cell_ms = (_DAILY_CELL_MS if kind == DAILY else _WEEKLY_CELL_MS) * int(model.stride)
        if not cell_ms or end_wall_ms - start_wall_ms > DAY_MS / 3:
            continue
        model.visit_raw = model.visit_taken = model.visit_count = model.visit_normal = 0
        times = range(start_wall_ms - cell_ms, end_wall_ms + 2 * cell_ms, cell_ms)
        (_, before, first), *inside, (_, after, last) = (look_up(state, kind, ms) for ms in times)
        if before <= UNSEEN and after <= UNSEEN:
            continue
        first, last = first if before > UNSEEN else last, last if after > UNSEEN else first
        for n, (index, visits, season) in enumerate(inside, 1):
            plain = first + (last - first) * n / (len(inside) + 1)
            if visits > UNSEEN and (season - plain) / effect > 0.05:
                # A weekly cell is corrected too seldom to be trusted with a guess.
                is_daily = kind == DAILY
                state.season[index] = _cell(plain / unit(model), visits) if is_daily else UNSEEN


@inner
def fit_to_step(state: Record) -> None:
    """Use cells about as long as the step, keeping what the cells before them had learned.

    A model with a stride of 0 rests: the step is too long for its season.
    """
    step_ms = state.clock.step_ms
    for kind in range(DAILY, MONTHLY):
        model, (first, size) = state.models[kind], _extent(kind)
        cell_ms = _DAILY_CELL_MS if kind == DAILY else _WEEKLY_CELL_MS
        stride = _stride(step_ms, cell_ms) if step_ms < 0.6 * size * cell_ms else 0
        if model.stride not in (0, stride):
            for index in range(size):
                state.season[first + index] = state.season[first + index - index % model.stride]
        model.stride = stride
    state.models[MONTHLY].stride = step_ms < 2 * DAY_MS


@inner
def _stride(step_ms: int, cell_ms: int) -> int:
    """The most cells that fit in a step and divide the day."""
    cells_a_day = DAY_MS // cell_ms
    stride = min(max(int(1.1 * step_ms / cell_ms), 1), cells_a_day)
    while cells_a_day % stride:
        stride -= 1
    return stride
