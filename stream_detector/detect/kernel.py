"""The compiled loop: judge a value, then learn from it, one row after another.

`_judge` and `_learn` list the steps. With NUMBA_DISABLE_JIT=1 all of it runs as plain Python, so a
debugger can step through it.
"""

import math

from stream_detector.core.compiled import compiled, inner
from stream_detector.core.times import HOUR_MS
from stream_detector.detect import clock, runs, scoring
from stream_detector.detect.forecast import holt_winters, seasons
from stream_detector.detect.limits import band, extremes, holds, hours, noise, peaks, tolerance
from stream_detector.detect.readings import counters, reading
from stream_detector.detect.signals import registry as signals
from stream_detector.detect.special import bursts, first_week, match, nearby
from stream_detector.detect.state.access import prefetch, record_at
from stream_detector.detect.state.records import (
    DAILY,
    DOWN,
    GROWTH,
    HORIZONS,
    LONG_AGO,
    MODELS,
    MONTHLY,
    NONE,
    OPENING,
    RATE,
    UP,
    WEEKLY,
    Array,
    Record,
)
from stream_detector.detect.state.schema import offset_of
from stream_detector.detect.verdicts import Status

# Why the loop handed back to Python.
PAUSED, CALENDAR_DUE, OLDER_HISTORY, NEW_MODE, MIXED_COUNTERS, NO_SUCH_SLOT = range(6)
_GO_ON = -1

_JUDGED, _WARMING_UP, _MISSING = int(Status.JUDGED), int(Status.WARMING_UP), int(Status.MISSING)
_DUPLICATE, _LATE, _FUTURE = int(Status.DUPLICATE), int(Status.LATE), int(Status.FUTURE)
_ROWS_AHEAD = 3
_CACHE_LINE = 64
_RECENT_AT, _BURST_AT, _SEASON_AT = map(offset_of, ("clock.recent_ms", "burst.is_open", "season"))


