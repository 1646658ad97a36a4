"""The compiled loop: judge a value, then learn from it, one row after another."""

import math

import numpy as np

from stream_detector.compiled import compiled, inner
from stream_detector.detect import (
    clock,
    excuses,
    models,
    runs,
    scoring,
    seasons,
    thresholds,
    tuning,
)
from stream_detector.detect.layout import DOWN, MODELS, OPENING, UP, Array, Record
from stream_detector.detect.verdicts import Status

# Why the loop handed back to Python.
PAUSED, CALENDAR_DUE, OLDER_HISTORY, NO_SUCH_SLOT = range(4)

_JUDGED, _WARMING_UP, _MISSING = int(Status.JUDGED), int(Status.WARMING_UP), int(Status.MISSING)
_DUPLICATE, _LATE, _FUTURE = int(Status.DUPLICATE), int(Status.LATE), int(Status.FUTURE)
_LARGEST = 1e100  # its square is still a number
_TIRED = 1.25


@compiled
def judge_rows(
    states: Array,
    profile_of: Array,
    profiles: Array,
    slots: Array,
    times_ms: Array,
    values: Array,
    counters: Array,
    widen: Array,
    learn: Array,
    occasions: Array,
    verdicts: Array,
    evidence: Array,
    scratch: Array,
    start: int,
) -> tuple[int, int, int]:
    """Judge rows from `start` on. Returns the first row left, why, and the rows of evidence."""
    work = scratch[0]
    work.evidence_count = 0
    for row in range(start, len(slots)):
        if work.evidence_count == len(evidence):
            return row, PAUSED, work.evidence_count
        if not 0 <= slots[row] < len(states) or profile_of[slots[row]] < 0:
            return row, NO_SUCH_SLOT, work.evidence_count
        state, verdict, time_ms = states[slots[row]], verdicts[row], times_ms[row]
        profile = profiles[profile_of[slots[row]]]
        _clear(verdict, values[row])
        if math.isfinite(values[row]):
            place = clock.place(state, profile, time_ms)
            if place == clock.HISTORY:
                return row, OLDER_HISTORY, work.evidence_count
            if place == clock.REWIND:
                clock.rewind(state)
                return row, CALENDAR_DUE, work.evidence_count
            is_due = time_ms >= state.wake_ms or occasions[row] != state.occasion
            if place == clock.IN_ORDER and is_due:
                return row, CALENDAR_DUE, work.evidence_count
            if _admit(state, work, verdict, place, time_ms, counters[row]):
                learns = learn[row] and place == clock.IN_ORDER
                _take(state, profile, work, verdict, evidence, row, widen[row], learns)
        verdict.incident_ms, verdict.step_ms = state.incident_ms, state.step_ms
    return len(slots), PAUSED, work.evidence_count


@inner
def _clear(verdict: Record, value: float) -> None:
    verdict.value, verdict.status, verdict.anomaly = value, _MISSING, False
    verdict.expected = verdict.lower = verdict.upper = math.nan
    verdict.score = verdict.threshold = verdict.sigmas = math.nan


@inner
def _admit(
    state: Record, work: Record, verdict: Record, place: int, time_ms: int, is_counter: bool
) -> bool:
    """Move the series' clock and put the value to judge in `work`, if there is one."""
    if place == clock.IN_ORDER:
        if state.times_seen and (state.fatigue or state.slack):
            thresholds.relax(state, time_ms - state.last_ms)
        clock.advance(state, time_ms)
        verdict.newest = True
        if clock.is_step_due(state):
            _follow_step(state, work)
    elif place == clock.BEHIND:
        clock.remember(state, time_ms)
    else:
        is_late = place == clock.TOO_LATE
        verdict.status = _LATE if is_late else _FUTURE if place == clock.TOO_EARLY else _DUPLICATE
        return False
    work.time_ms = time_ms
    state.has_fractions |= np.floor(verdict.value) != verdict.value
    work.quantum = 0.0 if state.has_fractions else 1.0
    if is_counter:
        work.quantum *= 1000 / max(state.step_ms, 1)
        rate = clock.counter_rate(state, time_ms, verdict.value)
        verdict.value = _LARGEST if rate > _LARGEST else rate
    work.value = min(max(verdict.value, -_LARGEST), _LARGEST)
    return not math.isnan(verdict.value)


@inner
def _follow_step(state: Record, work: Record) -> None:
    step_ms, old_ms = clock.measure_step(state, work), state.step_ms
    # Irregular times must not shake the cells about, so only a clear change counts.
    is_settled = state.count > 2 * OPENING
    if step_ms == 0 or step_ms == old_ms or (is_settled and 0.55 < step_ms / old_ms < 1.8):
        return
    state.step_ms = step_ms
    models.set_rates(state)
    seasons.fit_to_step(state)


