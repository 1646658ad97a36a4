"""Notices bursts that come at even intervals, so that a job is learned even if it never paged.

A job that has run since the series began soon lies within the limits, and makes no incidents to
learn a schedule from. The search for a schedule is slow, so only evenly spaced bursts start it.
"""

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import MINUTE_MS
from stream_detector.detect.special.match import TALLY, add_to_tally
from stream_detector.detect.state.records import LONG_AGO, NON_SEASONAL, Record

SPREADS = 6.0  # how far from the level a burst lies, in mean distances

BURSTS = 4
_UNEVENNESS = 0.12  # months differ by a tenth
_SHORTEST_PERIOD_MS = 25 * MINUTE_MS
_MOST_SKIPPED = 256

STATE = Schema(
    Field("tally", TALLY),  # of the latest burst
    Field("starts_ms", "i8", BURSTS, start=LONG_AGO),  # the oldest first
    Field("last_ms", "i8", start=LONG_AGO),
    Field("is_open", "?"),
    Field("is_regular", "?"),  # whether Python should look for a schedule
    Field("searches", "i2"),  # each makes the wait for the next longer
    Field("to_skip", "i2"),
)


@inner
def follow(state: Record, work: Record) -> None:
    """Count a value towards a burst, or end one."""
    own, level = state.burst, state.models[NON_SEASONAL].level
    least = max(SPREADS * state.noise.spread, 3 * work.quantum, work.least)
    if abs(work.value - level) > least and not work.is_special_time:
        if not own.is_open:
            for n in range(BURSTS - 1):
                own.starts_ms[n] = own.starts_ms[n + 1]
            own.starts_ms[BURSTS - 1], own.tally.count, own.is_open = work.time_ms, 0, True
        own.last_ms = work.time_ms
        add_to_tally(own.tally, work.value, level)
    elif own.is_open and work.time_ms - own.last_ms > 1.5 * state.clock.step_ms:
        own.is_open = False
        own.to_skip = max(own.to_skip - 1, 0)
        if own.to_skip == 0 and _is_even(own):
            own.searches = min(own.searches + 1, _MOST_SKIPPED // BURSTS)
            own.is_regular, own.to_skip = True, BURSTS * own.searches
            state.calendar.wake_ms = LONG_AGO


@inner
def _is_even(own: Record) -> bool:
    period_ms = own.starts_ms[BURSTS - 1] - own.starts_ms[BURSTS - 2]
    for n in range(BURSTS - 2):
        if abs(own.starts_ms[n + 1] - own.starts_ms[n] - period_ms) > _UNEVENNESS * period_ms:
            return False
    return bool(period_ms >= _SHORTEST_PERIOD_MS)