@compiled
def judge_rows(
    states: Array,
    profile_of: Array,
    profiles: Array,
    slots: Array,
    times_ms: Array,
    values: Array,
    is_counter: Array,
    is_guess: Array,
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
        profile = record_at(profiles, profile_of[slots[row]])
        ahead = slots[min(row + _ROWS_AHEAD, len(slots) - 1)]
        if ahead != slots[row]:
            _prefetch(record_at(states, ahead), state)
        work.time_ms, work.reading = times_ms[row], values[row]
        verdict.value, verdict.status = work.reading, _MISSING
        _leave_unjudged(verdict)
        mode = reading.mode_for(state, is_counter[row], is_guess[row])
        if math.isfinite(work.reading):
            place = clock.place(state, profile, work.time_ms)
            why = _needs_python(state, work, place, mode, occasions[row])
            if why != _GO_ON:
                return row, why, work.evidence_count
            if _admit(state, profile, work, verdict, place):
                work.widen, work.learns = widen[row], learn[row] and place == clock.IN_ORDER
                _take(state, profile, work, verdict, is_counter[row])
            if verdict.anomaly:
                _give_evidence(state, work, verdict, record_at(evidence, work.evidence_count), row)
        verdict.incident_ms, verdict.step_ms = state.incident.start_ms, state.clock.step_ms
        verdict.counter = mode == RATE
    return len(slots), PAUSED, work.evidence_count


@inner
def _judge(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """The steps from a value to its verdict."""
    hours.follow(state, work)
    _hold_against_band(state, profile, work, verdict)
    is_warm = state.forecast.count >= profile.warm_up_values
    if is_warm:
        runs.excuse_flat(state, work, verdict)
        match.consult(state, work, verdict)
        nearby.consult(state, work, verdict)
        first_week.consult(state, work, verdict)
    signals.consult(state, profile, work, verdict)
    if is_warm:
        verdict.status, work.predicted = _JUDGED, verdict.expected
        work.lower, work.upper = verdict.lower, verdict.upper
        reading.present(state, work, verdict)
        scoring.apply_settings(profile, verdict)
        scoring.temper(state, verdict)
    else:
        _leave_unjudged(verdict)
        work.is_off = False
    runs.follow_incident(state, profile, work, verdict)


@inner
def _hold_against_band(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """The periodic models' verdict. It is made again if the value undoes an accepted shift."""
    work.is_excused = work.is_special_time = work.is_new_day = False
    while True:
        holt_winters.predict(state, work)
        scoring.select(state, work)
        band.set_limits(state, profile, work)
        scoring.combine(state, profile, work)
        scoring.decide(state, profile, work, verdict)
        if not (work.is_off and work.learns and runs.is_back(state, work)):
            return
        runs.undo_shift(state)


@inner
def _learn(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """A normal value is learned. Any other gives way to the prediction, or to the band's edge."""
    is_unexplained = work.is_off and not work.is_excused
    if is_unexplained:
        runs.extend_run(state, work)
    # However long a run is, it makes one peak.
    if not work.is_off or (is_unexplained and state.run.start_ms >= state.peaks.block_start_ms):
        peaks.note(state, work)
    is_long_run = is_unexplained and work.time_ms - state.run.start_ms > 4 * HOUR_MS
    if not (state.run.is_flat or work.is_new_day or is_long_run):
        hours.note(state, work.residual[0])
    if verdict.anomaly and not work.finding.replaces_band:
        match.note_anomaly(state, work, work.predicted)
    bursts.follow(state, work)
    _teach_models(state, profile, work, is_unexplained)
    if is_unexplained and runs.has_lasted(state, profile):
        runs.accept_shift(state, profile, min(work.best[1], WEEKLY))
    elif work.is_excused or (state.run.was_off and not work.is_off):
        holt_winters.restart_drifts(state)
    if work.quantum:
        noise.learn_hops(state, work)
    extremes.note(state, work.value)
    holds.note(state, work)
    if profile.two_in_a_row:
        scoring.note_nearness(state, work)
    state.run.was_off = work.is_off
    holt_winters.count(state, work)
    if work.ends_block:
        _end_block(state, profile, work)


@inner
def _teach_models(state: Record, profile: Record, work: Record, is_unexplained: bool) -> None:
    value, limit = work.value, max(work.limit[0][UP], work.limit[0][DOWN])
    if not work.is_off and hours.is_habit(state, value - work.opinions[work.best[1]].slow):
        holt_winters.pass_over(state, profile, work, False)
        return
    if not work.is_off:
        if state.forecast.count < profile.warm_up_values and state.noise.scale[0] == 0:
            limit = math.inf  # there is nothing yet to measure an outlier by
        noise.learn(state, work, limit < math.inf)
    elif is_unexplained and profile.learns_edge:
        value = min(max(value, work.lower), work.upper)
    else:
        holt_winters.pass_over(state, profile, work, is_unexplained and runs.is_brief(state))
        return
    holt_winters.learn(state, profile, work, value, limit)


@inner
def _end_block(state: Record, profile: Record, work: Record) -> None:
    noise.drop_stale_scales(state, work)
    peaks.end_block(state)
    calm = peaks.forget_wild_past(state, work)
    if calm < 1:
        hours.forget(state)
        state.run.accepted_ms = LONG_AGO  # nor is the wild time's level one to go back to
        holt_winters.make_young(state, max(profile.warm_up_values, runs.RELEARN_FROM))
        for horizon in range(HORIZONS):
            state.noise.scale[horizon] *= math.sqrt(calm)
    peaks.renew_limits(state, work)
    extremes.end_block(state, work.value)
    holt_winters.choose_trend_weights(state)
    for kind in range(DAILY, MONTHLY):
        seasons.centre(state, kind)
    peaks.start_block(state, work.time_ms)


@inner
def _needs_python(state: Record, work: Record, place: int, mode: int, occasion: int) -> int:
    """What Python must see to before this row can be judged, or _GO_ON."""
    if place == clock.HISTORY:
        return OLDER_HISTORY
    if place == clock.REWIND:
        _rewind(state)
        return CALENDAR_DUE
    if state.forecast.values == 0:
        state.reading.mode = mode
    if place != clock.IN_ORDER:
        return _GO_ON
    if mode != state.reading.mode:
        return NEW_MODE
    if counters.is_newly_mixed(state):
        return MIXED_COUNTERS
    is_due = work.time_ms >= state.calendar.wake_ms or occasion != state.calendar.occasion
    return CALENDAR_DUE if is_due else _GO_ON


@inner
def _rewind(state: Record) -> None:
    """Take back what a clock that jumped ahead has left behind."""
    clock.rewind(state)
    back_ms = state.clock.last_ms
    state.forecast.learned_ms = min(state.forecast.learned_ms, back_ms)
    state.peaks.block_start_ms = min(state.peaks.block_start_ms, back_ms)
    state.peaks.block_end_ms = min(state.peaks.block_end_ms, back_ms)
    state.run.start_ms = state.incident.start_ms = NONE
    state.run.accepted_ms, state.special.tally.count = LONG_AGO, 0
    counters.forget_sources(state)
    state.hours.number = 0


@inner
def _admit(state: Record, profile: Record, work: Record, verdict: Record, place: int) -> bool:
    """Move the series' clock. Returns whether the reading can be used."""
    work.previous_ms = state.clock.last_ms
    if place == clock.IN_ORDER:
        if state.clock.times_seen:
            tolerance.relax(state, work.time_ms - state.clock.last_ms)
        clock.advance(state, work.time_ms)
        verdict.newest = True
        if clock.is_step_due(state):
            _follow_step(state, profile, work)
    elif place == clock.BEHIND:
        clock.remember(state, work.time_ms)
    else:
        is_late = place == clock.TOO_LATE
        verdict.status = _LATE if is_late else _FUTURE if place == clock.TOO_EARLY else _DUPLICATE
        return False
    return True


@inner
def _follow_step(state: Record, profile: Record, work: Record) -> None:
    step_ms, old_ms = clock.measure_step(state, work), state.clock.step_ms
    # Irregular times must not shake the cells about, so only a clear change counts.
    is_settled = state.forecast.count > 2 * OPENING
    if step_ms not in (0, old_ms) and not (is_settled and 0.55 < step_ms / old_ms < 1.8):
        if is_settled and step_ms < old_ms / 4:
            # Finer values are noisier, as when live ones follow rolled-up history.
            holt_winters.make_young(state, OPENING)
            hours.forget(state)
            signals.reset(state)
        state.clock.step_ms = step_ms
        seasons.fit_to_step(state)
    holt_winters.set_rates(state, profile)


@inner
def _take(state: Record, profile: Record, work: Record, verdict: Record, is_counter: bool) -> None:
    reading.take(state, work, is_counter)
    if state.reading.mode == RATE:
        verdict.value = work.value
    if math.isnan(work.value):
        if state.reading.mode == GROWTH:
            _pass_reset(state, profile, verdict)
        return
    verdict.status = _WARMING_UP
    if state.forecast.count >= OPENING:
        work.ends_block = work.time_ms >= state.peaks.block_end_ms
        _judge(state, profile, work, verdict)
        if work.learns:
            _learn(state, profile, work, verdict)
    elif work.learns:
        _open_with(state, profile, work)


@inner
def _pass_reset(state: Record, profile: Record, verdict: Record) -> None:
    """A gauge that fills has no growth at its reset, so its reading is taken as it is."""
    verdict.status = _WARMING_UP
    if state.forecast.count >= profile.warm_up_values:
        verdict.status, verdict.threshold = _JUDGED, noise.SIGMAS
        verdict.expected = verdict.lower = verdict.upper = verdict.value
        verdict.score = verdict.sigmas = 0.0


@inner
def _open_with(state: Record, profile: Record, work: Record) -> None:
    state.forecast.opening[state.forecast.count] = work.value
    state.forecast.learned_ms = work.time_ms
    holt_winters.count(state, work)
    if state.forecast.count == OPENING:
        median, spread = holt_winters.begin(state, profile, work)
        noise.begin(state, spread)
        extremes.begin(state, median)
        peaks.start_block(state, work.time_ms)


@inner
def _prefetch(ahead: Record, state: Record) -> None:
    """Fetch what a later row will need, guessing that its series is in step with this one."""
    for offset in range(0, _RECENT_AT + _CACHE_LINE, _CACHE_LINE):
        prefetch(ahead, offset)
    prefetch(ahead, _RECENT_AT + 8 * (state.clock.times_seen % clock.RECENT))
    prefetch(ahead, _BURST_AT)
    for kind in range(DAILY, MODELS):
        prefetch(ahead, _SEASON_AT + 4 * state.models[kind].cell)


@inner
def _leave_unjudged(verdict: Record) -> None:
    verdict.expected = verdict.lower = verdict.upper = math.nan
    verdict.score = verdict.threshold = verdict.sigmas = math.nan
    verdict.anomaly = False


@inner
def _give_evidence(
    state: Record, work: Record, verdict: Record, evidence: Record, row: int
) -> None:
    horizon, finding = work.horizon, evidence.finding
    unit, most = noise.standard_error(state, work, horizon), 100 * verdict.threshold
    evidence.row, evidence.horizon, evidence.chosen = row, horizon, work.chosen[horizon]
    evidence.mode, evidence.value, evidence.expected = (
        state.reading.mode,
        work.value,
        work.predicted,
    )
    finding.signal = work.finding.signal
    finding.measured, finding.usual = work.finding.measured, work.finding.usual
    for kind in range(MODELS):
        opinion = work.opinions[kind]
        prediction = opinion.slow if horizon else opinion.fast
        evidence.prediction[kind] = reading.as_reading(state, work, prediction)
        score = min(abs(opinion.residual[horizon]) / unit, most)
        evidence.score[kind] = score if opinion.trust > seasons.UNSEEN else math.nan
        evidence.counted[kind] = opinion.trust > seasons.UNSEEN and opinion.counts[horizon] != 0
    for n in range(state.calendar.windows_open):
        prediction, score = work.special_prediction[n], work.special_score[n]
        evidence.prediction[MODELS + n] = reading.as_reading(state, work, prediction)
        evidence.score[MODELS + n] = most if score > most else score
        evidence.counted[MODELS + n] = True
    evidence.has_raised_itself = tolerance.is_newly_raised(state)
    work.evidence_count += 1
