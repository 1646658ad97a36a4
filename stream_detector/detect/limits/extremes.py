"""The highest and lowest values so far. A value beyond them needs less to be an anomaly."""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS
from stream_detector.detect import clock
from stream_detector.detect.state.records import DOWN, UP, Record

RECORD_AFTER_DAYS = 7.0
RECORD_MARGIN = 0.05  # of the range so far
RECORD_DECAY = 0.002  # per block
EXPANSION = 0.2
EXPANSION_DECAY = 0.1  # per block

# Each pair holds the highest value and, negated, the lowest.
STATE = Schema(
    Field("current", "f8", 2),  # of the present block
    Field("earlier", "f8", 2),
    Field("margin", "f8", start=math.inf),  # by how much a record must beat them
    Field("expansion", "f8"),  # how far they have lately moved out
)


@inner
def begin(state: Record, value: float) -> None:
    """Start from one value."""
    own = state.extremes
    own.earlier[UP] = own.current[UP] = value
    own.earlier[DOWN] = own.current[DOWN] = -value


@inner
def room(state: Record, side: int, value: float) -> float:
    """How far it is from a value to the furthest so far on one side."""
    return float(max(state.extremes.earlier[side] - (value if side == UP else -value), 0))


@inner
def to_record(state: Record, side: int, predicted: float) -> float:
    """How far from a prediction a value must be to set a clear record."""
    return float(room(state, side, predicted) + state.extremes.margin)


@inner
def note(state: Record, value: float) -> None:
    """Count a value towards the present block."""
    own = state.extremes
    own.current[UP], own.current[DOWN] = max(own.current[UP], value), max(own.current[DOWN], -value)


@inner
def end_block(state: Record, value: float) -> None:
    """Renew the margin. It is wider where records have lately been broken, as in a trend."""
    own = state.extremes
    own.expansion *= 1 - EXPANSION_DECAY
    for side in range(2):
        beyond = own.current[side] - own.earlier[side]
        own.earlier[side] += beyond if beyond > 0 else RECORD_DECAY * beyond
        own.expansion += max(beyond, 0.0)
        own.current[side] = value if side == UP else -value
    if clock.age_ms(state) > RECORD_AFTER_DAYS * DAY_MS:
        width = max(own.earlier[UP] + own.earlier[DOWN], 0.0)
        own.margin = RECORD_MARGIN * width + EXPANSION * own.expansion
