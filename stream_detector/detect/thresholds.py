"""How far from its prediction a value may lie.

The limit is the larger of a multiple of the standard error and a multiple of the series' usual
peak error, on that side. The peaks are what keeps a series quiet for which spikes are normal.
"""

import math

from stream_detector.compiled import inner
from stream_detector.detect import seasons, tuning
from stream_detector.detect.clock import DAY_MS, HOUR_MS, insert_sorted
from stream_detector.detect.layout import DAILY, DOWN, HORIZONS, OPENING, PEAKS, UP, WEEKLY, Record
from stream_detector.detect.models import horizon_rate

MOST_SELF_RAISED = 1.5
_SIGMAS_IN_MEAN_ERROR = math.sqrt(math.pi / 2)
_ROUNDING = 1e-13  # of a value, as a share of it
_TINIEST = 1e-100
_STILL_SHARE = 0.01  # a change that matters in a series that hardly ever changes
_RARE_EVENTS = 3.5  # this many at once are no surprise where there is mostly none


@inner
def self_raised(state: Record) -> float:
    """The factor by which frequent incidents have raised the threshold."""
    return float(
        min(1 + tuning.FATIGUE * max(state.fatigue - tuning.FATIGUE_FREE, 0.0), MOST_SELF_RAISED)
    )


@inner
def set_limits(state: Record, profile: Record, work: Record, widen: float) -> None:
    """Fill in the limits of each horizon, upwards and downwards, in the series' own units."""
    factor = widen * state.tolerance * self_raised(state) / profile.sensitivity
    factor *= 1 + tuning.YOUTH / state.count
    hourly = max(1 + tuning.HOURLY * state.hourly[work.hour], 1.0)
    floor = _floor(state, work.base)
    for horizon in range(HORIZONS):
        sigmas = tuning.SLOW_SIGMAS if horizon else tuning.SIGMAS
        least = max(sigmas * hourly * state.scale[horizon], floor)
        for side in range(2):
            limit = max(least, state.peak_limit[horizon, side])
            if side == UP and abs(work.base) < 1.5 * work.quantum:
                rare = _RARE_EVENTS * work.quantum * math.sqrt(horizon_rate(horizon))
                limit = max(limit, least + rare)
            work.limit[horizon, side] = factor * limit + state.slack
    blind_steps = (work.time_ms - state.learned_ms) / state.step_ms - 1
    if blind_steps > 0.5:
        # The carry has seen nothing for a while, so the series may have wandered off from it.
        weight = profile.level_weights[state.models[work.best[0]].choice]
        growth = math.sqrt(1 + tuning.BLIND_GROWTH * blind_steps * weight * weight)
        for side in range(2):
            limit = work.limit[0, side]
            work.limit[0, side] = min(growth * limit, math.hypot(limit, work.limit[1, side]))


@inner
def _floor(state: Record, base: float) -> float:
    """The least limit, which counts where a series has no noise to measure."""
    share = (
        _STILL_SHARE if state.liveliness < 0.02 and state.spread < 1e-3 * abs(base) else _ROUNDING
    )
    return float(max(share * abs(base), tuning.SPREAD_FLOOR * state.spread, _TINIEST))


@inner
def standard_error(state: Record, work: Record, horizon: int) -> float:
    """The unit of scores. It is never so small that a score would be out of all proportion."""
    return float(
        max(state.scale[horizon], min(work.limit[horizon, UP], work.limit[horizon, DOWN]) / 100)
    )


@inner
def learn_scales(state: Record, work: Record, limit: float) -> None:
    """Take a normal value's errors into the standard errors."""
    rate = max(state.scale_rate, 1 / (state.count - OPENING // 2))
    for horizon in range(HORIZONS):
        error = abs(work.opinions[work.best[horizon]].residual[horizon])
        error = _SIGMAS_IN_MEAN_ERROR * min(error, max(limit, work.limit[horizon, UP]))
        if horizon == 0 and state.scale[0] > 0 and state.step_ms < 2 * HOUR_MS:
            excess = min(error / state.scale[0], 5.0) - 1
            hour_rate = min(24 * state.error_rate, 0.05)
            state.hourly[work.hour] += hour_rate * (excess - state.hourly[work.hour])
        state.scale[horizon] += rate * (error - state.scale[horizon])
    away = abs(work.value - state.models[0].level)
    state.spread += rate * (min(away, max(4 * state.spread, limit)) - state.spread)
    state.liveliness += rate * ((work.value != state.previous) - state.liveliness)


@inner
def note_peaks(state: Record, work: Record) -> None:
    """Keep the largest errors of the present block."""
    for horizon in range(work.horizons):
        residual = seasons.bounded(work.residual[horizon])
        side = UP if residual > 0 else DOWN
        state.peak[horizon, side] = max(state.peak[horizon, side], abs(residual))


@inner
def end_block(state: Record, work: Record) -> None:
    """File the peaks of a block of about six hours, and do what else needs doing only so often."""
    index = state.blocks % PEAKS
    state.blocks += 1
    count = min(state.blocks, PEAKS)
    for horizon in range(HORIZONS):
        for side in range(2):
            state.peaks[horizon, side, index] = state.peak[horizon, side]
            state.peak[horizon, side] = 0.0
            for n in range(count):
                insert_sorted(work, n, float(state.peaks[horizon, side, n]))
            usual = _quantile(work, count, tuning.PEAK_QUANTILE)
            top = work.sorted[max(min(int(tuning.TOP_QUANTILE * count), count - 2), 0)]
            state.peak_limit[horizon, side] = max(
                usual * (tuning.SLOW_PEAK_FACTOR if horizon else tuning.PEAK_FACTOR),
                top * (tuning.SLOW_TOP_FACTOR if horizon else tuning.TOP_FACTOR),
            )
        up, down = state.peak_limit[horizon, UP], state.peak_limit[horizon, DOWN]
        state.peak_limit[horizon, UP] = max(up, tuning.OTHER_SIDE * down)
        state.peak_limit[horizon, DOWN] = max(down, tuning.OTHER_SIDE * up)
    for kind in range(DAILY, WEEKLY + 1):
        seasons.centre(state, kind)
    start_block(state, work.time_ms)


@inner
def _quantile(work: Record, count: int, share: float) -> float:
    """Of the sorted peaks. The highest is left out, so that one incident hides no other."""
    position = min(share * (count - 1), max(count - 2.0, 0.0))
    index = int(position)
    above = work.sorted[min(index + 1, count - 1)]
    return float(work.sorted[index] + (position - index) * (above - work.sorted[index]))


@inner
def start_block(state: Record, time_ms: int) -> None:
    """Begin a block. A young series has short ones, so that it soon has some peaks."""
    length_ms = min(tuning.BLOCK_HOURS * HOUR_MS, (time_ms - state.first_ms) / 4)
    state.block_start_ms = time_ms
    state.block_end_ms = time_ms + int(max(length_ms, tuning.BLOCK_STEPS * state.step_ms))


@inner
def relax(state: Record, elapsed_ms: int) -> None:
    """Let what incidents and accepted shifts added to the threshold wear off."""
    days = elapsed_ms / max(DAY_MS, 24 * state.step_ms)
    state.fatigue /= 1 + days / tuning.FATIGUE_DAYS
    state.slack /= 1 + days * 24 / tuning.SLACK_HOURS
    if state.fatigue < 1e-3:
        state.fatigue = 0.0
    if state.slack < 1e-3 * state.scale[0]:
        state.slack = 0.0
