"""The compiled side of special models: those that cover the present may excuse a value."""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS
from stream_detector.detect import scoring
from stream_detector.detect.forecast import seasons
from stream_detector.detect.limits.noise import standard_error
from stream_detector.detect.state.records import DOWN, LONG_AGO, UP, WEEKLY, WINDOWS, Record

SATURDAY, SUNDAY = 2, 3  # days after a Thursday, with which 1970 began

_LEARNED_SHARE = 0.1  # of a job, from which a periodic model counts as having learned it
_JOB_SIGMAS = 3.0  # a running job is kept from the periodic models from this far off

CALENDAR = Schema(
    Field("stamp", "u4"),  # tells whether the calendar has changed since the series was saved
    Field("occasion", "i4"),  # a hash of the name of the present event
    Field("zone_offset_ms", "i8"),
    Field("wake_ms", "i8", start=LONG_AGO),  # when Python must next look at the calendar
    Field("windows_open", "u1"),
)

# Sums up values that no periodic model expected. `base` is what those predicted.
TALLY = Schema(
    Field("count", "i8"),
    Field("value_sum", "f8"),
    Field("base_sum", "f8"),
    Field("least_value", "f8"),
    Field("most_value", "f8"),
    Field("least_deviation", "f8"),
    Field("most_deviation", "f8"),
)

# A special model that covers the present. It expects gain * prediction + offset, from low to high.
WINDOW = Schema(
    Field("low_gain", "f8"),
    Field("low_offset", "f8"),
    Field("high_gain", "f8"),
    Field("high_offset", "f8"),
    Field("tally", TALLY),
    Field("seen", "i4"),
    Field("excuses", "?"),
    Field("is_day_off", "?"),  # also expects what a weekend would bring
    Field("tallies_all", "?"),  # and not only the values that it excuses
    # The job that it stands for, if any: what that adds, and the value before the window.
    Field("effect", "f8"),
    Field("before", "f8"),
    Field("runs", "i2"),  # in a row, and the misses since then
    Field("misses", "i2"),
    Field("due_from", "i4"),  # the job is overdue at these counts of `seen`; 0 means never
    Field("due_until", "i4"),
    Field("ran", "i4"),  # how many values showed the job, and the time of the first
    Field("ran_ms", "i8"),
)

STATE = Schema(
    Field("tally", TALLY),  # of the open incident, from which a pattern may be learned
    Field("first_ms", "i8"),
    Field("last_ms", "i8"),
    Field("windows", WINDOW, WINDOWS),
)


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
    tally.least_value = min(tally.least_value, value)
    tally.most_value = max(tally.most_value, value)
    tally.least_deviation = min(tally.least_deviation, deviation)
    tally.most_deviation = max(tally.most_deviation, deviation)


@inner
def note_anomaly(state: Record, work: Record, expected: float) -> None:
    """Count an anomaly towards the incident, which may turn out to keep a schedule."""
    own = state.special
    if own.tally.count == 0:
        own.first_ms = work.time_ms
    own.last_ms = work.time_ms
    add_to_tally(own.tally, work.value, expected)


@inner
def weekend_prediction(state: Record, wall_ms: int, day: int, otherwise: float) -> float:
    """What the weekly model expects at this time of day on SATURDAY or SUNDAY."""
    weekend_ms = day * DAY_MS + wall_ms % DAY_MS
    _, visits, season = seasons.look_up(state, WEEKLY, weekend_ms)
    return float(state.models[WEEKLY].level + season if visits > seasons.UNSEEN else otherwise)


@inner
def consult(state: Record, work: Record, verdict: Record) -> None:
    """Score a value that the periodic models missed by each special model; the lowest wins."""
    value = work.value
    # What falls short of the limit is still kept from the periodic models, if it is expected.
    is_notable = verdict.score > verdict.threshold / 2
    for n in range(state.calendar.windows_open):
        window = state.special.windows[n]
        window.before = window.before if window.seen else state.forecast.previous
        window.seen += 1
        work.is_special_time |= window.excuses
        work.special_score[n] = math.nan
        base = _base_of_job(window, work) if window.effect else work.predicted
        _excuse_pause(window, work, verdict)
        ran = window.ran
        shows_job = _shows_job(window, work, base)
        if window.ran > ran and not (shows_job or is_notable or work.is_excused):
            # One periodic model has learned the job already. The others must not.
            work.is_off = work.is_excused = True
        if not (
            is_notable or (shows_job and abs(value - base) > _JOB_SIGMAS * state.noise.scale[0])
        ):
            continue
        excuses, nearest = False, value
        if window.excuses:
            low, high = _expected_range(state, window, work, base)
            nearest = min(max(value, low), high)
            limit = work.limit[0][UP if value > nearest else DOWN]
            work.special_prediction[n] = nearest
            work.special_score[n] = abs(value - nearest) / limit * verdict.threshold
            # The value must also be nearer to what the special model expects than to the usual.
            excuses = abs(value - nearest) <= min(limit, abs(value - base))
        if excuses or window.tallies_all:
            add_to_tally(window.tally, value, base)
        if excuses and not work.is_excused:
            scoring.excuse(work, verdict, nearest, work.limit[0][DOWN], work.limit[0][UP])
            verdict.score = work.special_score[n]
            verdict.sigmas = abs(value - nearest) / standard_error(state, work, 0)


@inner
def _base_of_job(window: Record, work: Record) -> float:
    """What the value would be without the job, which a periodic model may have half learned."""
    base, unloaded = work.opinions[work.best[0]].fast, work.value - window.effect
    has_learned = (base - window.before) / window.effect > _LEARNED_SHARE
    is_nearer = abs(unloaded - window.before) < abs(unloaded - base)
    return float(window.before if has_learned and is_nearer else base)


@inner
def _excuse_pause(window: Record, work: Record, verdict: Record) -> None:
    """A model that has half learned a job must not miss it while it is merely early or late."""
    if window.effect and work.is_off and not work.is_excused:
        learned, limit = work.predicted - window.before, work.limit[0]
        is_unloaded = abs(work.value - window.before) < min(
            abs(learned) / 2, limit[UP], limit[DOWN]
        )
        if is_unloaded and learned / window.effect > _LEARNED_SHARE:
            scoring.excuse(work, verdict, window.before, limit[DOWN], limit[UP])


@inner
def _shows_job(window: Record, work: Record, base: float) -> bool:
    """Note whether the job is running. Returns whether it is, and the periodic models missed it."""
    if window.effect == 0:
        return False
    is_unexpected = (work.value - base) / window.effect > 0.5
    if is_unexpected or (work.value - window.before) / window.effect > 0.5:
        window.ran_ms = window.ran_ms if window.ran else work.time_ms
        window.ran += 1
    return bool(is_unexpected)


@inner
def _expected_range(
    state: Record, window: Record, work: Record, base: float
) -> tuple[float, float]:
    one = window.low_gain * base + window.low_offset
    other = window.high_gain * base + window.high_offset
    low, high = min(one, other), max(one, other)
    if window.is_day_off:
        wall_ms = work.time_ms + state.calendar.zone_offset_ms
        for day in range(SATURDAY, SUNDAY + 1):
            weekend = weekend_prediction(state, wall_ms, day, base)
            low, high = min(low, weekend), max(high, weekend)
    return low, high
