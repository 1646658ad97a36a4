"""A rising floor or a falling ceiling: a series no longer swings out as far as it always did.

A heap that leaks stops coming down, and a series whose job has stopped no longer goes up. On each
side, the time since the series last made a fair part of its usual swing is held against the
longest such wait before. So no period has to be known.
"""

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS, HOUR_MS
from stream_detector.detect import runs
from stream_detector.detect.forecast.seasons import bounded
from stream_detector.detect.limits import largest
from stream_detector.detect.signals.signal import Facts, Signal, report
from stream_detector.detect.state.records import GROWTH, MOST_COUNTED, NONE, UP, Record

FACTOR = 4.5  # of the longest usual wait
REACH = 0.45  # the share of the usual swing that ends a wait
LEAST_SWING = 0.25  # as a share of the level
EVENNESS = 2.0  # the most that the second longest wait may be, in third longest ones
LEAST_WAIT = 12.0  # values

_SWING_RATE = 0.15  # per block
_FADE = 0.005  # per block
_LEAST_SWINGS = 20
_PROOF_MS = 2 * DAY_MS
_LONGEST_WAIT_MS = 5 * HOUR_MS  # slower rhythms are left to the seasons and the special models

_SIDE = Schema(
    Field("swing", "f4"),  # the usual largest distance from the centre in a block
    Field("peak", "f4"),
    Field("waited", "i4"),
    Field("block_wait", "i4"),  # the longest that has ended in the present block
    Field("swings", "i4"),
    Field("longest", largest.LARGEST),
)
STATE = Schema(Field("centre", "f8"), Field("watched", "i4"), Field("sides", _SIDE, 2))


@inner
def check(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Time the waits on both sides. A gauge that fills is followed by its level."""
    own, value, centre = state.signals.envelope, work.value, work.opinions[work.best[1]].slow
    own.watched = min(own.watched + 1, MOST_COUNTED)
    is_filling = state.reading.mode == GROWTH
    if is_filling:
        own.centre += max(state.forecast.level_rate, 1 / own.watched) * (work.reading - own.centre)
        value, centre = work.reading, own.centre
    for index in range(2):
        side, sign = own.sides[index], 1 if index == UP else -1
        distance = sign * (value - centre)
        side.peak = max(side.peak, bounded(distance))
        if distance >= REACH * side.swing or state.run.start_ms != NONE:
            side.swings = min(side.swings + (side.waited > 0), _LEAST_SWINGS)
            side.block_wait, side.waited = max(side.block_wait, side.waited), 0
        else:
            side.waited = min(side.waited + 1, MOST_COUNTED)
        usual = max(side.longest.second, side.longest.first / FACTOR)
        limit = work.caution * max(FACTOR * usual, LEAST_WAIT)
        if side.waited > limit and not work.is_special_time:
            has_rhythm = _has_rhythm(state, side, own.sides[1 - index], is_filling)
            matters = side.swing > max(LEAST_SWING * abs(centre), 4 * work.quantum)
            # Skewed noise sits at its least value for most of the time, and makes no swings to it.
            matters &= (
                index == UP
                or state.reading.has_negatives
                or side.swing < 0.9 * centre
                or is_filling
            )
            if has_rhythm and matters and not runs.is_accepted(state, profile, side.waited - limit):
                edge = centre + sign * REACH * side.swing
                if is_filling:
                    edge = (edge - work.origin) / work.seconds
                report(work, min(side.waited / limit, 4.0), edge, side.waited, usual + 1)
        if work.ends_block:
            _end_block(side)


@inner
def _has_rhythm(state: Record, side: Record, other: Record, is_filling: bool) -> bool:
    """Whether a side's swings have been many, large and even, and only they have stopped."""
    step_ms = state.clock.step_ms
    is_known = side.swings == _LEAST_SWINGS and state.signals.envelope.watched * step_ms > _PROOF_MS
    is_quick = is_filling or side.longest.second * step_ms < _LONGEST_WAIT_MS
    is_even = side.longest.second <= EVENNESS * side.longest.third
    is_one_sided = other.waited <= max(other.longest.second, LEAST_WAIT / 2)
    return bool(is_known and is_quick and is_even and is_one_sided and 3 * side.swing > other.swing)


@inner
def _end_block(side: Record) -> None:
    largest.fade(side.longest, _FADE)
    largest.add(side.longest, float(side.block_wait))
    change = min(side.peak, 2 * side.swing) - side.swing
    side.swing = side.swing + _SWING_RATE * change if side.swing > 1e-30 else side.peak
    side.peak, side.block_wait = 0.0, 0


def reason(facts: Facts) -> str:
    """Such as `The floor has risen: the value has not come down to 480 MB for 2 h, ...`"""
    (edge,) = facts.amounts(facts.expected)
    what = "floor has risen" if facts.value > facts.expected else "ceiling has fallen"
    verb = "come down to" if facts.value > facts.expected else "reached"
    return (
        f"The {what}: the value has not {verb} {edge} for {facts.duration(facts.measured)}, "
        f"and used to at least every {facts.duration(facts.usual)}."
    )


SIGNAL = Signal("envelope", STATE, check, reason, quotes_readings=True)
