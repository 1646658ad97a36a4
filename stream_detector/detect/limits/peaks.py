"""Limits from the largest errors of blocks of about six hours: the method of block maxima.

Of the latest 32 peaks on one side, the limit is the largest of:

- a multiple of the median, which heavy-tailed noise stays under;
- a little more than the frequent peak, where the top ones are alike, so that what happens every
  day or two becomes normal;
- a multiple of the high peak, weighted by its size beside the series' own. Bursts thus become
  normal for a series that idles between them, while a smooth one's past incidents hide nothing.

See Coles, "An Introduction to Statistical Modeling of Extreme Values" (2001), chapter 3. No
distribution is fitted here, since 32 peaks are too few. Their order statistics stand in for it.
"""

import numpy as np

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS, HOUR_MS
from stream_detector.detect import clock
from stream_detector.detect.forecast.seasons import bounded
from stream_detector.detect.limits import largest
from stream_detector.detect.state.records import (
    DOWN,
    HORIZONS,
    NON_SEASONAL,
    TINIEST,
    UP,
    Array,
    Record,
)

BLOCK_HOURS = 6.0
BLOCK_STEPS = 9.0
# SLOW_ factors are for the running means, and their namesakes for the single value.
USUAL_FACTOR = 2.5
SLOW_USUAL_FACTOR = 2.1
FREQUENT_QUANTILE = 0.85
FREQUENT_FACTOR = 1.4
FREQUENT_DECAY = 0.7  # what is left of that from one horizon to the next
# The least size of a habit, upwards and downwards, as a share of the level.
HABIT_RISE = 1.5
HABIT_DIP = 0.35
ALIKE = 0.8  # the share of the second highest peak that the frequent one must reach
HIGH_FACTOR = 1.9
SLOW_HIGH_FACTOR = 4.7
BURST_POWER = 2.0  # how sharply that weight rises
LONG_SECOND = 0.8  # the share of the second largest peak of all that counts as a high one
BURST_SIZE = 3.0  # high peaks count by half when they are this many times the series' size
HOURLY_SHARE = 0.15  # what upward ones count for in hourly or coarser data, where no spike is brief
OTHER_SIDE = 0.4  # the least share of one side's limit that the other side gets
LONG_MOST = 6.0  # the most that those count for, in high peaks of the sample
LONG_FADE = 0.002  # per block, of the three largest peaks of all
# After this many days with peaks this many times smaller than before, the earlier ones go.
CALM_DAYS = 3.25
CALM_RATIO = 6.0

SAMPLE = 32
_LEAST_BLOCKS = 6

STATE = Schema(
    Field("current", "f4", (HORIZONS, 2)),
    Field("limit", "f4", (HORIZONS, 2)),
    Field("habit", "f4", 2),  # the limit from large peaks that come often and alike, or 0
    Field("habit_blocks", "u1", 2),  # for how much longer it holds if they stop
    Field("blocks", "i4"),  # how many are in the sample
    Field("block_start_ms", "i8"),
    Field("block_end_ms", "i8"),
)
# A sample holds the upper halves of 32-bit floats, the newest first.
HISTORY = Schema(Field("sizes", "u2", (HORIZONS, 2, SAMPLE)), Field("long", largest.LARGEST, 2))


def shortened(sizes: Array) -> Array:
    """32-bit floats in the form that a sample holds."""
    return (np.ascontiguousarray(sizes).view(np.uint32) + 0x8000) >> 16


@inner
def push(sample: Array, peak: float) -> None:
    """Add the newest peak to a sample, and drop the oldest."""
    for n in range(SAMPLE - 1, 0, -1):
        sample[n] = sample[n - 1]
    sample[0] = (int(np.float32(bounded(peak)).view(np.uint32)) + 0x8000) >> 16


@inner
def _size(sample: Array, index: int) -> float:
    return float(np.uint32(int(sample[index]) << 16).view(np.float32))


@inner
def sort(work: Record, sample: Array, start: int, end: int) -> None:
    """Put a part of a sample into `work.sorted`."""
    for n in range(start, end):
        clock.insert_sorted(work, n - start, _size(sample, n))


@inner
def quantile(work: Record, count: int, share: float) -> float:
    """Of the sorted peaks. The highest is left out, so that one incident hides no other."""
    position = min(share * (count - 1), max(count - 2.0, 0.0))
    index = int(position)
    above = work.sorted[min(index + 1, count - 1)]
    return float(work.sorted[index] + (position - index) * (above - work.sorted[index]))


@inner
def note(state: Record, work: Record) -> None:
    """Keep the largest errors of the present block."""
    for horizon in range(HORIZONS):
        residual = work.residual[horizon]
        side = UP if residual > 0 else DOWN
        if abs(residual) > state.peaks.current[horizon][side]:
            state.peaks.current[horizon][side] = bounded(abs(residual))


@inner
def start_block(state: Record, time_ms: int) -> None:
    """Begin a block. A young series has short ones, so that it soon has some peaks."""
    length_ms = min(BLOCK_HOURS * HOUR_MS, (time_ms - state.clock.first_ms) / 4)
    state.peaks.block_start_ms = time_ms
    state.peaks.block_end_ms = time_ms + int(max(length_ms, BLOCK_STEPS * state.clock.step_ms))


