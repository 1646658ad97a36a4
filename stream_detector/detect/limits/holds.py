"""A least limit for a gauge that holds each value for long, such as a nightly job's duration.

    jump += rate * (min(|held - the one before|, clip) - jump)

Most of its errors are 0, so they say nothing of how far its next value may be. A flag, or a
constant with faults, goes back to a value that it has held. This kind of gauge takes new ones.
"""

import math

import numpy as np

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.detect.forecast.seasons import bounded
from stream_detector.detect.state.records import Record

FACTOR = 5.0  # of the usual jump
MOST_SHARE = 0.75  # of the held value, so that a drop to nothing is always seen

_REPEATS = 3  # after which a value counts as held
_LEAST_RATE = 0.15
_CLIP = 3.0
# The support grows by 1 for each new value, and falls with each return and with time.
_LEAST_SUPPORT, _MOST_SUPPORT, _COST = 2, 16, 2
_BLOCKS_A_FADE = 60

STATE = Schema(
    Field("held", "f4", start=math.nan),
    Field("before", "f4", start=math.nan),
    Field("jump", "f4"),
    Field("repeats", "u1"),
    Field("support", "u1"),
    Field("blocks", "u1"),  # since the last new value
)


@inner
def least_limit(state: Record) -> float:
    """The limit that the usual jump has earned, or 0."""
    own = state.holds
    if own.support < _LEAST_SUPPORT:
        return 0.0
    return float(min(FACTOR * own.jump, MOST_SHARE * max(abs(own.held), abs(own.before))))


@inner
def note(state: Record, work: Record) -> None:
    """Follow the values that the series holds, anomalous ones too."""
    own = state.holds
    if work.ends_block and own.support:
        own.blocks = (own.blocks + 1) % _BLOCKS_A_FADE
        own.support = own.support if own.blocks else own.support // 2
    if work.value != state.forecast.previous:
        own.repeats = 0
    elif own.repeats < _REPEATS:
        own.repeats += 1
        if own.repeats == _REPEATS:
            _hold(own, float(np.float32(bounded(work.value))))


@inner
def _hold(own: Record, value: float) -> None:
    if value in (own.held, own.before):
        own.support = max(int(own.support) - _COST, 0)
    elif not math.isnan(own.before):
        own.support, own.blocks = min(own.support + 1, _MOST_SUPPORT), 0
        jump = abs(float(own.held) - own.before)  # not the newest, which may be a fault's
        jump = min(jump, _CLIP * own.jump) if own.support > 2 * _LEAST_SUPPORT else jump
        own.jump += max(1 / own.support, _LEAST_RATE) * (jump - own.jump)
    if value != own.held:
        own.held, own.before = value, own.held
