"""Runs of unexpected values: the incidents that they make, and the shifts that they turn into.

A run holds every value that the periodic models missed; an incident, only those reported.
"""

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.detect import scoring
from stream_detector.detect.forecast import holt_winters
from stream_detector.detect.forecast.seasons import UNSEEN
from stream_detector.detect.state.records import (
    DOWN,
    LOCAL_LEVELS,
    LONG_AGO,
    MODELS,
    MONTHLY,
    MULTIPLICATIVE,
    NON_SEASONAL,
    NONE,
    UP,
    WEEKLY,
    Record,
)

# An incident ends after the shorter of two times. A shift is accepted after the longer of two.
RESOLVE_MINUTES = 60
RESOLVE_STEPS = 12
ACCEPT_HOURS = 9
ACCEPT_STEPS = 6
# The shares of an accepted shift, and of its mean deviation, that widen the limits for a day.
SHIFT_MARGIN = 0.33
SCATTER_MARGIN = 2.0

_SHIFT_RATE = 0.1
_LEAST_LASTING = 4
_CHANGING = 0.5  # the share of its steps at which a series must move for a repeat to be stuck
RELEARN_FROM = 100  # the number of values that earlier errors then count as
_UNDO_MS = 7 * DAY_MS

RUN = Schema(
    Field("start_ms", "i8", start=NONE),
    Field("was_off", "?"),  # whether the periodic models missed the last value
    Field("is_flat", "?"),  # whether the series has stuck at one value, and that is accepted
    Field("model", "i2"),  # the model that came nearest at its start
    Field("last_ms", "i8"),
    Field("count", "i4"),
    Field("repeats", "i4"),
    Field("local", "f8"),  # that model's local level then
    Field("scatter", "f8"),
    Field("accepted_ms", "i8", start=LONG_AGO),
)
INCIDENT = Schema(Field("start_ms", "i8", start=NONE), Field("last_ms", "i8"))


