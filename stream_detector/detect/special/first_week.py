"""A series' first weekend, or its first working days if it began on a weekend.

What follows the day mostly follows the week too, but the models cannot know that yet. So the new
kind of day may be quieter or busier than the known one, as long as it parts from it gradually. A
sudden jump is still an anomaly. The weekly model learns these days, and the others skip them.
"""

from stream_detector.core.compiled import inner
from stream_detector.core.times import DAY_MS, HOUR_MS, WEEK_MS
from stream_detector.detect import clock, scoring
from stream_detector.detect.forecast.seasons import UNSEEN
from stream_detector.detect.special.match import SATURDAY
from stream_detector.detect.state.records import (
    DAILY,
    DOWN,
    NON_SEASONAL,
    NONE,
    UP,
    WEEKLY,
    Record,
)

QUIETEST = 0.4  # of the lowest value so far
BUSIEST = 2.0  # of the prediction, on a weekend
BUSIEST_WORKING = 4.0
LEAST_WAVE = 0.08  # the mean distance from the level, as a share of it

_ZONE_ERROR_MS = 6 * HOUR_MS  # the series' users may live in another time zone


@inner
def consult(state: Record, work: Record, verdict: Record) -> None:
    """Excuse a value that an ordinary day of the other kind could bring."""
    if work.opinions[WEEKLY].trust != UNSEEN or work.opinions[DAILY].trust <= UNSEEN:
        return
    wall_ms = work.time_ms + state.calendar.zone_offset_ms
    is_weekend = _into_weekend_ms(wall_ms + _ZONE_ERROR_MS) < 2 * (DAY_MS + _ZONE_ERROR_MS)
    began_on_weekend = _into_weekend_ms(wall_ms - clock.age_ms(state)) < 2 * DAY_MS
    is_new = (
        _into_weekend_ms(wall_ms) > 2 * DAY_MS - _ZONE_ERROR_MS if began_on_weekend else is_weekend
    )
    if not (is_new and clock.age_ms(state) < WEEK_MS and _has_wave(state)):
        return
    work.is_special_time = True
    value, predicted = work.value, work.predicted
    side, sign = (UP, 1) if value > predicted else (DOWN, -1)
    change = sign * (value - state.forecast.previous)
    move = abs(value - predicted) - abs(state.forecast.previous - predicted)
    is_return = min(-move, abs(change)) > work.limit[0][side]
    is_jump = change > work.limit[0][side] and not is_return
    # At the very start of the new kind of day, the series may step to a moderately different level.
    since_turn_ms = _into_weekend_ms(wall_ms - 2 * DAY_MS * began_on_weekend)
    is_turn = since_turn_ms < state.clock.step_ms and QUIETEST * value < state.forecast.previous
    is_in_fault = state.run.start_ms != NONE and state.run.last_ms == work.previous_ms
    if (is_in_fault and not is_return) or (is_jump and not is_turn):
        return
    lowest = min(-QUIETEST * state.extremes.earlier[DOWN], verdict.lower)
    usual = max(predicted, state.models[NON_SEASONAL].level)
    highest = max((BUSIEST_WORKING if began_on_weekend else BUSIEST) * usual, verdict.upper)
    is_notable = verdict.score > verdict.threshold / 2 or state.run.was_off
    is_collapse = is_jump and side == DOWN and value < QUIETEST * state.forecast.previous
    if is_notable and lowest <= value <= highest and not is_collapse:
        scoring.excuse(work, verdict, verdict.expected, 0.0, 0.0)
        verdict.lower, verdict.upper = lowest, highest
        work.is_new_day = True


@inner
def _into_weekend_ms(wall_ms: int) -> int:
    """The time since the last Saturday began."""
    return (wall_ms - SATURDAY * DAY_MS) % WEEK_MS


@inner
def _has_wave(state: Record) -> bool:
    spread, level = state.noise.spread, state.models[NON_SEASONAL].level
    is_smooth = spread > 1.5 * state.noise.scale[0]
    return bool(is_smooth and spread > LEAST_WAVE * level and not state.reading.has_negatives)
