"""A series that holds a Unix time, such as that of a process's start, and moves to the present.

The size of such a value means nothing, so the band is set aside. A move is reported once, unless
the series moves about that often anyway, as the time of a last backup does.
"""

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS, MINUTE_MS
from stream_detector.detect import scoring
from stream_detector.detect.signals.signal import Facts, Signal, report
from stream_detector.detect.state.records import LEVEL, Record

_OLDEST_MS = 5 * 365 * DAY_MS
_CLOCK_ERROR_MS = 5 * MINUTE_MS
_SIGNIFICANCE = 2.0

# The times for which the two values before the present one held.
STATE = Schema(Field("held_ms", "f8", 2))


@inner
def check(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Recognise a time, and report its moves."""
    own, value, previous = state.signals.restart, work.value, state.forecast.previous
    unit_ms = 1000.0 if value < 1e11 else 1.0
    age_ms, held_ms = work.time_ms - value * unit_ms, (value - previous) * unit_ms
    is_past = -_CLOCK_ERROR_MS < age_ms < _OLDEST_MS and value > 1e9
    if not is_past or state.reading.mode != LEVEL:
        state.reading.is_time = False
        return
    is_still = state.noise.change_share == 0 or state.reading.is_time
    is_now = age_ms < work.time_ms - work.previous_ms + _CLOCK_ERROR_MS and 0 < held_ms < _OLDEST_MS
    is_clock = is_now and abs(held_ms - (work.time_ms - work.previous_ms)) < 1000
    state.reading.is_time |= is_now and (is_still or is_clock)
    if state.reading.is_time or (is_still and held_ms == 0):
        scoring.excuse(work, verdict, value, 1.0, 1.0)
        state.run.is_flat = True
    if not state.reading.is_time or held_ms == 0:
        return
    is_routine = (
        is_clock or _is_alike(held_ms, own.held_ms[0]) or _is_alike(held_ms, own.held_ms[1])
    )
    own.held_ms[0], own.held_ms[1] = held_ms, own.held_ms[0]
    if not is_routine:
        report(work, _SIGNIFICANCE, previous, abs(held_ms) / state.clock.step_ms, 0.0)
        work.finding.replaces_band = True


@inner
def _is_alike(one_ms: float, other_ms: float) -> bool:
    return other_ms / 1.5 <= one_ms <= 1.5 * other_ms


def reason(facts: Facts) -> str:
    """Such as `The time that this series holds has moved by 3.2 d, as at a restart.`"""
    moved = facts.duration(facts.measured)
    return f"The time that this series holds has moved by {moved}, as at a restart."


SIGNAL = Signal("restart", STATE, check, reason)