@inner
def follow_incident(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Open or extend the incident at an anomaly. Otherwise end what has long been quiet."""
    if verdict.anomaly:
        _extend_incident(state, work.time_ms)
    elif state.run.start_ms != NONE or state.incident.start_ms != NONE:
        _close_if_quiet(state, profile, work)


@inner
def _close_if_quiet(state: Record, profile: Record, work: Record) -> None:
    time_ms, quiet_ms = work.time_ms, profile.resolve_after_ms
    if quiet_ms < 0:
        quiet_ms = min(int(RESOLVE_MINUTES * MINUTE_MS), int(RESOLVE_STEPS * state.clock.step_ms))
        quiet_ms = max(quiet_ms, state.clock.step_ms) - state.clock.step_ms // 4
    if (work.is_excused or not work.is_off) and time_ms - state.run.last_ms >= quiet_ms:
        state.run.start_ms = NONE
    if state.incident.start_ms != NONE and time_ms - state.incident.last_ms >= quiet_ms:
        state.incident.start_ms = NONE
        state.calendar.wake_ms = LONG_AGO  # so that Python looks for a pattern


@inner
def _extend_incident(state: Record, time_ms: int) -> None:
    if state.incident.start_ms == NONE:
        state.incident.start_ms = state.incident.last_ms = time_ms
        state.tolerance.incidents += 1
    state.incident.last_ms = max(state.incident.last_ms, time_ms)


@inner
def extend_run(state: Record, work: Record) -> None:
    """Count an unexpected value towards the run, and follow how far off each model is."""
    if state.run.start_ms == NONE:
        state.run.start_ms = work.time_ms
        state.run.count, state.run.model = 0, work.chosen[work.horizon]
        state.run.local = work.predicted - work.opinions[state.run.model].slow
    state.run.last_ms = work.time_ms
    state.run.count += 1
    state.run.repeats = state.run.repeats + 1 if work.value == state.forecast.previous else 0
    rate = max(_SHIFT_RATE, 1 / state.run.count)
    for kind in range(MONTHLY):
        model, opinion = state.models[kind], work.opinions[kind]
        miss = work.value - opinion.slow if opinion.trust > UNSEEN else 0.0
        miss = _as_shift(model, miss, opinion.slow)
        model.shift += rate * (miss - model.shift)
        if kind == min(work.best[1], WEEKLY):
            state.run.scatter += rate * (abs(miss - model.shift) - state.run.scatter)


@inner
def _as_shift(model: Record, miss: float, predicted: float) -> float:
    """The change of a model's level that would make up for a miss."""
    return float(miss / max(predicted / model.level, 0.3) if model.form == MULTIPLICATIVE else miss)


@inner
def is_brief(state: Record) -> bool:
    """Whether the run is too short yet to be a lasting shift. A young series is less patient."""
    patience_ms = min(ACCEPT_HOURS * HOUR_MS, (state.run.start_ms - state.clock.first_ms) / 2)
    length_ms = state.run.last_ms - state.run.start_ms
    is_short = length_ms < patience_ms or length_ms < ACCEPT_STEPS * state.clock.step_ms
    return bool(is_short or state.run.count < _LEAST_LASTING)


@inner
def has_lasted(state: Record, profile: Record) -> bool:
    """Whether the run has gone on for so long that it is the new normal."""
    if profile.accept_after_ms < 0:
        return not is_brief(state)
    return bool(state.run.last_ms - state.run.start_ms >= profile.accept_after_ms)


@inner
def is_accepted(state: Record, profile: Record, count: float) -> bool:
    """Whether what a signal has reported for `count` values has become the new normal."""
    length_ms = count * state.clock.step_ms
    if profile.accept_after_ms >= 0:
        return bool(length_ms > profile.accept_after_ms)
    age_ms = state.clock.last_ms - state.clock.first_ms - length_ms
    return bool(count > ACCEPT_STEPS and length_ms > min(ACCEPT_HOURS * HOUR_MS, age_ms / 2))


@inner
def accept_shift(state: Record, profile: Record, best: int) -> None:
    """Move every level to where the run has been, with a margin while the rest is relearned.

    A changing series that has stuck at one value, as in an outage, keeps its models for its return.
    """
    state.run.start_ms = NONE
    if state.run.repeats >= state.run.count // 2 > 0 and state.noise.change_share > _CHANGING:
        state.run.is_flat = True
        return
    _take_shift(state, best, state.run.scatter)
    holt_winters.make_young(state, max(profile.warm_up_values, RELEARN_FROM))


def accept_expected_shift(state: Record, deviation: float, base: float, is_stuck: bool) -> None:
    """Accept a shift that a special model has excused until now, and that goes on."""
    if is_stuck and state.noise.change_share > _CHANGING:
        state.run.is_flat = True
        return
    for kind in range(MONTHLY):
        state.models[kind].shift = _as_shift(state.models[kind], deviation, base)
    _take_shift(state, NON_SEASONAL, 0.0)


@inner
def _take_shift(state: Record, best: int, scatter: float) -> None:
    margin = SHIFT_MARGIN * abs(state.models[best].shift) + SCATTER_MARGIN * scatter
    state.tolerance.margin = max(state.tolerance.margin, margin)
    for kind in range(MONTHLY):
        state.models[kind].accepted = state.models[kind].shift
    _move_levels(state, 1.0)
    state.run.accepted_ms = state.clock.last_ms


@inner
def excuse_flat(state: Record, work: Record, verdict: Record) -> None:
    """Expect the value at which the series has stuck, until it moves."""
    if not state.run.is_flat:
        return
    if work.value == state.forecast.previous:
        scoring.excuse(work, verdict, work.value, work.limit[0][DOWN], work.limit[0][UP])
    elif work.learns:
        state.run.is_flat = False


@inner
def is_back(state: Record, work: Record) -> bool:
    """Whether an unexpected value is what the models expected before the last accepted shift."""
    is_recent = work.time_ms - state.run.accepted_ms <= max(_UNDO_MS, 30 * state.clock.step_ms)
    if state.run.is_flat or not is_recent:
        return False
    kind = work.best[1]
    model, opinion = state.models[kind], work.opinions[kind]
    share = opinion.slow / model.level if model.form == MULTIPLICATIVE else 1.0
    miss = abs(work.value - opinion.slow + model.accepted * share)
    return bool(miss < abs(work.value - opinion.slow) / 3)


@inner
def undo_shift(state: Record) -> None:
    """Return to the levels from before the last accepted shift: it was a long fault after all."""
    _move_levels(state, -1.0)
    state.run.accepted_ms = LONG_AGO
    state.tolerance.margin /= 2


@inner
def _move_levels(state: Record, sign: float) -> None:
    for kind in range(MODELS):
        model = state.models[kind]
        holt_winters.move_level(model, model.level + sign * model.accepted)
        model.shift = 0.0
        for n in range(LOCAL_LEVELS):
            model.local[n] = 0.0
    holt_winters.restart_drifts(state)
