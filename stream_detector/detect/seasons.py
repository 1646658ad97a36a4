"""Seasons: tables with a cell for each time of the day, of the week and of the month.

A cell's trust counts the visits that it rests on. After one it is tentative, since that one may
have been an outlier. The high bits count strikes: visits in a row that were wholly anomalous.
"""

from stream_detector.compiled import inner
from stream_detector.detect import tuning
from stream_detector.detect.clock import DAY_MS, HOUR_MS
from stream_detector.detect.layout import (
    DAILY,
    DAILY_CELLS,
    MONTHLY_CELLS,
    MULTIPLICATIVE,
    WEEKLY,
    WEEKLY_CELLS,
    Record,
)

UNSEEN, TENTATIVE = 0, 1
VISITS = 15
_STRIKE = VISITS + 1
_STRIKES_TO_ADOPT = 4

DAILY_CELL_MS = DAY_MS // DAILY_CELLS
WEEKLY_CELL_MS = 7 * DAY_MS // WEEKLY_CELLS
_MONTHLY_START = DAILY_CELLS + WEEKLY_CELLS
_THURSDAY_MS = 3 * DAY_MS  # 1970 began three days into its week
_LARGEST_CELL = 1e30


@inner
def extent(state: Record, kind: int) -> tuple[int, int, int]:
    """A season's first cell, its number of cells, and the stride between those in use, or 0."""
    if kind == DAILY:
        return 0, DAILY_CELLS, int(state.daily_stride)
    if kind == WEEKLY:
        return DAILY_CELLS, WEEKLY_CELLS, int(state.weekly_stride)
    return _MONTHLY_START, MONTHLY_CELLS, int(0.9 * HOUR_MS <= state.step_ms < 2 * DAY_MS)


@inner
def look_up(state: Record, kind: int, wall_ms: int) -> tuple[int, float]:
    """The cell for a local time, or -1 if the step is too long for this season; and its value."""
    first, size, stride = extent(state, kind)
    if stride == 0:
        return -1, 0.0
    if kind != DAILY and kind != WEEKLY:
        cell = first + _day_of_month((wall_ms + state.step_ms // 4) // DAY_MS)
        return cell, float(state.season[cell])
    cell_ms = DAILY_CELL_MS if kind == DAILY else WEEKLY_CELL_MS
    into_ms = wall_ms % DAY_MS if kind == DAILY else (wall_ms + _THURSDAY_MS) % (7 * DAY_MS)
    # A value that comes a little early still belongs to its cell.
    position = into_ms / (cell_ms * stride)
    steps_in_cell = min(state.step_ms / (cell_ms * stride), 1.0)
    index = int(position + steps_in_cell / 4)
    from_middle = position - index - (1 - steps_in_cell) / 2
    index = index * stride if index * stride < size else 0
    before = first + (index if index else size) - stride
    after = first + (index + stride if index + stride < size else 0)
    cell = first + index
    return cell, state.season[cell] + from_middle * _slope(state, before, cell, after)


@inner
def _slope(state: Record, before: int, cell: int, after: int) -> float:
    """The gentler of the slopes on either side, so that ramps are smooth and edges stay sharp."""
    if state.trust[before] == UNSEEN or state.trust[after] == UNSEEN:
        return 0.0
    left = float(state.season[cell] - state.season[before])
    right = float(state.season[after] - state.season[cell])
    return max(min(left, right), 0.0) + min(max(left, right), 0.0)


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
def usual_weight(profile: Record, kind: int) -> float:
    """The weight of one visit in a well-trusted cell."""
    if profile.season_weight >= 0:
        return float(profile.season_weight)
    return tuning.DAILY_WEIGHT if kind == DAILY else tuning.WEEKLY_WEIGHT


@inner
def end_visit(state: Record, model: Record, weight: float) -> None:
    """Learn the visit that a model has just left.

    Ordinarily `season += weight * residual`. A cell takes the visit whole when it is unseen, when
    it is tentative and was far off, or when it has had too many strikes.
    """
    cell = model.cell
    visits, strikes = state.trust[cell] & VISITS, state.trust[cell] // _STRIKE
    raw = model.visit_raw / model.visit_count
    if visits == UNSEEN:
        change, trust = raw, TENTATIVE
    elif model.visit_normal == 0:
        adopts = strikes + 1 >= min(2 * visits, _STRIKES_TO_ADOPT)
        change, trust = (raw, TENTATIVE) if adopts else (0.0, state.trust[cell] + _STRIKE)
    else:
        taken = model.visit_taken / model.visit_normal
        if visits == TENTATIVE and abs(raw) > 1.2 * abs(taken):
            change, trust = raw, TENTATIVE
        else:
            change, trust = taken * max(weight, 1 / (visits + 1)), min(visits + 1, VISITS)
    state.season[cell] = bounded(state.season[cell] + change)
    state.trust[cell] = trust
    model.visit_raw = model.visit_taken = 0.0
    model.visit_count = model.visit_normal = 0


@inner
def bounded(number: float) -> float:
    """A number that 32 bits can hold and add up. NaN counts as nothing."""
    return min(max(number, -_LARGEST_CELL), _LARGEST_CELL) if number == number else 0.0


@inner
def centre(state: Record, kind: int) -> None:
    """Move a season's mean into the level, so that the level is the series' mean."""
    first, size, stride = extent(state, kind)
    model = state.models[kind]
    if stride == 0:
        return
    total, seen = 0.0, 0
    for cell in range(first, first + size, stride):
        total += state.season[cell]
        seen += state.trust[cell] != UNSEEN
    if seen * stride < size // 2:
        return
    mean, old_unit = total / seen, unit(model)
    level = model.level + mean * old_unit
    if model.form == MULTIPLICATIVE:
        if level <= 0:
            return
        model.gain = old_unit / level
    model.reference += level - model.level
    model.level = level
    if state.trust[model.cell] == UNSEEN:  # its first visit is measured from the level
        model.visit_raw -= mean * model.visit_count
    for cell in range(first, first + size, stride):
        if state.trust[cell] != UNSEEN:
            state.season[cell] -= mean


@inner
def fit_to_step(state: Record) -> None:
    """Use cells about as long as the step, keeping what the cells before them had learned."""
    daily = (
        _stride(state.step_ms, DAILY_CELL_MS, DAILY_CELLS) if state.step_ms < 0.6 * DAY_MS else 0
    )
    weekly = _stride(state.step_ms, WEEKLY_CELL_MS, WEEKLY_CELLS // 7)
    for kind in range(DAILY, WEEKLY + 1):
        first, size, old = extent(state, kind)
        new = daily if kind == DAILY else weekly if state.step_ms < 4 * DAY_MS else 0
        if new != old and old:
            for index in range(size):
                source = first + index - index % old
                state.season[first + index] = state.season[source]
                state.trust[first + index] = state.trust[source]
        if kind == DAILY:
            state.daily_stride = new
        else:
            state.weekly_stride = new


@inner
def _stride(step_ms: int, cell_ms: int, cells_a_day: int) -> int:
    """The most cells that fit in a step and divide the day."""
    stride = min(max(int(1.1 * step_ms / cell_ms), 1), cells_a_day)
    while cells_a_day % stride:
        stride -= 1
    return stride
