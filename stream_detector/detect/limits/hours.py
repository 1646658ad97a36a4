"""Limits that follow the time of day, from the largest error of each two hours on seven days.

A large error of about one size that has come at about this time on three of those days is normal
here, whatever the exact minute: that is a job whose start is loose. And where some times of day are
far noisier than this one, the limit is lowered towards what the quiet ones alone would give.
"""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import HOUR_MS
from stream_detector.detect import clock
from stream_detector.detect.limits.peaks import may_be_habit
from stream_detector.detect.state.records import DOWN, UP, Record

HABIT_FACTOR = 1.2  # of the error that recurs at this time
ALIKE = 0.83  # the least share of one such error that another must reach
HABIT_SIGMAS = 12.0  # the least such error that counts, in standard errors
QUIET_FACTOR = 2.5  # of the second largest error of all times that are as quiet as this one
NEARBY_FACTOR = 1.2  # of the largest error within about five hours
QUIET_SHARE = 1.2  # of the limit, times this time's recurring error over the noisiest time's
NOISIER = 6.0  # the least ratio of those two at which a limit is lowered
EVENTS = 3.5  # this many at once are no surprise

_HABIT_SHARE = 0.4  # of the limit that a recurring error has earned
_SLOT_MS = 2 * HOUR_MS
_SLOTS = 12
_DAYS = 7
_HABIT_DAYS = 3
_USUAL_DAYS = 5
# An error is kept in a byte: 0 for none, or else its logarithm, in steps of a quarter of an octave.
_STEPS_PER_OCTAVE = 4
_UNIT_CODE = 128
_ALIKE_STEPS = 4  # times within a factor of 2 are equally quiet

STATE = Schema(
    Field("peak", "f8", 2, start=-1.0),
    Field("least", "f8", 2),  # the present slot's least limits
    Field("quiet", "f8"),  # its limit is lowered to the larger of this and a share of the limit
    Field("share", "f4", start=1.0),
    Field("number", "i4"),  # of the present slot, counted from 1970 on the local clock
)
HISTORY = Schema(
    Field("unit", "f8"),
    Field("codes", "u1", (_SLOTS, _DAYS, 2)),
    Field("usual", "u1", _SLOTS),  # the error of most days at about each time, on either side
)


@inner
def adjusted(state: Record, horizon: int, side: int, limit: float, floor: float) -> float:
    """A limit, raised or lowered for the time of day."""
    own = state.hours
    if horizon == 0:
        limit = min(limit, max(own.quiet, own.share * limit, floor))
    if state.calendar.windows_open:  # A special model knows better what belongs to its time.
        return limit
    if horizon == 0 and side == UP and state.forecast.previous == 0:
        # What leaves 0 at about this time on most days is one event, such as a failure in ten
        # requests. Several may come at once.
        event = _size(state, int(state.hour_history.usual[own.number % _SLOTS]))
        limit = max(limit, EVENTS * event)
    return float(max(limit, own.least[side]))


@inner
def is_habit(state: Record, residual: float) -> bool:
    """Whether this is the rise or dip that recurs at about this time. No season must learn it."""
    return bool(0 < _HABIT_SHARE * state.hours.least[UP if residual > 0 else DOWN] < abs(residual))


@inner
def note(state: Record, residual: float) -> None:
    """Keep the largest errors of the present slot."""
    peak = state.hours.peak
    peak[UP], peak[DOWN] = max(peak[UP], residual, 0.0), max(peak[DOWN], -residual, 0.0)


