"""Runs of unexpected values: the incidents that they make, and the shifts that they turn into.

A run holds every value that the periodic models missed; an incident, only those reported.
"""

from stream_detector.core.compiled import inner
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.detect import tuning
from stream_detector.detect.forecast import holt_winters
from stream_detector.detect.forecast.seasons import UNSEEN
from stream_detector.detect.state.schema import (
    CARRIES,
    DOWN,
    LONG_AGO,
    MODELS,
    MONTHLY,
    MULTIPLICATIVE,
    NONE,
    UP,
    WEEKLY,
    Record,
)

_SHIFT_RATE = 0.1
_LEAST_LASTING = 4
_RELEARN_FROM = 100  # the number of values that earlier errors then count as
_UNDO_MS = 7 * DAY_MS


@inner
def close_if_quiet(state: Record, profile: Record, work: Record) -> None:
    """At a value that is no anomaly, end the run and the incident if they have long been quiet."""
    time_ms, quiet_ms = work.time_ms, profile.resolve_after_ms
    if quiet_ms < 0:
        quiet_ms = min(
            int(tuning.RESOLVE_MINUTES * MINUTE_MS), int(tuning.RESOLVE_STEPS * state.step_ms)
        )
        quiet_ms = max(quiet_ms, state.step_ms) - state.step_ms // 4
    if (work.is_excused or not work.is_off) and time_ms - state.run_last_ms >= quiet_ms:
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
        state.run_ms = work.time_ms
        state.run_count, state.run_model = 0, work.chosen[work.horizon]
        state.run_carry = work.base - work.opinions[state.run_model].slow
    state.run_last_ms = work.time_ms
    state.run_count += 1
    state.run_repeats = state.run_repeats + 1 if work.value == state.previous else 0
    rate = max(_SHIFT_RATE, 1 / state.run_count)
    for kind in range(MONTHLY):
        model, opinion = state.models[kind], work.opinions[kind]
        miss = work.value - opinion.slow if opinion.trust > UNSEEN else 0.0
        if model.form == MULTIPLICATIVE:
            miss /= max(opinion.slow / model.level, 0.3)
        model.shift += rate * (miss - model.shift)
        if kind == min(work.best[1], WEEKLY):
            state.run_scatter += rate * (abs(miss - model.shift) - state.run_scatter)


@inner
def is_brief(state: Record) -> bool:
    """Whether the run is too short yet to be a lasting shift. A young series is less patient."""
    patience_ms = min(tuning.ACCEPT_HOURS * HOUR_MS, (state.run_ms - state.first_ms) / 2)
    length_ms = state.run_last_ms - state.run_ms
    is_short = length_ms < patience_ms or length_ms < tuning.ACCEPT_STEPS * state.step_ms
    return bool(is_short or state.run_count < _LEAST_LASTING)


@inner
def has_lasted(state: Record, profile: Record) -> bool:
    """Whether the run has gone on for so long that it is the new normal."""
    if profile.accept_after_ms < 0:
        return not is_brief(state)
    return bool(state.run_last_ms - state.run_ms >= profile.accept_after_ms)


@inner
def accept_shift(state: Record, profile: Record, best: int) -> None:
    """Move every level to where the run has been, with some slack while the rest is relearned.

    A lively series that has stuck at one value, as in an outage, keeps its models for its return.
    """
    state.run_ms = NONE
    if state.run_repeats >= state.run_count // 2 > 0 and state.liveliness > 0.5:
        state.is_flat = True
        return
    slack = tuning.SLACK * abs(state.models[best].shift) + tuning.SCATTER * state.run_scatter
    state.slack = max(state.slack, slack)
    for kind in range(MONTHLY):
        state.models[kind].accepted = state.models[kind].shift
    _move_levels(state, 1.0)
    holt_winters.make_young(state, max(profile.warm_up_values, _RELEARN_FROM))
    state.accepted_ms = state.last_ms


@inner
def excuse_flat(state: Record, work: Record, verdict: Record) -> None:
    """Expect the value at which the series has stuck, until it moves."""
    if work.value == state.previous:
        work.is_off = work.is_excused = True
        verdict.expected, verdict.score, verdict.sigmas, verdict.anomaly = work.value, 0, 0, False
        verdict.lower = work.value - work.limit[0][DOWN]
        verdict.upper = work.value + work.limit[0][UP]
    elif work.learns:
        state.is_flat = False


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
        holt_winters.move_level(model, model.level + sign * model.accepted)
        model.shift = 0.0
        for n in range(CARRIES):
            model.carry[n] = 0.0
    holt_winters.restart_drifts(state)