@inner
def end_block(state: Record) -> None:
    """Add the block's peaks to the samples."""
    own, history = state.peaks, state.peak_history
    own.blocks = min(own.blocks + 1, SAMPLE)
    for side in range(2):
        largest.fade(history.long[side], LONG_FADE)
        largest.add(history.long[side], own.current[0][side])
        for horizon in range(HORIZONS):
            push(history.sizes[horizon][side], own.current[horizon][side])
            own.current[horizon][side] = 0.0


@inner
def forget_wild_past(state: Record, work: Record) -> float:
    """Drop the peaks from before a lasting calm. Returns the calm's size beside theirs, or 1."""
    own, history = state.peaks, state.peak_history
    block_ms = max(BLOCK_HOURS * HOUR_MS, BLOCK_STEPS * state.clock.step_ms)
    recent = max(int(CALM_DAYS * DAY_MS / block_ms), _LEAST_BLOCKS)
    if own.blocks < recent + _LEAST_BLOCKS:
        return 1.0
    calm = wild = 0.0
    for side in range(2):
        sort(work, history.sizes[0][side], 0, recent)
        # One peak may be an incident. Where such peaks are a habit, it shows that they go on.
        peak = work.sorted[recent - 1] if own.habit[side] else quantile(work, recent, 1.0)
        calm = max(calm, peak)
        sort(work, history.sizes[0][side], recent, own.blocks)
        wild = max(wild, quantile(work, own.blocks - recent, 0.5))
    if not CALM_RATIO * calm < wild:
        return 1.0
    own.blocks = recent
    for side in range(2):
        largest.fade(history.long[side], 1.0)
        own.habit_blocks[side] = 0
    return calm / wild


@inner
def high_peak(work: Record, count: int) -> float:
    """Of the sorted peaks: the third highest of a full sample, and the second of a small one."""
    return quantile(work, count, 1 - 2 / (SAMPLE - 1))


@inner
def renew_limits(state: Record, work: Record) -> None:
    """Work out the limits that the samples give."""
    own, history, count = state.peaks, state.peak_history, state.peaks.blocks
    size = BURST_SIZE * (abs(state.models[NON_SEASONAL].level) + state.noise.spread) + TINIEST
    for horizon in range(HORIZONS):
        own.limit[horizon][UP] = own.limit[horizon][DOWN] = 0.0
    for side in range(2):
        share = HOURLY_SHARE if side == UP and state.clock.step_ms > 0.9 * HOUR_MS else 1.0
        weight = habit = 0.0
        for horizon in range(HORIZONS):
            sort(work, history.sizes[horizon][side], 0, count)
            usual, high = quantile(work, count, 0.5), high_peak(work, count)
            if horizon == 0:
                habit = share * _renew_habit(state, side, _frequent_peak(work, count), usual)
                long = max(history.long[side].third, LONG_SECOND * history.long[side].second)
                # Old peaks count only as far as the recent ones bear them out.
                high = max(high, min(long, LONG_MOST * high))
                weight = share / (1 + (size / (high + TINIEST)) ** BURST_POWER)
            usual *= SLOW_USUAL_FACTOR if horizon else USUAL_FACTOR
            high *= weight * (SLOW_HIGH_FACTOR if horizon else HIGH_FACTOR)
            limit = own.limit[horizon]
            limit[side] = max(limit[side], usual, high, habit)
            limit[1 - side] = max(limit[1 - side], OTHER_SIDE * max(usual, high))
            habit *= FREQUENT_DECAY


@inner
def may_be_habit(state: Record, side: int, size: float) -> bool:
    """Whether recurring errors can be normal. A modest one that recurs is more often a fault."""
    least = HABIT_DIP if side == DOWN else HABIT_RISE
    return bool(size > least * abs(state.models[NON_SEASONAL].level))


@inner
def _renew_habit(state: Record, side: int, frequent: float, usual: float) -> float:
    own, limit = state.peaks, FREQUENT_FACTOR * frequent
    if limit > USUAL_FACTOR * usual and may_be_habit(state, side, frequent):
        own.habit[side], own.habit_blocks[side] = limit, SAMPLE
    elif own.habit_blocks[side]:
        own.habit_blocks[side] -= 1
    else:
        own.habit[side] = 0.0
    return float(own.habit[side])


@inner
def _frequent_peak(work: Record, count: int) -> float:
    """Of the sorted peaks, if those above it are about the same size. Otherwise 0."""
    frequent = quantile(work, count, FREQUENT_QUANTILE)
    is_alike = frequent >= ALIKE * quantile(work, count, 1.0)
    return frequent if is_alike and count > 2 * SAMPLE // 3 else 0.0


def remove_job(state: Record, effect: float) -> None:
    """Take a job's peaks out of the samples, now that a special model explains them."""
    side, count = UP if effect > 0 else DOWN, int(state.peaks.blocks)
    sizes = state.peak_history.sizes[:, side, :count]
    low, high = abs(effect) / 2, abs(effect) * 1.5
    is_job = np.array([low < _size(sizes[0], n) < high for n in range(count)], bool)
    if not is_job.all():
        sizes[:, is_job] = np.median(sizes[:, ~is_job], axis=1, keepdims=True)
    state.peaks.habit_blocks[side] = 0
    long = state.peak_history.long[side]
    kept = [size for size in long.item() if not low < size < high]
    long.first, long.second, long.third = [*kept, 0.0, 0.0, 0.0][:3]