@inner
def _take(
    state: Record,
    profile: Record,
    work: Record,
    verdict: Record,
    evidence: Array,
    row: int,
    widen: float,
    learns: bool,
) -> None:
    verdict.status = _WARMING_UP
    if state.count < OPENING:
        if learns:
            _open_with(state, profile, work)
        return
    _assess(state, profile, work, verdict, widen)
    if state.count < profile.warm_up_values:
        _clear(verdict, verdict.value)
        verdict.status, work.is_off = _WARMING_UP, False
    else:
        verdict.status = _JUDGED
        if state.windows_open:
            excuses.consult(state, work, verdict)
        scoring.apply_settings(profile, verdict)
    if verdict.anomaly:
        runs.extend_incident(state, work.time_ms)
        _give_evidence(state, work, evidence[work.evidence_count], row)
    elif state.run_ms != runs.NONE or state.incident_ms != runs.NONE:
        runs.close_if_quiet(state, profile, work.time_ms)
    if learns:
        _learn(state, profile, work, verdict)


@inner
def _open_with(state: Record, profile: Record, work: Record) -> None:
    state.opening[state.count] = state.previous = work.value
    state.count += 1
    state.learned_ms = work.time_ms
    if state.count == OPENING:
        models.begin(state, profile, work)
        thresholds.start_block(state, work.time_ms)


@inner
def _assess(state: Record, profile: Record, work: Record, verdict: Record, widen: float) -> None:
    work.is_excused = False
    for _ in range(2):
        models.predict(state, work)
        scoring.select(state, work)
        thresholds.set_limits(state, profile, work, widen)
        scoring.combine(state, profile, work)
        scoring.decide(state, profile, work, verdict)
        if not (work.is_off and runs.is_back(state, work)):
            break
        runs.undo_shift(state)


@inner
def _give_evidence(state: Record, work: Record, evidence: Record, row: int) -> None:
    horizon = work.horizon
    unit = thresholds.standard_error(state, work, horizon)
    evidence.row, evidence.horizon, evidence.chosen = row, horizon, work.chosen[horizon]
    for kind in range(MODELS):
        opinion = work.opinions[kind]
        evidence.prediction[kind] = opinion.slow if horizon else opinion.fast
        score = abs(opinion.residual[horizon]) / unit
        evidence.score[kind] = score if opinion.counts[horizon] else math.nan
    for n in range(state.windows_open):
        evidence.prediction[MODELS + n] = work.special_prediction[n]
        evidence.score[MODELS + n] = work.special_score[n]
    raised = thresholds.self_raised(state)
    evidence.has_tired = raised >= _TIRED and not state.is_tired
    state.is_tired = raised >= _TIRED or (state.is_tired and raised > 1)
    work.evidence_count += 1


@inner
def _learn(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    if work.is_off:
        _learn_unexpected(state, profile, work, verdict)
    else:
        thresholds.note_peaks(state, work)
        _learn_value(state, profile, work, work.value)
        if state.was_off:
            models.restart_drifts(state)
    state.was_off, state.previous = work.is_off, work.value
    state.count += 1
    if profile.two_in_a_row:
        scoring.note_nearness(state, work)
    if work.time_ms >= state.block_end_ms:
        thresholds.end_block(state, work)


@inner
def _learn_value(state: Record, profile: Record, work: Record, value: float) -> None:
    limit = max(work.limit[0, UP], work.limit[0, DOWN])
    limit = min(
        limit, max(tuning.CLIP_SIGMAS * state.scale[0], tuning.CLIP_SHARE * limit) + state.slack
    )
    if state.count < profile.warm_up_values and state.scale[0] == 0:
        limit = math.inf  # there is nothing yet to measure an outlier by
    if not work.is_off:
        thresholds.learn_scales(state, work, limit)
    models.learn(state, profile, work, value, limit)
    state.learned_ms = work.time_ms


@inner
def _learn_unexpected(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    if work.is_excused:
        models.pass_over(state, profile, work, False)
        return
    runs.extend_run(state, work)
    if state.run_ms >= state.block_start_ms:  # however long a run is, it makes one peak
        thresholds.note_peaks(state, work)
    if verdict.anomaly:
        if state.tally.count == 0:
            state.tally_ms = work.time_ms
        state.tally_last_ms = work.time_ms
        excuses.add_to_tally(state.tally, work.value, work.base)
    if profile.learns_edge:
        _learn_value(state, profile, work, min(max(work.value, verdict.lower), verdict.upper))
    else:
        may_recur = work.time_ms - state.run_ms <= runs.usual_patience_ms(state)
        models.pass_over(state, profile, work, may_recur)
    if runs.has_lasted(state, profile, work.time_ms):
        runs.accept_shift(state, min(work.best[1], MODELS - 2))
