"""How far from its prediction a value may lie.

The limit is the larger of a multiple of the standard error and a multiple of the series' usual
peak error, on that side. The peaks are what keeps a series quiet for which spikes are normal.
"""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.times import DAY_MS, HOUR_MS
from stream_detector.detect import tuning
from stream_detector.detect.forecast import seasons
from stream_detector.detect.forecast.holt_winters import horizon_rate
from stream_detector.detect.state.schema import (
    DAILY,
    DOWN,
    HORIZONS,
    NON_SEASONAL,
    OPENING,
    PEAKS,
    UP,
    WEEKLY,
    Array,
    Record,
)

MOST_SELF_RAISED = 1.5
_SIGMAS_IN_MEAN_ERROR = math.sqrt(math.pi / 2)
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_ROUNDING = 1e-13  # of a value, as a share of it
_TINIEST = 1e-100
_SMALL_SHARE = 0.01  # of the spread, or of a value that hardly ever changes, that does not matter
_RARE_EVENTS = 3.5  # this many at once are no surprise where there is mostly none
_HIGHEST_THRESHOLD = 100
_NOISIEST_HOUR = 5.0
_MOST_HASTE = 10.0


@inner
def self_raised(state: Record) -> float:
    """The factor by which frequent incidents have raised the threshold."""
    excess = max(state.fatigue - 1, 0.0)
    return float(min(1 + tuning.RAISE_PER_INCIDENT * excess, MOST_SELF_RAISED))


@inner
def caution(state: Record, profile: Record) -> float:
    """What all limits are multiplied by.

    A young series knows its errors poorly. A daily one has few chances to be unlucky.
    """
    age_days = (state.last_ms - state.first_ms) * (1 / DAY_MS)
    youth = 1 + tuning.YOUNG_VALUES / state.count + tuning.YOUNG_DAYS / (1 + age_days)
    ease = 1 - tuning.DAILY_EASE * min(state.step_ms * (1 / DAY_MS), 1.0)
    return float(youth * ease * state.tolerance * self_raised(state) / profile.sensitivity)


@inner
def floor(state: Record, base: float) -> float:
    """The least limit, which counts where a series has no noise to measure."""
    is_still = state.liveliness < 0.25 and state.spread < 1e-3 * abs(base)
    share = _SMALL_SHARE if is_still else _ROUNDING
    return float(max(share * abs(base), _SMALL_SHARE * state.spread) + _TINIEST)


@inner
def set_limits(state: Record, profile: Record, work: Record) -> None:
    """Fill in the limits of each horizon, upwards and downwards, in the series' own units."""
    factor, least = work.widen * caution(state, profile), floor(state, work.base)
    if _is_hopping(state):
        least = max(least, 1.5 * work.quantum)
    # What follows the day may follow the week too, so a mild shift may be just its first weekend.
    has_wave = 2 * state.models[DAILY].error[2] < state.models[NON_SEASONAL].error[2]
    is_first_week = has_wave and work.opinions[WEEKLY].trust == seasons.UNSEEN
    slow_sigmas = tuning.SLOW_SIGMAS * (tuning.FIRST_WEEK if is_first_week else 1.0)
    noisy_hour = 1 + max(state.hourly[work.hour], 0.0)
    # Counts of rare events come in whole steps, however small their standard error is.
    rare = _RARE_EVENTS * work.quantum if abs(work.base) < 1.5 * work.quantum else 0.0
    rare_down = work.quantum / 2 if abs(work.base) < work.quantum / 4 else 0.0
    for horizon in range(HORIZONS):
        sigmas = slow_sigmas if horizon else tuning.SIGMAS
        scale = noisy_hour * state.scale[horizon]
        if work.is_second_best[horizon]:
            scale = max(scale, math.sqrt(state.models[work.best[horizon]].error[horizon]))
        by_error = max(sigmas * scale, least)
        by_record = max(tuning.RECORD_SHARE * by_error, least) if horizon else by_error
        base = work.opinions[work.best[horizon]].slow if horizon else work.base
        for side in range(2):
            step = rare * horizon_rate(horizon) if side == UP else rare_down
            limit = max(by_error + step, state.peak_limit[horizon][side])
            # A value beyond all that came before it needs less to be wrong.
            to_extreme = max(state.extreme[side] - (base if side == UP else -base), 0.0)
            limit = min(limit, max(by_record + step, to_extreme + state.record_margin))
            work.limit[horizon][side] = factor * limit + state.slack
    if work.time_ms - state.learned_ms > 1.5 * state.step_ms:
        # The carry has seen nothing for a while, so the series may have wandered off from it.
        blind_steps = (work.time_ms - state.learned_ms) / state.step_ms - 1
        weight = profile.carry_weights[state.models[work.best[0]].choice]
        for side in range(2):
            near, far = work.limit[0][side], work.limit[1][side]
            work.limit[0][side] = widened(near, far, weight, blind_steps)


