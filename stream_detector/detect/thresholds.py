"""How far from its prediction a value may lie.

The limit is the larger of a multiple of the standard error and a multiple of the series' usual
peak error, on that side. The peaks are what keeps a series quiet for which spikes are normal.
"""

import math

from stream_detector.compiled import inner
from stream_detector.detect import seasons, tuning
from stream_detector.detect.clock import DAY_MS, HOUR_MS
from stream_detector.detect.layout import (
    DAILY,
    DOWN,
    HORIZONS,
    OPENING,
    UP,
    WEEKLY,
    Array,
    Record,
)
from stream_detector.detect.models import horizon_rate

MOST_SELF_RAISED = 1.5
_GOLDEN = (math.sqrt(5) - 1) / 2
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
    factor *= 1 - tuning.DAILY_EASE * min(state.step_ms / DAY_MS, 1.0)
    hourly = max(1 + tuning.HOURLY * state.hourly[work.hour], 1.0)
    floor = _floor(state, work.base)
    for horizon in range(HORIZONS):
        sigmas = tuning.SLOW_SIGMAS if horizon else tuning.SIGMAS
        least = max(sigmas * hourly * state.scale[horizon], floor)
        for side in range(2):
            limit = state.peak_limit[horizon, side]
            if state.blocks:
                headroom = (state.extreme[side] - work.base) * (
                    1 - 2 * side
                ) - tuning.RANGE_ZERO * limit
                limit += min(
                    max(tuning.RANGE * headroom, -tuning.RANGE_DOWN * limit),
                    tuning.RANGE_UP * limit,
                )
            limit = max(least, limit)
            if side == UP and abs(work.base) < 1.5 * work.quantum:
                rare = _RARE_EVENTS * work.quantum * horizon_rate(horizon)
                limit = max(limit, least + rare)
            elif abs(work.base) < 0.25 * work.quantum:
                limit = max(limit, 0.5 * work.quantum)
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
    rate = max(state.scale_rate, tuning.FORGET / (state.count + OPENING))
    for horizon in range(HORIZONS):
        error = abs(work.opinions[work.best[horizon]].residual[horizon])
        most = max(
            tuning.SCALE_CLIP * state.scale[horizon], tuning.SCALE_SHARE * work.limit[horizon, UP]
        )
        error = _SIGMAS_IN_MEAN_ERROR * (min(error, most) if limit < math.inf else error)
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
    if not work.is_off:
        state.block_extreme[UP] = max(state.block_extreme[UP], work.value)
        state.block_extreme[DOWN] = min(state.block_extreme[DOWN], work.value)
    for horizon in range(HORIZONS):
        residual = seasons.bounded(work.residual[horizon])
        side = UP if residual > 0 else DOWN
        state.peak[horizon, side] = max(state.peak[horizon, side], abs(residual))


@inner
def end_block(state: Record, work: Record) -> None:
    """File the peaks of a block of about six hours, and do what else needs doing only so often."""
    for horizon in range(HORIZONS):
        up, down = _file_peak(state, horizon, UP), _file_peak(state, horizon, DOWN)
        state.peak_limit[horizon, UP] = seasons.bounded(max(up, tuning.OTHER_SIDE * down))
        state.peak_limit[horizon, DOWN] = seasons.bounded(max(down, tuning.OTHER_SIDE * up))
    for side in range(2):
        rate = max(1 / (state.blocks + 1), tuning.RANGE_RATE)
        state.extreme[side] += rate * (state.block_extreme[side] - state.extreme[side])
        state.block_extreme[side] = state.previous
    state.blocks += 1
    for kind in range(DAILY, WEEKLY + 1):
        seasons.centre(state, kind)
    start_block(state, work.time_ms)


@inner
def _file_peak(state: Record, horizon: int, side: int) -> float:
    """Add a block's peak to the sorted sample of earlier ones, and return the limit they give."""
    peaks, peak = state.peaks[horizon, side], state.peak[horizon, side]
    state.peak[horizon, side] = 0.0
    size = int(tuning.SAMPLE)
    count = min(state.blocks + 1, size)
    # A full sample drops each rank in turn, in an order that favours none.
    index = state.blocks if state.blocks < size else int(state.blocks * _GOLDEN % 1 * size)
    while index > 0 and peaks[index - 1] > peak:
        peaks[index] = peaks[index - 1]
        index -= 1
    while index < count - 1 and peaks[index + 1] < peak:
        peaks[index] = peaks[index + 1]
        index += 1
    peaks[index] = peak
    least = max(tuning.PEAK_FLOOR * state.scale[horizon], 1e-30)
    low = max(_quantile(peaks, count, tuning.Q_LOW), least)
    middle = max(_quantile(peaks, count, tuning.Q_MID), least)
    high = max(_quantile(peaks, count, tuning.Q_HIGH), least)
    limit = middle * (middle / low) ** tuning.LOW_TAIL * (high / middle) ** tuning.HIGH_TAIL
    limit *= (
        tuning.PEAK_FACTOR
        if horizon == 0
        else tuning.PEAK_FACTOR_1
        if horizon == 1
        else tuning.SLOW_PEAK_FACTOR
    )
    record = max(state.record[horizon, side] * (1 - tuning.RECORD_DECAY), peak)
    state.record[horizon, side] = record
    limit = max(limit, tuning.SIGMAS * state.scale[horizon], 1e-30)
    if record > limit:
        limit *= min(record / limit, tuning.RECORD_CAP) ** tuning.RECORD_POWER
    else:
        limit = min(limit, tuning.RECORD_MARGIN * record)
    top = _quantile(peaks, count, tuning.Q_TOP)
    burst = _quantile(state.peaks[0, side], count, tuning.Q_TOP)
    size = tuning.BURST_SIZE * (abs(state.models[0].level) + state.spread)
    share = burst / (burst + size + 1e-100)
    return float(
        max(limit, top * (tuning.SLOW_TOP_FACTOR if horizon else tuning.TOP_FACTOR) * share)
    )


@inner
def _quantile(peaks: Array, count: int, share: float) -> float:
    """Of the sorted peaks. The highest is left out, so that one incident hides no other."""
    position = min(share * (count - 1), max(count - 2.0, 0.0))
    index = int(position)
    above = peaks[min(index + 1, count - 1)]
    return float(peaks[index] + (position - index) * (above - peaks[index]))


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
