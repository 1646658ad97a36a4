"""The compiled loop: judge a value, then learn from it, one row after another."""

import math

import numpy as np

from stream_detector.core.compiled import compiled, inner
from stream_detector.detect import clock, runs, scoring, thresholds
from stream_detector.detect.forecast import holt_winters, seasons
from stream_detector.detect.special import match as excuses
from stream_detector.detect.state.access import prefetch, record_at
from stream_detector.detect.state.schema import (
    DAILY,
    DOWN,
    MODELS,
    MONTHLY,
    NONE,
    OPENING,
    RECENT,
    STATE,
    UP,
    WEEKLY,
    Array,
    Record,
    offset_of,
)
from stream_detector.detect.verdicts import Status

# Why the loop handed back to Python.
PAUSED, CALENDAR_DUE, OLDER_HISTORY, NO_SUCH_SLOT = range(4)

_JUDGED, _WARMING_UP, _MISSING = int(Status.JUDGED), int(Status.WARMING_UP), int(Status.MISSING)
_DUPLICATE, _LATE, _FUTURE = int(Status.DUPLICATE), int(Status.LATE), int(Status.FUTURE)
_LARGEST = 1e100  # its square is still a number
_TIRED = 1.25  # how far a series raises its threshold before it says so
_ROWS_AHEAD = 3
_CACHE_LINE = 64
_RECENT_AT, _SEASON_AT = (offset_of(STATE, name) for name in ("recent_ms", "season"))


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
    work = record_at(scratch, 0)
    work.evidence_count = 0
    for row in range(start, len(slots)):
        if work.evidence_count == len(evidence):
            return row, PAUSED, work.evidence_count
        if not 0 <= slots[row] < len(states) or profile_of[slots[row]] < 0:
            return row, NO_SUCH_SLOT, work.evidence_count
        state, verdict = record_at(states, slots[row]), record_at(verdicts, row)
        profile, time_ms = record_at(profiles, profile_of[slots[row]]), times_ms[row]
        ahead = slots[min(row + _ROWS_AHEAD, len(slots) - 1)]
        if ahead != slots[row]:
            _prefetch(record_at(states, ahead), state)
        verdict.value, verdict.status = values[row], _MISSING
        _leave_unjudged(verdict)
        if math.isfinite(verdict.value):
            place = clock.place(state, profile, time_ms)
            if place == clock.HISTORY:
                return row, OLDER_HISTORY, work.evidence_count
            is_due = time_ms >= state.wake_ms or occasions[row] != state.occasion
            if place == clock.REWIND:
                clock.rewind(state)
            if place == clock.REWIND or (place == clock.IN_ORDER and is_due):
                return row, CALENDAR_DUE, work.evidence_count
            work.time_ms = time_ms
            if _admit(state, profile, work, verdict, place, counters[row]):
                work.widen, work.learns = widen[row], learn[row] and place == clock.IN_ORDER
                _take(state, profile, work, verdict)
            if verdict.anomaly:
                _give_evidence(state, work, record_at(evidence, work.evidence_count), row)
        verdict.incident_ms, verdict.step_ms = state.incident_ms, state.step_ms
    return len(slots), PAUSED, work.evidence_count


@inner
def _prefetch(ahead: Record, state: Record) -> None:
    """Fetch what a later row will need, guessing that its series is in step with this one."""
    for offset in range(0, _RECENT_AT + _CACHE_LINE, _CACHE_LINE):
        prefetch(ahead, offset)
    prefetch(ahead, _RECENT_AT + 8 * (state.times_seen % RECENT))
    prefetch(ahead, _SEASON_AT + 4 * state.models[DAILY].cell)
    prefetch(ahead, _SEASON_AT + 4 * state.models[WEEKLY].cell)


@inner
def _leave_unjudged(verdict: Record) -> None:
    verdict.expected = verdict.lower = verdict.upper = math.nan
    verdict.score = verdict.threshold = verdict.sigmas = math.nan
    verdict.anomaly = False


@inner
def _admit(
    state: Record, profile: Record, work: Record, verdict: Record, place: int, is_counter: bool
) -> bool:
    """Move the series' clock and put the value to judge in `work`, if there is one."""
    time_ms = work.time_ms
    if place == clock.IN_ORDER:
        if state.times_seen and (state.fatigue or state.slack):
            thresholds.relax(state, time_ms - state.last_ms)
        clock.advance(state, time_ms)
        verdict.newest = True
        if clock.is_step_due(state):
            _follow_step(state, profile, work)
    elif place == clock.BEHIND:
        clock.remember(state, time_ms)
    else:
        is_late = place == clock.TOO_LATE
        verdict.status = _LATE if is_late else _FUTURE if place == clock.TOO_EARLY else _DUPLICATE
        return False
    state.has_fractions |= np.floor(verdict.value) != verdict.value
    work.quantum = 0.0 if state.has_fractions else 1.0
    if is_counter:
        work.quantum *= 1000 / max(state.step_ms, 1)
        rate = clock.counter_rate(state, time_ms, verdict.value)
        verdict.value = _LARGEST if rate > _LARGEST else rate
    work.value = min(max(verdict.value, -_LARGEST), _LARGEST)
    state.has_negatives |= work.value < 0
    return not math.isnan(verdict.value)


