"""Decides how a series is read, and turns each reading into the value that is judged."""

import math

import numpy as np

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.detect.readings import counters, gauges
from stream_detector.detect.state.records import GROWTH, LARGEST, LEVEL, RATE, Record

STATE = Schema(
    Field("mode", "u1", start=LEVEL),
    Field("has_fractions", "?"),
    Field("has_negatives", "?"),
    Field("is_time", "?"),  # whether the readings are times, such as that of a process's start
    Field("highest", "f8"),
)


@inner
def mode_for(state: Record, is_counter: bool, is_guess: bool) -> int:
    """How to read the series: by its type, unless that is a guess which its behaviour belies."""
    if is_counter and not (is_guess and counters.is_level(state)):
        return RATE
    if state.gauge.behaviour == gauges.COUNTING and is_guess and not is_counter:
        return RATE
    return LEVEL if state.gauge.behaviour == gauges.PLAIN else GROWTH


def correction(state: Record, mode: int, is_counter: bool, is_guess: bool) -> str | None:
    """What to tell people when a series' behaviour changes how it is read."""
    was_rate = state.reading.mode == RATE
    if (mode == RATE and is_counter) or (was_rate and not is_guess):
        return None
    if was_rate and is_counter:
        why = "is named like a counter but often falls, so it is now judged as a level"
    elif mode == RATE:
        why = "has only ever climbed, so it is now judged as a counter, by its rate"
    elif mode == GROWTH:
        why = "moves one way between resets, so it is now judged by its growth"
    else:
        why = "no longer moves one way, so it is now judged as a level again"
    return f"This series {why}." + (
        " The `counter` setting overrules that." if is_guess and (was_rate or mode == RATE) else ""
    )


@inner
def take(state: Record, work: Record, is_counter: bool) -> None:
    """Set `work.value` from `work.reading`. It is NaN where the reading gives nothing to judge."""
    own, value = state.reading, work.reading
    own.has_fractions |= np.floor(value) != value
    work.quantum = 0.0 if own.has_fractions else 1.0
    if own.mode == RATE:
        value = counters.rate(state, work)
    if not (is_counter and own.mode == RATE):
        growth = gauges.growth(state, work)
        value = growth if own.mode == GROWTH else value
    if own.mode != LEVEL:
        work.quantum *= 1000 / max(state.clock.step_ms, 1)
    work.value = value if math.isnan(value) else min(max(value, -LARGEST), LARGEST)
    shown = work.value if own.mode == RATE else work.reading
    own.has_negatives |= shown < 0
    if shown > own.highest:
        own.highest = shown


@inner
def as_reading(state: Record, work: Record, value: float) -> float:
    """The reading that a growth would give. Levels and a counter's rates are shown as they are."""
    return float(work.origin + value * work.seconds) if state.reading.mode == GROWTH else value


@inner
def ceiling(state: Record) -> float:
    """1 or 100 for a series that may be a share, since it has always kept below that."""
    own = state.reading
    if own.has_negatives or own.mode == RATE or not 0 < own.highest <= 100:
        return math.inf
    return 1.0 if own.highest <= 1 else 100.0


@inner
def present(state: Record, work: Record, verdict: Record) -> None:
    """Put a verdict in the terms of the readings, within the bounds that those have always kept."""
    expected = as_reading(state, work, verdict.expected)
    one, other = as_reading(state, work, verdict.lower), as_reading(state, work, verdict.upper)
    lower, upper, most = min(one, other), max(one, other), ceiling(state)
    if not state.reading.has_negatives and upper > 0:
        lower, expected = max(lower, 0.0), max(expected, 0.0)
    if lower < most:
        upper, expected = min(upper, most), min(expected, most)
    verdict.expected, verdict.lower, verdict.upper = expected, lower, upper