@inner
def _is_hopping(state: Record) -> bool:
    """Whether a whole number dwells at one value after another, as a count of replicas does."""
    hops_a_day = state.hop_share * DAY_MS / state.step_ms
    return bool(state.away_share > 0.1 and state.hop_share < 0.2 and hops_a_day > 1)


@inner
def learn_hops(state: Record, work: Record) -> None:
    """Follow how often a whole number changes, and how long it stays away."""
    rate = max(state.scale_rate, 1 / state.times_seen)
    is_away = abs(work.value - state.models[NON_SEASONAL].level) > work.quantum / 4
    state.hop_share += rate * ((work.value != state.previous) - state.hop_share)
    state.away_share += rate * (is_away - state.away_share)


@inner
def widened(near: float, far: float, weight: float, blind_steps: float) -> float:
    """A limit some steps after the last value: it grows from the carry's towards the level's."""
    return math.sqrt(near * near + min(blind_steps * (weight * near) ** 2, far * far))


@inner
def standard_error(state: Record, work: Record, horizon: int) -> float:
    """The unit of scores. It is never so small that a score would be out of all proportion."""
    limit = min(work.limit[horizon][UP], work.limit[horizon][DOWN])
    return float(max(state.scale[horizon], limit * (1 / _HIGHEST_THRESHOLD)))


@inner
def learn_scales(state: Record, work: Record, is_clipped: bool) -> None:
    """Take a normal value's errors into the standard errors.

    Frequent incidents shorten the memory, since they suggest that the noise has changed.
    """
    rate = state.scale_rate * (1 + min(state.fatigue, _MOST_HASTE))
    rate = max(rate, tuning.YOUNG_MEMORY / (state.count + OPENING))
    for horizon in range(HORIZONS):
        scale = state.scale[horizon]
        error = abs(work.opinions[work.best[horizon]].residual[horizon])
        if is_clipped:
            error = min(error, tuning.SCALE_CLIP * work.limit[horizon][UP])
        error *= _SIGMAS_IN_MEAN_ERROR
        if horizon == 0 and scale > 0 and state.step_ms < 2 * HOUR_MS:
            excess = min(error / scale, _NOISIEST_HOUR) - 1 - state.hourly[work.hour]
            state.hourly[work.hour] += min(24 * state.error_rate, tuning.HOURLY_RATE) * excess
        state.scale[horizon] += rate * (error - scale)
    away = abs(work.value - state.models[NON_SEASONAL].level)
    state.spread += rate * (min(away, 4 * state.spread + work.limit[0][UP]) - state.spread)
    state.liveliness += rate * ((work.value != state.previous) - state.liveliness)


@inner
def note_peaks(state: Record, work: Record) -> None:
    """Keep the largest errors of the present block."""
    for horizon in range(HORIZONS):
        residual = work.residual[horizon]
        side = UP if residual > 0 else DOWN
        if abs(residual) > state.peak[horizon][side]:
            state.peak[horizon][side] = seasons.bounded(abs(residual))


