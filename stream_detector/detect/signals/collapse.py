"""A series that was moving smoothly loses most of its value at once, and stays down: an outage.

Until the seasons are known, the band allows for all the swings of a day and may reach down to 0.
This signal needs no forecast, so it works from a series' first hour.
"""

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.detect import runs
from stream_detector.detect.forecast.seasons import bounded
from stream_detector.detect.signals.signal import Facts, Signal, report
from stream_detector.detect.state.records import DOWN, GROWTH, Record

MOST_LEFT = 0.4  # of the recent level
MOVES = 6.0  # the least fall, in usual moves from one value to the next
FLOOR_SHARE = 0.8  # of the floor, so that the end of a rise is no collapse
LEAST_FLOOR = 0.05  # of the recent level; a series that has idled may do so again
MOST_COLLAPSES = 2.5  # a series that has lately had more is left to its band
LEAST_EVENTS = 20.0  # a count that is smaller falls by chance

_LEVEL_RATE = 0.3
_MOVE_RATE = 1 / 32
_HELD = 2
_LEAST_WATCHED = 16
_FADE = 0.02  # per block, of the count of collapses
_FLOOR_FADE = 0.002

STATE = Schema(
    Field("level", "f8"),
    Field("floor", "f8"),  # the lowest that two values in a row have been
    Field("move", "f4"),
    Field("collapses", "f4"),
    Field("held", "i4"),
    Field("watched", "u1"),
)


@inner
def check(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Hold the value against the recent level, which stands still during a collapse."""
    own, value = state.signals.collapse, work.value
    if state.reading.has_negatives or state.reading.mode == GROWTH:
        return
    if work.ends_block:
        own.collapses = own.collapses * (1 - _FADE) if own.collapses > 0.01 else 0.0
        own.floor += _FLOOR_FADE * (own.level - own.floor)
    usual_fall = max(MOVES * own.move, state.hours.least[DOWN], state.peaks.habit[DOWN])
    edge = min(MOST_LEFT * own.level, own.level - usual_fall, FLOOR_SHARE * own.floor)
    is_busy = own.level > LEAST_EVENTS * work.quantum and own.floor > LEAST_FLOOR * own.level
    is_known = own.watched >= _LEAST_WATCHED and is_busy
    has_gap = work.time_ms - work.previous_ms > 5 * state.clock.step_ms
    if value >= edge or has_gap or not is_known or runs.is_accepted(state, profile, own.held):
        _follow(own, value, state.forecast.previous)
        return
    own.held += 1
    own.collapses += own.held == _HELD
    if own.held >= _HELD and own.collapses < MOST_COLLAPSES and not state.calendar.windows_open:
        significance = (own.level - value) / (own.level - edge) / work.widen
        if significance > 1:
            report(work, significance, own.level, own.held, 0.0)
            work.finding.replaces_band |= work.is_new_day


@inner
def _follow(own: Record, value: float, previous: float) -> None:
    if own.watched == 0:
        own.level = own.floor = value
    if own.held >= _HELD:
        own.level = value
    own.held, own.watched = 0, min(own.watched + 1, 255)
    distance = bounded(abs(value - previous))
    own.move += max(_MOVE_RATE, 1 / own.watched) * (distance - own.move)
    own.level += _LEVEL_RATE * (value - own.level)
    own.floor = min(own.floor, max(value, previous))


def reason(facts: Facts) -> str:
    """Such as `The value has collapsed from about 1,200/s to 3/s, and stayed down for 5 min.`"""
    before, value = facts.amounts(facts.expected, facts.value)
    held = facts.duration(facts.measured)
    return f"The value has collapsed from about {before} to {value}, and stayed down for {held}."


SIGNAL = Signal("collapse", STATE, check, reason)
