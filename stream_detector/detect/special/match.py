"""The compiled side of special models: those that cover the present may excuse a value."""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.times import DAY_MS
from stream_detector.detect.forecast import seasons
from stream_detector.detect.state.schema import DOWN, UP, WEEKLY, Record
from stream_detector.detect.thresholds import standard_error

SATURDAY, SUNDAY = 2, 3  # days after a Thursday, with which 1970 began


@inner
def add_to_tally(tally: Record, value: float, base: float) -> None:
    """Count a value, and the prediction that it missed."""
    deviation = value - base
    if tally.count == 0:
        tally.value_sum = tally.base_sum = 0.0
        tally.least_value = tally.most_value = value
        tally.least_deviation = tally.most_deviation = deviation
    tally.count += 1
    tally.value_sum += value
    tally.base_sum += base
    tally.least_value, tally.most_value = (
        min(tally.least_value, value),
        max(tally.most_value, value),
    )
    tally.least_deviation = min(tally.least_deviation, deviation)
    tally.most_deviation = max(tally.most_deviation, deviation)


@inner
def weekend_prediction(state: Record, wall_ms: int, day: int, otherwise: float) -> float:
    """What the weekly model expects at this time of day on SATURDAY or SUNDAY."""
    weekend_ms = day * DAY_MS + wall_ms % DAY_MS
    _, visits, season = seasons.look_up(state, WEEKLY, weekend_ms)
    return float(state.models[WEEKLY].level + season if visits > seasons.UNSEEN else otherwise)


@inner
def consult(state: Record, work: Record, verdict: Record) -> None:
    """Score a value that the periodic models missed by each special model; the lowest wins."""
    value, base = work.value, work.base
    unit = standard_error(state, work, 0)
    # What falls short of the limit is still kept from the periodic models, if it is expected.
    is_notable = verdict.score > verdict.threshold / 2
    for n in range(state.windows_open):
        window = state.windows[n]
        window.seen += 1
        work.special_score[n] = math.nan
        if not is_notable:
            continue
        excuses = False
        if window.excuses:
            low, high = _expected_range(state, window, work)
            nearest = min(max(value, low), high)
            limit = work.limit[0][UP if value > nearest else DOWN]
            work.special_prediction[n] = nearest
            work.special_score[n] = abs(value - nearest) / limit * verdict.threshold
            # The value must also be nearer to what the special model expects than to the usual.
            excuses = abs(value - nearest) <= min(limit, abs(value - base))
        if excuses or window.tallies_all:
            add_to_tally(window.tally, value, base)
        if excuses and not work.is_excused:
            work.is_excused, work.is_off, verdict.anomaly = True, True, False
            verdict.expected = nearest
            verdict.lower = nearest - work.limit[0][DOWN]
            verdict.upper = nearest + work.limit[0][UP]
            verdict.score = work.special_score[n]
            verdict.sigmas = abs(value - nearest) / unit


@inner
def _expected_range(state: Record, window: Record, work: Record) -> tuple[float, float]:
    one = window.low_gain * work.base + window.low_offset
    other = window.high_gain * work.base + window.high_offset
    low, high = min(one, other), max(one, other)
    if window.is_day_off:
        for day in range(SATURDAY, SUNDAY + 1):
            weekend = weekend_prediction(state, work.time_ms + state.zone_offset_ms, day, work.base)
            low, high = min(low, weekend), max(high, weekend)
    return low, high