@inner
def drop_stale_scales(state: Record, work: Record) -> None:
    """Once a better model has proved itself, forget the errors of the one before it."""
    for horizon in range(HORIZONS):
        model = state.models[work.best[horizon]]
        if model.count * horizon_rate(horizon) > tuning.PROVING_SPANS:
            most = tuning.STALE * math.sqrt(model.error[horizon])
            state.scale[horizon] = min(state.scale[horizon], most)


@inner
def file_peaks(state: Record) -> None:
    """At the end of a block, add its peaks to the samples, and renew the limits that they give.

    A multiple of the usual peak would still page at every burst of a series that idles between
    bursts. So the high peaks count too, the more the larger they are beside the series' own size.
    They count little for a smooth series, where they are its past incidents.
    """
    count = min(state.blocks + 1, PEAKS)
    # A full sample drops each rank in turn, in an order that favours none.
    index = state.blocks if state.blocks < PEAKS else int(state.blocks * _GOLDEN_RATIO % 1 * PEAKS)
    size = tuning.BURST_SIZE * (abs(state.models[NON_SEASONAL].level) + state.spread) + _TINIEST
    for horizon in range(HORIZONS):
        limit = state.peak_limit[horizon]
        usual_factor = tuning.SLOW_USUAL_FACTOR if horizon else tuning.USUAL_FACTOR
        high_factor = tuning.SLOW_HIGH_FACTOR if horizon else tuning.HIGH_FACTOR
        for side in range(2):
            peaks = state.peaks[horizon][side]
            _replace_sorted(peaks, count, index, state.peak[horizon][side])
            state.peak[horizon][side] = 0.0
            burst = _quantile(state.peaks[0][side], count, tuning.HIGH_QUANTILE)
            high = _quantile(peaks, count, tuning.HIGH_QUANTILE) * burst / (burst + size)
            limit[side] = max(usual_factor * _quantile(peaks, count, 0.5), high_factor * high)
        either = tuning.OTHER_SIDE * max(limit[UP], limit[DOWN])
        for side in range(2):
            limit[side] = max(limit[side], either)
    state.blocks += 1


@inner
def file_extremes(state: Record) -> None:
    """At the end of a block, renew how far a value must go to set a record worth the name.

    That is further where records have lately been falling, as in a series that grows or wanders.
    """
    state.expansion *= 1 - tuning.EXPANSION_DECAY
    for side in range(2):
        beyond = state.block_extreme[side] - state.extreme[side]
        state.extreme[side] += beyond if beyond > 0 else tuning.RECORD_DECAY * beyond
        state.expansion += max(beyond, 0.0)
        state.block_extreme[side] = state.previous if side == UP else -state.previous
    if state.last_ms - state.first_ms > tuning.RECORD_AFTER_DAYS * DAY_MS:
        width = max(state.extreme[UP] + state.extreme[DOWN], 0.0)
        state.record_margin = tuning.RECORD_MARGIN * width + tuning.EXPANSION * state.expansion


@inner
def _replace_sorted(peaks: Array, count: int, index: int, peak: float) -> None:
    """Drop the item at `index` from `count` ascending ones, and put `peak` in its own place."""
    while index > 0 and peaks[index - 1] > peak:
        peaks[index] = peaks[index - 1]
        index -= 1
    while index < count - 1 and peaks[index + 1] < peak:
        peaks[index] = peaks[index + 1]
        index += 1
    peaks[index] = peak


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
    """Let what incidents and accepted shifts added to the threshold wear off, over about a day."""
    kept = 1 / (1 + elapsed_ms / max(DAY_MS, 24 * state.step_ms))
    state.fatigue = state.fatigue * kept if state.fatigue > 1e-3 else 0.0
    state.slack = state.slack * kept if state.slack > 1e-3 * state.scale[0] + _TINIEST else 0.0
