"""The Holt-Winters models: what each predicts, and how each learns.

    slow  = level + trend * elapsed + season[time]        (the season scales with the level, or not)
    fast  = slow + local
    level += trend * elapsed + level_rate * (value - slow)
    trend += trend_rate * level_rate * (value - slow) / step
    local += weight * (value - fast)

This is the error-correction form of Holt-Winters, as statsmodels' `ExponentialSmoothing` computes
it; a test holds the two together. The one addition is the local level. The level proper moves over
about a day, so a fault cannot drag it along. The local level is its quick part: it is kept for
several weights, and the one with the least squared error is used.

See Winters, "Forecasting sales by exponentially weighted moving averages" (1960), and for this form
Hyndman and Athanasopoulos, "Forecasting: Principles and Practice", chapter 8 of the third edition.
"""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS, HOUR_MS
from stream_detector.detect.clock import insert_sorted
from stream_detector.detect.forecast import seasons
from stream_detector.detect.forecast.seasons import ABSENT, PACE, TENTATIVE, UNSEEN, VISITS
from stream_detector.detect.state.records import (
    ADDITIVE,
    CHOSEN,
    DAILY,
    HORIZONS,
    LARGEST,
    LOCAL_LEVELS,
    MODELS,
    MONTHLY,
    MOST_COUNTED,
    MULTIPLICATIVE,
    NON_SEASONAL,
    OPENING,
    UP,
    WEEKLY,
    Record,
)

# Smoothing weights: where they start, and their bounds.
LEVEL_HOURS = 26.0
LEVEL_MOST = 0.15
TREND = 0.1
TREND_LEAST = 0.02
TREND_MOST = 0.25
DAILY_WEIGHT = 0.12
WEEKLY_WEIGHT = 0.3
LOCAL_DECAY = 0.02  # at each value that is passed over

# The memory of the models' errors, which is never shorter than LEAST_MEMORY values.
ERROR_DAYS = 7.0
LEAST_MEMORY = 100.0
YOUNG_MEMORY = 2.0  # the nth value weighs this much over n, until that is less than the usual

_SWITCH_GAIN = 0.03  # the share of the squared error that the other form must save

STATE = Schema(
    Field("values", "i8"),  # how many have been judged
    Field("count", "i8"),  # the same, but lowered when earlier errors should count for less
    Field("learned_ms", "i8"),
    Field("previous", "f8"),
    Field("level_rate", "f8"),
    Field("error_rate", "f8"),
    Field("opening", "f8", OPENING),
)

MODEL = Schema(
    Field("level", "f8"),
    Field("trend", "f8"),  # per millisecond
    Field("gain", "f8"),  # turns a cell into the series' units, or into a share of the level
    Field("reference", "f8"),  # the level at which the season was learned
    Field("regret", "f8"),  # the mean squared error, less that of the other form
    Field("local", "f8", LOCAL_LEVELS),  # the recent residual, smoothed with each weight
    Field("local_error", "f8", LOCAL_LEVELS),
    Field("drift", "f8", HORIZONS),  # running means of the residual
    Field("error", "f8", HORIZONS),  # mean squared errors
    Field("shift", "f8"),  # the mean residual of the present run
    Field("accepted", "f8"),  # what the last accepted shift added to the level
    Field("visit_taken", "f4"),  # these four sum up the present visit to a cell
    Field("visit_raw", "f4"),
    Field("visit_normal", "i4"),
    Field("visit_count", "i4"),
    Field("season_weight", "f4"),
    Field("trend_share", "f4"),  # the trend's weight, as a share of the level's
    Field("count", "i4"),
    Field("cell", "i2"),
    Field("stride", "i2"),  # between the cells in use
    Field("was_behind", "?"),  # whether the level lagged below the series at the last block's end
    Field("choice", "u1"),  # of the local levels
    Field("form", "u1"),
)


@inner
def horizon_rate(horizon: int) -> float:
    """The weight of the newest value in a horizon's running mean."""
    return 1.0 if horizon == 0 else 1 / 3 if horizon == 1 else 1 / 12 if horizon == 2 else 1 / 48


@inner
def set_rates(state: Record, profile: Record) -> None:
    """Turn memories that are given in time into weights for one step."""
    step_ms = state.clock.step_ms
    state.forecast.level_rate = min(step_ms / (LEVEL_HOURS * HOUR_MS), LEVEL_MOST)
    if profile.level_weight >= 0:
        state.forecast.level_rate = profile.level_weight
    state.forecast.error_rate = min(step_ms / (ERROR_DAYS * DAY_MS), 1 / LEAST_MEMORY)


@inner
def make_young(state: Record, count: int) -> None:
    """Have the errors weigh as if they rested on `count` values, so that new ones soon prevail."""
    state.forecast.count = min(state.forecast.count, count)
    for kind in range(MODELS):
        state.models[kind].count = min(state.models[kind].count, count)


