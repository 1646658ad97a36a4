"""A lasting change in how much a series moves from one value to the next.

    movement += rate * (min(|value - previous|, 3 * movement) - movement)

That is a clipped moving range, as on a control chart for single values. It is held against the
highest and the lowest that it has reached in earlier blocks. See Montgomery, "Introduction to
Statistical Quality Control", on the control chart for individual measurements.
"""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS
from stream_detector.detect.forecast.seasons import bounded
from stream_detector.detect.limits import largest, noise
from stream_detector.detect.signals.signal import Facts, Signal, report
from stream_detector.detect.state.records import DOWN, MOST_COUNTED, UP, Record

RATE = 1 / 32
UP_FACTOR = 2.5
DOWN_FACTOR = 6.0
LEAST_DAYS = 7.0  # a week has quiet days and busy ones
_FADE = 0.005  # per block
_CLIP = 3.0
_MOST_BEYOND = 1.3  # keeps the movement near its limit, so that it is soon back after a fault
_IN_A_ROW = 3
_SETTLED = 500  # values, after which the movement no longer falls from a high start

# The DOWN side of each pair holds reciprocals, so that larger means further out on both.
STATE = Schema(
    Field("movement", "f8"),
    Field("watched", "i4"),
    Field("agreeing", "i4"),  # moves in a row that were themselves beyond the limit
    Field("peak", "f4", 2),
    Field("peaks", largest.LARGEST, 2),
)


@inner
def check(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Follow the movement, but for values that the band has found wrong."""
    own = state.signals.spread
    if work.ends_block:
        for side in range(2):
            largest.fade(own.peaks[side], _FADE)
            largest.add(own.peaks[side], own.peak[side])
            own.peak[side] = 0.0
    if work.is_off or state.run.was_off or noise.is_noiseless(state):
        return
    move = max(abs(work.value - state.forecast.previous), work.quantum / 2, work.least)
    own.watched = min(own.watched + 1, MOST_COUNTED)
    rate = max(RATE, 1 / own.watched)
    own.movement += rate * (min(move, _CLIP * (own.movement or move)) - own.movement)
    if own.watched * RATE < 1:
        return
    side = UP if own.movement**2 * own.peaks[DOWN].second > own.peaks[UP].second else DOWN
    size = own.movement if side == UP else 1 / own.movement
    usual = own.peaks[side].second
    limit = work.caution * usual * (UP_FACTOR if side == UP else DOWN_FACTOR)
    own.peak[UP] = max(own.peak[UP], bounded(own.movement))
    # A fall takes many values. It counts once it ends, or else the limit would sink ahead of it.
    if 2 * move >= own.movement or size > limit or own.watched < _SETTLED:
        own.peak[DOWN] = max(own.peak[DOWN], bounded(1 / own.movement))
    agrees = (move if side == UP else 1 / move) > limit
    own.agreeing = min(own.agreeing + 1, _IN_A_ROW) if agrees else 0
    is_known = own.watched * state.clock.step_ms > LEAST_DAYS * DAY_MS and 1e-29 < usual < 1e29
    if size > limit and is_known:
        if own.agreeing == _IN_A_ROW and not work.is_special_time:
            report(work, size / limit, math.nan, own.movement, usual if side == UP else 1 / usual)
        size = min(size, _MOST_BEYOND * limit)
        own.movement = size if side == UP else 1 / size


def reason(facts: Facts) -> str:
    """Such as `The value has become more erratic: it moves by 9 a step, and used to ...`"""
    now, usual = facts.amounts(facts.measured, facts.usual)
    how, bound = ("more erratic", "most") if facts.measured > facts.usual else ("steadier", "least")
    return (
        f"The value has become {how}: it moves by {now} a step, and used to by at {bound} {usual}."
    )


SIGNAL = Signal("spread", STATE, check, reason)
