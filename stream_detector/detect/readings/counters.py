"""A counter's rate, from readings that may restart, dip, repeat or come from several sources.

    rate = (reading - earlier reading of the same source) / seconds between them

A few sources are remembered, and a reading belongs to the nearest one below it. One that fits none
starts a new source and has no rate. That is all a restart is. After a lone dip the next reading
goes back to the old source, so the return is no surge. Where readings keep switching between
sources, several counters share one name, and the mean of their rates is judged.
"""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import HOUR_MS, MINUTE_MS
from stream_detector.detect.state.records import LONG_AGO, Record

_SOURCES = 4
_GAP_STEPS = 10
_SOURCE_STEPS = 64  # after which an unused source is forgotten
_SWITCH_RATE = 1 / 32
_MIXED_SHARE, _UNMIXED_SHARE = 0.12, 0.005  # of readings that switch to another growing source
_SETTLING = 3  # readings after a change of source, in which no increase may be a stale reading
_BRISK = 20  # the least increase in a step for which none at all is remarkable
_STEADY = 30  # such increases, after which one repeated reading is taken for a stale one
_LEAP = 100.0  # an increase this many times the last may come from a source not seen before
# Each fall adds 1 to the evidence for a level, or less if it could be a restart.
_RESTART_EVIDENCE = 0.25
_EVIDENCE_LEAK = 0.08  # at each other reading
_LEVEL_EVIDENCE = 4.0

MIXED_TEXT = (
    "The readings of this counter switch between separate totals, so several processes seem to "
    "share its labels. The mean of their rates is judged. Give each a label of its own."
)

_SOURCE = Schema(
    Field("total", "f8"),
    Field("time_ms", "i8", start=LONG_AGO),
    Field("rate", "f8", start=-1.0),  # negative until it has one
)
STATE = Schema(
    Field("current", "u1"),
    Field("settling", "u1"),
    Field("steady", "u1"),
    Field("has_repeated", "?"),
    Field("is_mixed", "?"),
    Field("is_announced", "?"),
    Field("switch_share", "f4"),
    Field("falls", "f4"),
    Field("sources", _SOURCE, _SOURCES),
)


@inner
def is_level(state: Record) -> bool:
    """Whether the series has fallen too often to be a counter."""
    return bool(state.counter.falls >= _LEVEL_EVIDENCE)


@inner
def is_newly_mixed(state: Record) -> bool:
    """Whether it is time to announce that several counters share the series."""
    return bool(state.counter.is_mixed and not state.counter.is_announced)


@inner
def forget_sources(state: Record) -> None:
    """Start afresh from the next reading."""
    for n in range(_SOURCES):
        state.counter.sources[n].time_ms = LONG_AGO


@inner
def rate(state: Record, work: Record) -> float:
    """The increase per second. NaN at a first reading, a restart, a stale one or a gap's end."""
    own = state.counter
    if work.time_ms != state.clock.last_ms:
        source = own.sources[own.current]
        late = _rate_since(state, work, source)
        return late if late >= 0 and not own.is_mixed else math.nan
    index = _find_source(state, work)
    if index < 0:
        _start_source(state, work)
        return math.nan
    source, is_switch = own.sources[index], index != own.current
    found = _rate_since(state, work, source)
    own.falls = max(own.falls - _EVIDENCE_LEAK, 0.0)
    if found > 0:
        _follow_switches(own, is_switch)
    is_lone_repeat = _follow_steadiness(state, found)
    if is_switch and not own.is_mixed:
        own.settling = _SETTLING
    may_be_stale = own.settling > 0 or is_lone_repeat
    own.settling = max(int(own.settling) - 1, 0)
    if found == 0 and may_be_stale:
        return math.nan
    if not own.is_mixed and source.rate > 0 and found > _LEAP * source.rate:
        index = _oldest(own)  # keep the total from before the leap, in case the readings go back
        own.sources[index].rate = source.rate
        source = own.sources[index]
    own.current, source.total, source.time_ms = index, work.reading, work.time_ms
    if math.isnan(found) or (is_switch and not own.is_mixed):
        return math.nan
    source.rate = found
    return _mean_rate(state, work) if own.is_mixed else found


@inner
def _follow_steadiness(state: Record, found: float) -> bool:
    """Whether this is the first reading without an increase, of a counter that always has one."""
    own, step_ms = state.counter, state.clock.step_ms
    is_lone_repeat = found == 0 and own.steady >= _STEADY and not own.has_repeated
    own.has_repeated = found == 0
    least = 0 if state.reading.has_fractions else _BRISK
    if is_lone_repeat:
        own.steady -= _STEADY // 3
    elif found * step_ms / 1000 > least and step_ms <= 15 * MINUTE_MS:
        own.steady = min(own.steady + 1, 2 * _STEADY)
    else:
        own.steady = 0
    return bool(is_lone_repeat)


@inner
def _rate_since(state: Record, work: Record, source: Record) -> float:
    elapsed_ms = work.time_ms - source.time_ms
    if not 0 < abs(elapsed_ms) <= max(_GAP_STEPS * state.clock.step_ms, HOUR_MS):
        return math.nan
    return float((work.reading - source.total) / elapsed_ms * 1000)


@inner
def _find_source(state: Record, work: Record) -> int:
    """The source that a reading goes on from, or -1."""
    own, index, below, above = state.counter, -1, math.inf, math.inf
    for n in range(_SOURCES):
        source = own.sources[n]
        is_known = work.time_ms - source.time_ms <= _SOURCE_STEPS * state.clock.step_ms
        if is_known or (n == own.current and source.time_ms != LONG_AGO):
            increase = work.reading - source.total
            if increase < 0:
                above = min(above, -increase)
            elif increase < below or (increase == below and n == own.current):
                index, below = n, increase
    if index < 0:
        return -1
    source = own.sources[index]
    if index != own.current and 4 * above < below:  # it is rather a stale reading of a higher one
        return -1
    is_leap = source.rate > 0 and _rate_since(state, work, source) > _LEAP * source.rate
    return -1 if own.is_mixed and is_leap else index


@inner
def _oldest(own: Record) -> int:
    oldest = 0
    for n in range(1, _SOURCES):
        if own.sources[n].time_ms < own.sources[oldest].time_ms:
            oldest = n
    return oldest


@inner
def _start_source(state: Record, work: Record) -> None:
    own = state.counter
    last = own.sources[own.current]
    if last.time_ms != LONG_AGO:
        own.falls += _RESTART_EVIDENCE if 0 <= work.reading < 0.1 * last.total else 1.0
        own.settling = _SETTLING if last.rate > 0 else 0
    own.current = _oldest(own)
    source = own.sources[own.current]
    source.total, source.time_ms, source.rate = work.reading, work.time_ms, -1.0


@inner
def _follow_switches(own: Record, is_switch: bool) -> None:
    own.switch_share += _SWITCH_RATE * (is_switch - own.switch_share)
    if own.switch_share < _UNMIXED_SHARE / 2:
        own.switch_share = 0.0
    least = _UNMIXED_SHARE if own.is_mixed else _MIXED_SHARE
    own.is_mixed = own.switch_share > least and (own.is_mixed or own.falls < 1)


@inner
def _mean_rate(state: Record, work: Record) -> float:
    total, count = 0.0, 0
    for n in range(_SOURCES):
        source = state.counter.sources[n]
        if (
            source.rate >= 0
            and work.time_ms - source.time_ms <= _SOURCE_STEPS * state.clock.step_ms
        ):
            total, count = total + source.rate, count + 1
    return total / count
