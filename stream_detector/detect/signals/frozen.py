"""A value that used to change at most steps, and now repeats: a stuck sensor or a stale cache."""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS
from stream_detector.detect import runs
from stream_detector.detect.limits import largest
from stream_detector.detect.signals.signal import Facts, Signal, report
from stream_detector.detect.state.records import MOST_COUNTED, NONE, Record

# The limit is LEAST_REPEATS + FACTOR * the longest earlier run of repeats.
LEAST_REPEATS = 6.0
FACTOR = 4.0
ZERO_FACTOR = 3.0  # multiplies it at zero, where a series may be merely idle
_FADE = 0.01  # per block

STATE = Schema(Field("repeats", "i4"), Field("watched", "i4"), Field("longest", largest.LARGEST))


@inner
def check(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Count repeats."""
    own = state.signals.frozen
    own.watched = min(own.watched + 1, MOST_COUNTED)
    if work.ends_block:
        largest.fade(own.longest, _FADE)
    if work.value != state.forecast.previous:
        if own.repeats:
            largest.add(own.longest, float(own.repeats))
        own.repeats = 0
        return
    own.repeats = min(own.repeats + 1, MOST_COUNTED)
    usual = max(own.longest.second, own.longest.first / FACTOR)
    limit = work.caution * (LEAST_REPEATS + FACTOR * usual)
    limit *= ZERO_FACTOR if work.value == 0 else 1.0
    is_known = int(own.watched - own.repeats) * state.clock.step_ms > DAY_MS
    is_new = state.run.start_ms == NONE and not runs.is_accepted(
        state, profile, own.repeats - limit
    )
    if state.noise.change_share > 0.5 and is_known and is_new and not work.is_special_time:
        report(work, min(own.repeats / limit, 4.0), math.nan, own.repeats, usual + 1)


def reason(facts: Facts) -> str:
    """Such as `The value has been stuck at 21.4 °C for 35 min; it usually changes within 5 min.`"""
    (value,) = facts.amounts(facts.value)
    return (
        f"The value has been stuck at {value} for {facts.duration(facts.measured)}; "
        f"it usually changes within {facts.duration(math.ceil(facts.usual))}."
    )


SIGNAL = Signal("frozen", STATE, check, reason)
