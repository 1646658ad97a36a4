"""Which values a series takes, by their times, and what its step is."""

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS, EARLIEST_MS, LATEST_MS
from stream_detector.detect.state.records import LONG_AGO, Record

# What a value's time makes of it.
IN_ORDER, BEHIND, REPEATED, TOO_LATE, TOO_EARLY, HISTORY, REWIND = range(7)

_FAR_MS = 14 * DAY_MS
_FAR_STEPS = 30
_FAR_WITHOUT_STEP_MS = 400 * DAY_MS
_JUMP_STEPS = 5
_MISPLACED_BELIEVED = 3
_STEP_SAMPLE = 15

RECENT = 32  # the number of times that are remembered, so that a repeat is known

STATE = Schema(
    Field("times_seen", "i8"),
    Field("first_ms", "i8"),
    Field("last_ms", "i8"),
    Field("step_ms", "i8"),
    Field("forgotten_ms", "i8", start=LONG_AGO),  # the newest time that has left `recent_ms`
    Field("misplaced", "u1"),  # how many values in a row have come from far off
    Field("misplaced_ms", "i8", start=LONG_AGO),
    Field("smooth_step_ms", "f8"),
    Field("gap_start_ms", "i8", start=LONG_AGO),  # the last jump ahead
    Field("gap_end_ms", "i8", start=LONG_AGO),
    Field("recent_ms", "i8", RECENT),
)


@inner
def place(state: Record, profile: Record, time_ms: int) -> int:
    """Where a time lies among those that the series has seen."""
    if not EARLIEST_MS <= time_ms < LATEST_MS:
        return TOO_EARLY if time_ms > 0 else TOO_LATE
    if state.clock.times_seen == 0:
        return IN_ORDER
    if time_ms > state.clock.last_ms:
        far_ms = (
            max(_FAR_MS, _FAR_STEPS * state.clock.step_ms)
            if state.clock.step_ms
            else _FAR_WITHOUT_STEP_MS
        )
        # One clock may be wrong. When the next value agrees with it, the series really paused.
        if time_ms - state.clock.last_ms > far_ms and _count_misplaced(state, time_ms) < 2:
            return TOO_EARLY
        return IN_ORDER
    for n in range(min(state.clock.times_seen, RECENT)):
        if state.clock.recent_ms[n] == time_ms:
            return REPEATED
    if state.clock.last_ms - time_ms <= profile.lateness_ms and time_ms > state.clock.forgotten_ms:
        return BEHIND
    return _place_late(state, profile, time_ms)


@inner
def _place_late(state: Record, profile: Record, time_ms: int) -> int:
    """A value from long before is late, unless the values before it were the misplaced ones."""
    if _is_back_from_jump(state, time_ms):
        place, is_sure = REWIND, state.clock.last_ms == state.clock.gap_end_ms
    elif _is_history(state, profile, time_ms):
        place, is_sure = HISTORY, state.forecast.count < profile.warm_up_values
    else:
        return TOO_LATE
    return place if is_sure or _count_misplaced(state, time_ms) >= _MISPLACED_BELIEVED else TOO_LATE


@inner
def _is_back_from_jump(state: Record, time_ms: int) -> bool:
    """Whether this is about where the series would be by now, had its clock not jumped."""
    ahead_for_ms = state.clock.last_ms - state.clock.gap_end_ms
    is_brief = ahead_for_ms < (state.clock.gap_end_ms - state.clock.gap_start_ms) // 4
    return bool(
        is_brief and state.clock.gap_start_ms + ahead_for_ms // 2 < time_ms < state.clock.gap_end_ms
    )


@inner
def _is_history(state: Record, profile: Record, time_ms: int) -> bool:
    """Whether a young series would gain by starting again from this time."""
    is_young = age_ms(state) < DAY_MS or state.forecast.count < profile.warm_up_values
    return bool(
        is_young and state.clock.first_ms - time_ms > max(age_ms(state), profile.lateness_ms)
    )


@inner
def _count_misplaced(state: Record, time_ms: int) -> int:
    """How many misplaced values in a row, this one included, have run forwards."""
    if state.clock.misplaced == 0 or time_ms != state.clock.misplaced_ms:
        state.clock.misplaced = (
            min(state.clock.misplaced + 1, 100) if time_ms > state.clock.misplaced_ms else 1
        )
    state.clock.misplaced_ms = time_ms
    return int(state.clock.misplaced)


@inner
def remember(state: Record, time_ms: int) -> None:
    """Note a time, so that a repeat of it is known."""
    index = state.clock.times_seen % RECENT
    if state.clock.times_seen >= RECENT:
        state.clock.forgotten_ms = max(state.clock.forgotten_ms, state.clock.recent_ms[index])
    state.clock.recent_ms[index] = time_ms
    state.clock.times_seen += 1


@inner
def advance(state: Record, time_ms: int) -> None:
    """Move the series on to a later time."""
    if state.clock.times_seen == 0:
        state.clock.first_ms = time_ms
    elif time_ms - state.clock.last_ms > (_JUMP_STEPS * state.clock.step_ms or DAY_MS):
        state.clock.gap_start_ms, state.clock.gap_end_ms = state.clock.last_ms, time_ms
    state.clock.last_ms = time_ms
    state.clock.misplaced = 0
    remember(state, time_ms)


@inner
def rewind(state: Record) -> None:
    """Go back to before the last jump in time."""
    back_ms = state.clock.gap_start_ms
    state.clock.last_ms = state.clock.forgotten_ms = back_ms
    for n in range(RECENT):
        state.clock.recent_ms[n] = min(state.clock.recent_ms[n], back_ms)
    state.clock.gap_start_ms = state.clock.gap_end_ms = LONG_AGO


@inner
def age_ms(state: Record) -> int:
    """For how long the series has been watched."""
    return int(state.clock.last_ms - state.clock.first_ms)


@inner
def is_step_due(state: Record) -> bool:
    """Whether to measure the step now: at each of the first values, then now and then."""
    return bool(
        state.clock.times_seen <= _STEP_SAMPLE or state.clock.times_seen % _STEP_SAMPLE == 0
    )


@inner
def measure_step(state: Record, work: Record) -> int:
    """The median interval between the latest values, or 0 if there is none."""
    count = 0
    for back in range(1, min(state.clock.times_seen, _STEP_SAMPLE + 1)):
        newer = state.clock.times_seen - back
        interval_ms = (
            state.clock.recent_ms[newer % RECENT] - state.clock.recent_ms[(newer - 1) % RECENT]
        )
        if interval_ms > 0:
            insert_sorted(work, count, float(interval_ms))
            count += 1
    if count == 0:
        return 0
    median_ms = work.sorted[(count - 1) // 2]
    is_regular = work.sorted[count * 3 // 4] < 1.5 * work.sorted[count // 4]
    # The median of a few irregular intervals is noisy, so it counts only little by little.
    weight = 1.0 if is_regular else min(max(_STEP_SAMPLE / state.clock.times_seen, 0.05), 1.0)
    state.clock.smooth_step_ms += weight * (median_ms - state.clock.smooth_step_ms)
    return int(state.clock.smooth_step_ms + 0.5)


@inner
def insert_sorted(work: Record, count: int, number: float) -> None:
    """Add a number to the `count` ascending ones in `work.sorted`."""
    while count > 0 and work.sorted[count - 1] > number:
        work.sorted[count] = work.sorted[count - 1]
        count -= 1
    work.sorted[count] = number
