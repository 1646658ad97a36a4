"""Runs of unexpected values: the incidents that they make, and the shifts that they turn into.

A run holds every value that the periodic models missed; an incident, only those reported.
"""

from stream_detector.compiled import inner
from stream_detector.detect import models, tuning
from stream_detector.detect.clock import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.detect.layout import (
    LEVEL_WEIGHTS,
    LONG_AGO,
    MODELS,
    MONTHLY,
    MULTIPLICATIVE,
    NEVER,
    Record,
)
from stream_detector.detect.seasons import UNSEEN

NONE = -(2**63)
_SHIFT_RATE = 0.1
_UNDO_MS = 7 * DAY_MS
_QUIET_STEPS = 12


@inner
def close_if_quiet(state: Record, profile: Record, time_ms: int) -> None:
    """At a normal value, end the run and the incident if their last value is long enough ago."""
    quiet_ms = profile.resolve_after_ms
    if quiet_ms < 0:
        quiet_ms = min(int(tuning.RESOLVE_MINUTES * MINUTE_MS), 30 * state.step_ms)
        quiet_ms = max(quiet_ms, int((tuning.RESOLVE_STEPS - 0.25) * state.step_ms))
    if state.run_ms != NONE and time_ms - state.run_last_ms >= quiet_ms:
        state.run_ms = NONE
    if state.incident_ms != NONE and time_ms - state.incident_last_ms >= quiet_ms:
        state.incident_ms = NONE
        state.wake_ms = LONG_AGO  # so that Python looks for a pattern


@inner
def extend_incident(state: Record, time_ms: int) -> None:
    """Count an anomaly towards the open incident, or open one."""
    if state.incident_ms == NONE:
        state.incident_ms = state.incident_last_ms = time_ms
        state.fatigue += 1
    state.incident_last_ms = max(state.incident_last_ms, time_ms)


@inner
def extend_run(state: Record, work: Record) -> None:
    """Count an unexpected value towards the run, and follow how far off each model is."""
    if state.run_ms == NONE:
        state.run_ms = state.shift_ms = work.time_ms
        state.run_count, state.run_model = 0, work.chosen[work.horizon]
        state.run_carry = work.base - work.opinions[state.run_model].slow
    state.run_last_ms = work.time_ms
    state.run_count += 1
    for kind in range(MONTHLY):
        model, opinion = state.models[kind], work.opinions[kind]
        miss = work.value - opinion.slow if opinion.trust > UNSEEN else 0.0
        if model.form == MULTIPLICATIVE:
            miss /= max(opinion.slow / model.level, 0.3)
        model.shift += max(_SHIFT_RATE, 1 / state.run_count) * (miss - model.shift)


@inner
def usual_patience_ms(state: Record) -> float:
    """How long a shift lasts before it is accepted, unless the settings say."""
    age_ms = state.shift_ms - state.first_ms
    return float(
        max(min(tuning.ACCEPT_HOURS * HOUR_MS, age_ms / 2), tuning.ACCEPT_STEPS * state.step_ms)
    )


@inner
def has_lasted(state: Record, profile: Record, time_ms: int) -> bool:
    """Whether the run has gone on for so long that it is the new normal."""
    if profile.accept_after_ms == NEVER:
        return False
    patience_ms = (
        usual_patience_ms(state) if profile.accept_after_ms < 0 else profile.accept_after_ms
    )
    return bool(time_ms - state.shift_ms >= patience_ms and state.run_count > 1)


@inner
def accept_shift(state: Record, best: int) -> None:
    """Move every level to where the run has been, with some slack while the shape is relearned."""
    state.slack = max(state.slack, tuning.SLACK * abs(state.models[best].shift))
    for kind in range(MONTHLY):
        state.models[kind].accepted = state.models[kind].shift
    _move_levels(state, 1.0)
    state.accepted_ms = state.last_ms
    state.run_ms = NONE


@inner
def is_back(state: Record, work: Record) -> bool:
    """Whether an unexpected value is what the models expected before the last accepted shift."""
    if work.time_ms - state.accepted_ms > max(_UNDO_MS, 30 * state.step_ms):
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
    state.accepted_ms = LONG_AGO
    state.slack /= 2


@inner
def _move_levels(state: Record, sign: float) -> None:
    for kind in range(MODELS):
        model = state.models[kind]
        models.move_level(model, model.level + sign * model.accepted)
        model.shift = 0.0
        for n in range(LEVEL_WEIGHTS):
            model.carry[n] = 0.0
    models.restart_drifts(state)