@inner
def follow(state: Record, work: Record) -> None:
    """When a new slot begins, file the last one's errors and look up the new one's limits."""
    own = state.hours
    number = (work.time_ms + state.calendar.zone_offset_ms) // _SLOT_MS
    if number <= own.number or state.clock.step_ms > _SLOT_MS:
        return
    if own.peak[UP] >= 0:
        _file(state, work)
    own.number, own.peak[UP], own.peak[DOWN] = number, -1.0, -1.0
    for side in range(2):
        _sort_days(state, work, number % _SLOTS, side, side)
        habit = _alike_size(state, work)
        counts = habit > HABIT_SIGMAS * state.noise.scale[0] and may_be_habit(state, side, habit)
        own.least[side] = HABIT_FACTOR * habit if counts else 0.0
    _look_up_quiet(state, number % _SLOTS)


@inner
def forget(state: Record) -> None:
    """Drop all that is known of the times of day."""
    for slot in range(_SLOTS):
        state.hour_history.usual[slot] = 0
        for day in range(_DAYS):
            codes = state.hour_history.codes[slot][day]
            codes[UP] = codes[DOWN] = 0
    state.hours.least[UP] = state.hours.least[DOWN] = state.hour_history.unit = 0.0
    state.hours.share = 1.0


@inner
def _file(state: Record, work: Record) -> None:
    own, history = state.hours, state.hour_history
    history.unit = history.unit or max(own.peak[UP], own.peak[DOWN])
    slot, day = own.number % _SLOTS, own.number // _SLOTS % _DAYS
    for side in range(2):
        octaves = math.log2(max(own.peak[side] / history.unit, 1e-30)) if history.unit else -100.0
        code = _UNIT_CODE + _STEPS_PER_OCTAVE * octaves + 0.5
        history.codes[slot][day][side] = int(min(max(code, 1.0), 255.0))
    _sort_days(state, work, slot, UP, DOWN)
    history.usual[slot] = int(work.sorted[_DAYS - _USUAL_DAYS])


@inner
def _size(state: Record, code: int) -> float:
    octaves = (code - _UNIT_CODE) / _STEPS_PER_OCTAVE
    return float(state.hour_history.unit * 2.0**octaves) if code > 1 else 0.0


@inner
def _sort_days(state: Record, work: Record, slot: int, side: int, other_side: int) -> None:
    """Put each day's largest code, in a slot or next to it, into `work.sorted`."""
    for day in range(_DAYS):
        code = 0
        for near in range(slot - 1, slot + 2):
            codes = state.hour_history.codes[near % _SLOTS][day]
            code = max(code, int(codes[side]), int(codes[other_side]))
        clock.insert_sorted(work, day, float(code))


@inner
def _alike_size(state: Record, work: Record) -> float:
    """The largest of the sorted errors that has come on enough days. One may lie above them."""
    for top in range(_DAYS - 1, _DAYS - 3, -1):
        size = _size(state, int(work.sorted[top]))
        if _size(state, int(work.sorted[top - _HABIT_DAYS + 1])) >= ALIKE * size:
            return size
    return 0.0


@inner
def _look_up_quiet(state: Record, slot: int) -> None:
    own, history = state.hours, state.hour_history
    usual, noisiest, own.share = int(history.usual[slot]), 0, 1.0
    for other in range(_SLOTS):
        noisiest = max(noisiest, int(history.usual[other]))
    if not 0 < NOISIER * _size(state, usual) < _size(state, noisiest):
        return
    first = second = nearby = 0
    for day in range(_DAYS):
        code = 0
        for other in range(_SLOTS):
            if history.usual[other] <= usual + _ALIKE_STEPS:
                codes = history.codes[other][day]
                code = max(code, int(codes[UP]), int(codes[DOWN]))
        first, second = max(first, code), max(second, min(first, code))
    for near in range(slot - 2, slot + 3):
        for day in range(_DAYS):
            codes = history.codes[near % _SLOTS][day]
            nearby = max(nearby, int(codes[UP]), int(codes[DOWN]))
    own.quiet = QUIET_FACTOR * _size(state, max(second, usual))
    own.quiet = max(own.quiet, NEARBY_FACTOR * _size(state, nearby))
    own.share = QUIET_SHARE * _size(state, usual) / _size(state, noisiest)
