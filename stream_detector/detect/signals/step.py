"""An abrupt step that holds for several values, measured from the level just before it.

    level += rate * the median of the last three distances from it, while within the limit
    step   = the least of the last three distances from it

The local level follows such a step within a value or two, and the running means allow for all the
wandering of a day. Lone spikes do not pass a minimum, so they do not raise this signal's limit.
"""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.detect import runs
from stream_detector.detect.forecast.seasons import UNSEEN
from stream_detector.detect.limits import largest, noise, peaks
from stream_detector.detect.signals.signal import Facts, Signal, report
from stream_detector.detect.state.records import DOWN, TINIEST, UP, WEEKLY, Record

RATE = 0.08  # of the recent level
USUAL_FACTOR = 3.6  # of the median of the blocks' largest steps
FREQUENT_FACTOR = 2.0  # of their frequent one
FREQUENT_QUANTILE = 0.85
SPIKY_SHARE = 0.005  # of the values that are lone spikes, from which a series is spiky
SPIKY_FACTOR = 2.6  # in place of USUAL_FACTOR for such a series
LEAST_SHARE = 0.2  # the least limit, as a share of the level
SPREAD_FACTOR = 2.0  # the most by which that raises the limit, since spikes inflate it
AWAY = 0.6  # the share of a step that must lead away from the prediction
SPREADS = 1.5  # and in mean distances from the level
HIGH_FACTOR = 3.0  # of their high one, which counts by half when it is as large as the level
LEAST_BLOCKS = 20.0

_SPAN = 3
_CHANCE = 1e-7  # that lone spikes come as often in a row as a step must hold
_SPIKE_RATE = 1e-3

STATE = Schema(
    Field("level", "f8"),
    Field("residual_level", "f8"),
    Field("distances", "f8", _SPAN - 1),
    Field("peak", "f4", 2),
    Field("limit", "f4", 2),
    Field("spike_share", "f4"),
    Field("held", "i4"),  # values in a row beyond the limit
    Field("blocks", "i4"),
    Field("long", largest.LARGEST, 2),
    Field("sizes", "u2", (2, peaks.SAMPLE)),
    Field("has_level", "?"),
)


@inner
def check(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Measure the value from the recent level, which stands still while a step holds."""
    own, residual = state.signals.step, work.value - work.opinions[work.best[1]].slow
    if work.ends_block:
        _end_block(own, work)
    if work.is_excused or work.time_ms - work.previous_ms > 5 * state.clock.step_ms:
        own.has_level = False
        return
    if not own.has_level:
        _start_from(own, work.value, residual)
    distance = work.value - own.level
    step = _least(distance, _least(own.distances[0], own.distances[1]))
    side = UP if distance > 0 else DOWN
    limit = float(max(own.limit[side], state.peaks.habit[DOWN] if side == DOWN else 0.0))
    limit = max(
        limit, LEAST_SHARE * abs(own.level), work.least, 3.5 * noise.event_size(state, work)
    )
    limit = max(limit, min(SPREADS * state.noise.spread, SPREAD_FACTOR * limit))
    limit = work.caution * limit + state.tolerance.margin
    # Once a step holds, one value that falls a little short does not end it.
    is_beyond = abs(distance) > (limit / 2 if own.held > 2 * _SPAN else limit) and own.blocks > 0
    is_held = is_beyond and (distance > 0) == (own.distances[0] > 0)
    own.spike_share += _SPIKE_RATE * ((own.held == 1 and not is_held) - own.spike_share)
    own.held = own.held + 1 if is_held else is_beyond
    low, high = min(own.distances[0], own.distances[1]), max(own.distances[0], own.distances[1])
    median = min(max(distance, low), high)
    own.distances[0], own.distances[1] = distance, own.distances[0]
    if own.held <= 2 * _SPAN:
        own.peak[side] = max(own.peak[side], min(abs(step), 1e30))
    if not is_beyond:
        own.level += RATE * median
        own.residual_level += RATE * (residual - own.residual_level)
    elif runs.is_accepted(state, profile, own.held):
        _start_from(own, work.value, residual)
    elif own.held >= _SPAN and own.spike_share**own.held < _CHANCE:
        # The seasons may have expected the step, or it may be a recovery.
        unexpected = _least(distance, residual - own.residual_level)
        is_away = abs(unexpected) > AWAY * abs(distance) and residual / distance > AWAY / 2
        weekly = work.opinions[WEEKLY]
        is_away &= weekly.trust <= UNSEEN or abs(work.value - weekly.slow) > abs(distance) / 4
        is_known = own.blocks >= LEAST_BLOCKS and not noise.is_noiseless(state)
        is_moving = work.value != state.forecast.previous  # or else it is idle, or frozen
        if is_away and is_known and is_moving and not work.is_special_time:
            report(work, abs(step) / limit, own.level, own.held, 0.0)


@inner
def _least(one: float, other: float) -> float:
    """The one that is nearer to 0, or 0 if their signs differ."""
    return max(min(one, other), 0.0) + min(max(one, other), 0.0)


@inner
def _start_from(own: Record, value: float, residual: float) -> None:
    own.level, own.residual_level, own.held, own.has_level = value, residual, 0, True
    own.distances[0] = own.distances[1] = 0.0


@inner
def _end_block(own: Record, work: Record) -> None:
    own.blocks = count = min(own.blocks + 1, peaks.SAMPLE)
    usual = 0.0
    for side in range(2):
        peaks.push(own.sizes[side], own.peak[side])
        peaks.sort(work, own.sizes[side], 0, count)
        usual = max(usual, peaks.quantile(work, count, 0.5))
        own.limit[side] = FREQUENT_FACTOR * peaks.quantile(work, count, FREQUENT_QUANTILE)
        largest.fade(own.long[side], peaks.LONG_FADE)
        largest.add(own.long[side], own.peak[side])
        high = max(peaks.high_peak(work, count), own.long[side].third)
        high *= high / (high + abs(own.level) + TINIEST)
        own.limit[side] = max(own.limit[side], HIGH_FACTOR * high)
        own.peak[side] = 0.0
    # Where lone spikes are common, a step must hold for longer, and so need not be as large.
    factor = SPIKY_FACTOR if own.spike_share > SPIKY_SHARE else USUAL_FACTOR
    for side in range(2):
        own.limit[side] = max(own.limit[side], factor * usual)
    if own.spike_share < 1e-9:
        own.spike_share = 0.0


def reason(facts: Facts) -> str:
    """Such as `The value has stepped up from about 80 ms to 240 ms, and stayed for 5 min.`"""
    before, value = facts.amounts(facts.expected, facts.value)
    way = "up" if math.copysign(1, facts.value - facts.expected) > 0 else "down"
    held = facts.duration(facts.measured)
    return f"The value has stepped {way} from about {before} to {value}, and stayed for {held}."


SIGNAL = Signal("step", STATE, check, reason)
