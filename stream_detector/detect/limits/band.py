"""The limits of each horizon, upwards and downwards.

    limit = max(multiple of the standard error, multiple of the usual peak error, floor)

The peaks are what keeps a series quiet for which spikes are normal. The hour of the day can then
raise or lower that limit, and a value beyond all earlier ones needs less.
"""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.times import DAY_MS
from stream_detector.detect.forecast.holt_winters import horizon_rate
from stream_detector.detect.forecast.seasons import TENTATIVE, UNSEEN
from stream_detector.detect.limits import extremes, holds, hours, noise, tolerance
from stream_detector.detect.state.records import DAILY, DOWN, HORIZONS, UP, WEEKLY, Record

RECORD_SHARE = 0.45  # of a running mean's limit, which is enough for a record
DOWN_FACTOR = 1.3  # most dips are lulls, and one that sets a record is caught as such
NEW_TIME_SPREADS = 4.5
NEW_TIME_FACTOR = 1.8  # the most by which that raises a limit
_RARE_EVENTS = 3.5  # this many at once are no surprise where there is mostly none


@inner
def set_limits(state: Record, profile: Record, work: Record) -> None:
    """Fill in `work.limit`, in the series' own units."""
    is_noiseless = noise.is_noiseless(state)
    work.caution = work.widen * tolerance.caution(state, profile)
    least = noise.least_limit(state, work)
    work.least = least = max(least, holds.least_limit(state)) if is_noiseless else least
    # Counts of rare events come in whole steps, however small their standard error is.
    event, size = noise.event_size(state, work), abs(work.predicted)
    rare_up = _RARE_EVENTS * event if size < 1.5 * event else 0.0
    rare_down = event / 2 if size < event / 4 else 0.0
    # While the seasons do not know this time, a move within the series' usual range says little.
    daily, weekly = work.opinions[DAILY].trust, work.opinions[WEEKLY].trust
    is_new_time = UNSEEN <= daily <= TENTATIVE or weekly == UNSEEN
    has_lulls = state.clock.step_ms < DAY_MS // 2 and not is_noiseless
    usual_range = NEW_TIME_SPREADS * state.noise.spread if is_new_time else 0.0
    for horizon in range(HORIZONS):
        by_error = max(noise.limit(state, work, horizon), least)
        by_record = max(RECORD_SHARE * by_error, least) if horizon else by_error
        predicted = work.opinions[work.best[horizon]].slow if horizon else work.predicted
        for side in range(2):
            rare = rare_up * horizon_rate(horizon) if side == UP else rare_down
            limit = max(by_error + rare, state.peaks.limit[horizon][side])
            if side == DOWN and has_lulls:
                limit *= DOWN_FACTOR
            if horizon == 0:
                limit = max(limit, min(usual_range, NEW_TIME_FACTOR * limit))
            limit = min(limit, max(by_record + rare, extremes.to_record(state, side, predicted)))
            limit = hours.adjusted(state, horizon, side, limit, least + rare)
            work.limit[horizon][side] = work.caution * limit + state.tolerance.margin
    unseen_ms = work.time_ms - state.forecast.learned_ms
    if unseen_ms > 1.5 * state.clock.step_ms:
        # The local level has seen nothing for a while, so the series may have wandered off from it.
        weight = profile.local_weights[state.models[work.best[0]].choice]
        for side in range(2):
            near, far = work.limit[0][side], work.limit[1][side]
            work.limit[0][side] = widened(near, far, weight, unseen_ms / state.clock.step_ms - 1)


@inner
def widened(near: float, far: float, weight: float, blind_steps: float) -> float:
    """A limit some steps after the last value. It grows as a random walk does, up to `far`."""
    return math.sqrt(near * near + min(blind_steps * (weight * near) ** 2, far * far))