@inner
def begin(state: Record, profile: Record, work: Record) -> tuple[float, float]:
    """Start the models from the opening values. Returns their median and their spread.

    Both are medians, which an outlier cannot move.
    """
    set_rates(state, profile)
    seasons.fit_to_step(state)
    for n in range(OPENING):
        insert_sorted(work, n, state.forecast.opening[n])
    median = (work.sorted[OPENING // 2 - 1] + work.sorted[OPENING // 2]) / 2
    for n in range(OPENING):
        insert_sorted(work, n, abs(state.forecast.opening[n] - median))
    spread = 1.5 * work.sorted[OPENING // 2]
    for kind in range(MODELS):
        model = state.models[kind]
        model.level = model.reference = 0.0 if kind == MONTHLY else median
        model.gain = spread or abs(median) or 1.0
        model.choice, model.trend_share = LOCAL_LEVELS // 2, TREND
        model.season_weight = DAILY_WEIGHT if kind == DAILY else WEEKLY_WEIGHT
    return median, spread


@inner
def predict(state: Record, work: Record) -> None:
    """Fill in each model's opinion of `work.value`."""
    wall_ms = work.time_ms + state.calendar.zone_offset_ms
    # A trend is believed only about as far ahead as the level remembers.
    elapsed_ms = min(
        max(work.time_ms - state.forecast.learned_ms, 0),
        state.clock.step_ms / state.forecast.level_rate,
    )
    work.hour = wall_ms // HOUR_MS % 24
    below, least_error = 0.0, math.inf
    for kind in range(MODELS):
        model, opinion = state.models[kind], work.opinions[kind]
        opinion.level = model.level + model.trend * elapsed_ms
        opinion.cell, opinion.trust, opinion.season = ABSENT, VISITS, 0.0
        if kind != NON_SEASONAL:
            opinion.cell, opinion.trust, opinion.season = seasons.look_up(state, kind, wall_ms)
        if opinion.trust == ABSENT:
            continue
        if kind == MONTHLY:  # it corrects the best of the others, by the day of the month
            opinion.level = below
        opinion.slow = min(max(opinion.level + opinion.season, -LARGEST), LARGEST)
        opinion.fast = opinion.slow + model.local[model.choice]
        if opinion.trust > TENTATIVE and model.error[1] <= least_error:
            below, least_error = opinion.slow, model.error[1]
        opinion.residual[0] = work.value - opinion.fast
        for horizon in range(1, HORIZONS):
            drift = model.drift[horizon]
            change = horizon_rate(horizon) * (work.value - opinion.slow - drift)
            opinion.residual[horizon] = drift + change


@inner
def learn(state: Record, profile: Record, work: Record, value: float, limit: float) -> None:
    """Teach every model a value, which none takes as more than `limit` from its prediction."""
    for kind in range(MODELS):
        model, opinion = state.models[kind], work.opinions[kind]
        if opinion.trust == ABSENT:
            continue
        residual = value - opinion.slow
        if opinion.trust != UNSEEN:
            residual = opinion.fast - opinion.slow + min(max(value - opinion.fast, -limit), limit)
            model.count = min(model.count + 1, MOST_COUNTED)
            _learn_recent(state, profile, model, residual)
            if kind != MONTHLY:
                _learn_level(state, profile, kind, opinion, residual)
        if kind != NON_SEASONAL:
            visit(state, profile, kind, opinion, value)
            if opinion.trust == TENTATIVE:  # the second visit must agree well to confirm the first
                residual = min(max(residual, -limit / 2), limit / 2)
            model.visit_taken += seasons.bounded(residual / seasons.unit(model))
            model.visit_normal += 1
    state.forecast.learned_ms = work.time_ms


@inner
def _learn_recent(state: Record, profile: Record, model: Record, residual: float) -> None:
    rate = max(state.forecast.error_rate, min(YOUNG_MEMORY / model.count, 1.0))
    choice = 0
    for n in range(LOCAL_LEVELS):
        miss = residual - model.local[n]
        model.local[n] += profile.local_weights[n] * miss
        model.local_error[n] += rate * (miss * miss - model.local_error[n])
        if model.local_error[n] < model.local_error[choice]:
            choice = n
    model.choice = choice
    model.error[0] = model.local_error[choice]
    for horizon in range(1, HORIZONS):
        model.drift[horizon] += horizon_rate(horizon) * (residual - model.drift[horizon])
        model.error[horizon] += rate * (model.drift[horizon] ** 2 - model.error[horizon])


@inner
def _learn_level(
    state: Record, profile: Record, kind: int, opinion: Record, residual: float
) -> None:
    model = state.models[kind]
    change = state.forecast.level_rate * residual
    if model.form == MULTIPLICATIVE:
        share = opinion.slow / model.level
        change *= share / max(share * share, 1.0)
    if state.clock.last_ms - state.clock.first_ms > DAY_MS:  # until then a wave looks like a trend
        model.trend += trend_weight(state, profile, model) * change / state.clock.step_ms
    if kind == NON_SEASONAL:
        model.level = (
            opinion.level
            + max(state.forecast.level_rate, 2 / (state.forecast.values + 2)) * residual
        )
        return
    _choose_form(state, profile, kind, opinion, residual)
    move_level(model, opinion.level + change)


@inner
def trend_weight(state: Record, profile: Record, model: Record) -> float:
    """The share of a change of the level that goes into the trend."""
    is_pinned = profile.trend_weight >= 0
    return float(
        profile.trend_weight if is_pinned else model.trend_share * state.forecast.level_rate
    )


@inner
def choose_trend_weights(state: Record) -> None:
    """Once a block: a level that lags to the same side as last time needs more of a trend."""
    for kind in range(MONTHLY):
        model = state.models[kind]
        is_behind = model.drift[1] > 0
        share = model.trend_share * (1 + PACE * (1 if is_behind == model.was_behind else -2))
        model.trend_share = min(max(share, TREND_LEAST), TREND_MOST)
        model.was_behind = is_behind


@inner
def move_level(model: Record, level: float) -> None:
    """Set the level. A season cannot be a share of a level that has all but gone."""
    if model.form == MULTIPLICATIVE and not level > 0.02 * model.reference > 0:
        model.form, model.regret = ADDITIVE, 0.0
        model.gain *= model.level
    model.level = level


@inner
def _choose_form(
    state: Record, profile: Record, kind: int, opinion: Record, residual: float
) -> None:
    """Take the other form once it would have made smaller errors.

    The forms differ only while the level is away from the one at which the season was learned.
    """
    model = state.models[kind]
    period_ms = DAY_MS if kind == DAILY else 7 * DAY_MS
    rate = min(seasons.weight_of(profile, model) * state.clock.step_ms / period_ms, 1.0)
    model.reference += rate * (model.level - model.reference)
    if not (model.level > 0.05 * model.reference > 0 and opinion.slow > -0.1 * model.level):
        return
    growth = model.level / model.reference
    other = opinion.season * (1 / growth if model.form == MULTIPLICATIVE else growth)
    other_residual = residual + opinion.season - other
    saved = residual * residual - other_residual * other_residual
    most = 4 * model.error[1]
    model.regret += state.forecast.error_rate * (min(max(saved, -most), most) - model.regret)
    if profile.form == CHOSEN:
        switches = model.regret > _SWITCH_GAIN * model.error[1]
    else:
        switches = model.form != profile.form
    if switches:
        to_additive = model.form == MULTIPLICATIVE
        model.gain *= model.reference if to_additive else 1 / model.reference
        model.form = ADDITIVE if to_additive else MULTIPLICATIVE
        model.regret = -model.regret


@inner
def visit(state: Record, profile: Record, kind: int, opinion: Record, value: float) -> None:
    """Count a value towards its cell, which changes only once the series has left it."""
    model = state.models[kind]
    if model.visit_count and opinion.cell != model.cell:
        seasons.end_visit(state, profile, kind)
    model.cell = opinion.cell
    model.visit_raw += seasons.bounded((value - opinion.slow) / seasons.unit(model))
    model.visit_count += 1


@inner
def pass_over(state: Record, profile: Record, work: Record, may_recur: bool) -> None:
    """Go past a value without learning it: the prediction takes its place.

    If it `may_recur` at this time of the day or week, its cell takes note. A value that only
    the running means found wrong still goes into them, or they would never get past their limit.
    """
    is_drift = work.horizon > 0 and abs(work.residual[0]) < work.limit[0][UP]
    for kind in range(MODELS):
        model, opinion = state.models[kind], work.opinions[kind]
        for n in range(LOCAL_LEVELS):
            model.local[n] *= 1 - LOCAL_DECAY
        if is_drift and opinion.trust > UNSEEN:
            for horizon in range(1, HORIZONS):
                model.drift[horizon] = opinion.residual[horizon]
        takes_note = (may_recur and DAILY <= kind <= WEEKLY) or (work.is_new_day and kind == WEEKLY)
        if takes_note and opinion.trust != ABSENT:
            visit(state, profile, kind, opinion, work.value)


@inner
def count(state: Record, work: Record) -> None:
    """Move on from a value, whether it was learned or passed over."""
    state.forecast.previous = work.value
    state.forecast.values += 1
    state.forecast.count += 1


@inner
def restart_drifts(state: Record) -> None:
    """Clear the running means, so that they do not ring on after a fault has ended."""
    for kind in range(MODELS):
        for horizon in range(HORIZONS):
            state.models[kind].drift[horizon] = 0.0