@inner
def _follow_step(state: Record, profile: Record, work: Record) -> None:
    step_ms, old_ms = clock.measure_step(state, work), state.step_ms
    # Irregular times must not shake the cells about, so only a clear change counts.
    is_settled = state.count > 2 * OPENING
    if step_ms not in (0, old_ms) and not (is_settled and 0.55 < step_ms / old_ms < 1.8):
        if is_settled and step_ms < old_ms / 4:
            # Finer values are noisier, as when live ones follow rolled-up history.
            holt_winters.make_young(state, OPENING)
        state.step_ms = step_ms
        seasons.fit_to_step(state)
    holt_winters.set_rates(state, profile)


@inner
def _take(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    verdict.status = _WARMING_UP
    if state.count < OPENING:
        if work.learns:
            _open_with(state, work)
        return
    _assess(state, profile, work, verdict)
    if state.count < profile.warm_up_values:
        _leave_unjudged(verdict)
        work.is_off = False
    else:
        verdict.status = _JUDGED
        if state.is_flat:
            runs.excuse_flat(state, work, verdict)
        if state.windows_open:
            excuses.consult(state, work, verdict)
        scoring.apply_settings(profile, verdict)
        if not state.has_negatives and verdict.upper > 0:
            verdict.lower, verdict.expected = max(verdict.lower, 0.0), max(verdict.expected, 0.0)
    if verdict.anomaly:
        runs.extend_incident(state, work.time_ms)
    elif state.run_ms != NONE or state.incident_ms != NONE:
        runs.close_if_quiet(state, profile, work)
    if work.learns:
        _learn(state, profile, work, verdict)


@inner
def _open_with(state: Record, work: Record) -> None:
    state.opening[state.count] = state.previous = work.value
    state.count += 1
    state.learned_ms = work.time_ms
    if state.count == OPENING:
        holt_winters.begin(state, work)
        thresholds.start_block(state, work.time_ms)


@inner
def _assess(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    work.is_excused = False
    while True:
        holt_winters.predict(state, work)
        scoring.select(state, work)
        thresholds.set_limits(state, profile, work)
        scoring.combine(state, profile, work)
        scoring.decide(state, profile, work, verdict)
        if not (work.is_off and work.learns and not state.is_flat and runs.is_back(state, work)):
            return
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
        evidence.score[kind] = score if opinion.trust > seasons.UNSEEN else math.nan
        evidence.counted[kind] = opinion.trust > seasons.UNSEEN and opinion.counts[horizon] != 0
    for n in range(state.windows_open):
        evidence.prediction[MODELS + n] = work.special_prediction[n]
        evidence.score[MODELS + n] = work.special_score[n]
        evidence.counted[MODELS + n] = True
    raised = thresholds.self_raised(state)
    evidence.has_tired = raised >= _TIRED and not state.is_tired
    state.is_tired = raised >= _TIRED or (state.is_tired and raised > 1)
    work.evidence_count += 1


@inner
def _learn(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """A normal value is learned. Any other gives way to the prediction, or to the band's edge."""
    value, limit = work.value, max(work.limit[0][UP], work.limit[0][DOWN])
    is_unexplained = work.is_off and not work.is_excused
    if is_unexplained:
        _note_unexplained(state, work, verdict)
        value = min(max(value, verdict.lower), verdict.upper)
    elif not work.is_off:
        if state.count < profile.warm_up_values and state.scale[0] == 0:
            limit = math.inf  # there is nothing yet to measure an outlier by
        thresholds.note_peaks(state, work)
        thresholds.learn_scales(state, work, limit < math.inf)
    if not work.is_off or (is_unexplained and profile.learns_edge):
        holt_winters.learn(state, profile, work, value, limit)
    else:
        holt_winters.pass_over(state, profile, work, is_unexplained and runs.is_brief(state))
    if is_unexplained and runs.has_lasted(state, profile):
        runs.accept_shift(state, profile, min(work.best[1], WEEKLY))
    elif work.is_excused or (state.was_off and not work.is_off):
        holt_winters.restart_drifts(state)
    if work.quantum:
        thresholds.learn_hops(state, work)
    state.was_off, state.previous = work.is_off, work.value
    state.count += 1
    state.block_extreme[UP] = max(state.block_extreme[UP], work.value)
    state.block_extreme[DOWN] = max(state.block_extreme[DOWN], -work.value)
    if profile.two_in_a_row:
        scoring.note_nearness(state, work)
    if work.time_ms >= state.block_end_ms:
        _end_block(state, work)


@inner
def _note_unexplained(state: Record, work: Record, verdict: Record) -> None:
    runs.extend_run(state, work)
    if state.run_ms >= state.block_start_ms:  # however long a run is, it makes one peak
        thresholds.note_peaks(state, work)
    if verdict.anomaly:
        if state.tally.count == 0:
            state.tally_ms = work.time_ms
        state.tally_last_ms = work.time_ms
        excuses.add_to_tally(state.tally, work.value, work.base)


@inner
def _end_block(state: Record, work: Record) -> None:
    thresholds.drop_stale_scales(state, work)
    thresholds.file_peaks(state)
    thresholds.file_extremes(state)
    holt_winters.choose_trend_weights(state)
    for kind in range(DAILY, MONTHLY):
        seasons.centre(state, kind)
    thresholds.start_block(state, work.time_ms)
