"""Finds the gauges whose level says little: those that only climb, and those that fill and reset.

A log that is rotated, a month-to-date bill and a draining battery are judged by their growth per
second. An untyped whole number that has only ever climbed, by uneven steps, is a counter.
"""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import HOUR_MS
from stream_detector.detect import clock
from stream_detector.detect.state.records import LARGEST, LONG_AGO, MOST_COUNTED, Record

PLAIN, COUNTING, FILLING = range(3)

_CYCLE_MOVES = 8  # the fewest moves one way that make a cycle, for each move the other way
_CYCLES = 3  # in a row, which show that a gauge fills and resets
# A rise is evidence of a count unless it continues a smooth curve. A daily wave can rise unevenly
# for hours, so longer steps need more evidence, until the climb has outlasted any wave's.
_LEAST_CLIMBS = 20
_CLIMBS_PER_STEP_MS = 0.7e-3
_LONGEST_WAVE_RISE_MS = 16 * HOUR_MS
_MOST_SETBACKS = 6.0
_SETBACK_LEAK = 0.2  # at each move the usual way
_GAP_STEPS = 10

STATE = Schema(
    Field("behaviour", "u1", start=PLAIN),
    Field("has_fallen", "?"),
    Field("was_speeding", "?"),  # whether the last rise was larger than the one before it
    Field("cycles", "u1"),
    Field("climbs", "i4"),
    Field("uneven_climbs", "i4"),
    Field("moves", "i4"),  # since the last reset: the usual way, and the other way
    Field("reversals", "i4"),
    Field("setbacks", "f4"),  # recent reversals
    Field("last", "f8"),
    Field("last_ms", "i8", start=LONG_AGO),
    Field("last_rise", "f8"),
    Field("start", "f8"),  # the reading after the last reset
)


@inner
def growth(state: Record, work: Record) -> float:
    """Follow the gauge's behaviour. Returns its growth per second, or NaN at a reset or a gap."""
    own, reading = state.gauge, min(max(work.reading, -LARGEST), LARGEST)
    elapsed_ms = work.time_ms - own.last_ms
    work.origin, work.seconds = own.last, elapsed_ms / 1000
    is_usable = 0 < elapsed_ms <= max(_GAP_STEPS * state.clock.step_ms, HOUR_MS)
    if work.time_ms != state.clock.last_ms:
        return math.nan
    change = reading - own.last
    if own.last_ms == LONG_AGO:
        own.start = reading
    elif change and not state.reading.is_time:
        if not own.has_fallen:
            _follow_climb(state, change)
        is_usable &= not _follow_cycle(own, reading, change)
    own.last, own.last_ms = reading, work.time_ms
    return float(change / work.seconds) if is_usable else math.nan


@inner
def _follow_climb(state: Record, change: float) -> None:
    own = state.gauge
    own.has_fallen = change < 0
    if own.has_fallen or own.behaviour != PLAIN:
        return
    is_speeding, is_even = change > own.last_rise, change == own.last_rise
    is_uneven = is_speeding != own.was_speeding and not is_even
    own.climbs += is_uneven or is_even
    own.uneven_climbs += is_uneven
    own.was_speeding, own.last_rise = is_speeding, change
    is_long = clock.age_ms(state) > _LONGEST_WAVE_RISE_MS
    if own.climbs >= max(
        _LEAST_CLIMBS, 0 if is_long else _CLIMBS_PER_STEP_MS * state.clock.step_ms
    ):
        counts = not state.reading.has_fractions and 2 * own.uneven_climbs > own.climbs
        own.behaviour = COUNTING if counts and own.start >= 0 else FILLING


@inner
def _follow_cycle(own: Record, reading: float, change: float) -> bool:
    """Count a move towards the present cycle. Returns whether it is an expected reset."""
    travelled = own.last - own.start
    if travelled == 0 or (change > 0) == (travelled > 0):
        own.moves = min(own.moves + 1, MOST_COUNTED)
        own.setbacks = max(own.setbacks - _SETBACK_LEAK, 0.0)
        return False
    is_reset = abs(change) > abs(travelled) / 2
    is_cycle = is_reset and own.moves >= _CYCLE_MOVES * max(int(own.reversals), 1)
    is_expected = is_reset and own.cycles > 0
    if is_reset:
        own.start, own.moves, own.reversals = reading, 0, 0
    else:
        own.reversals = min(own.reversals + 1, MOST_COUNTED)
    if is_cycle:
        own.cycles = min(own.cycles + 1, _CYCLES)
    else:
        own.setbacks = min(own.setbacks + 1 + is_reset, _MOST_SETBACKS)
        if own.behaviour == PLAIN and is_reset:
            own.cycles = 0
    if own.setbacks >= _MOST_SETBACKS:
        own.behaviour, own.cycles = PLAIN, 0
    elif own.cycles == _CYCLES or (own.behaviour == COUNTING and reading > own.last / 2):
        own.behaviour = FILLING
    return bool(is_expected)
