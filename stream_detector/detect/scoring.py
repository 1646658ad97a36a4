"""From the models' opinions to one verdict, with the band that decides it.

    score = the least of |value - prediction| / standard error, over the models that count

The same is done for running means of the errors, as on an EWMA control chart: see Roberts, "Control
chart tests based on geometric moving averages" (1959). A horizon is the length of one such mean.
"""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import HOUR_MS
from stream_detector.detect.forecast.holt_winters import horizon_rate
from stream_detector.detect.forecast.seasons import TENTATIVE, UNSEEN
from stream_detector.detect.limits.noise import PROVING_SPANS, is_noiseless, standard_error
from stream_detector.detect.state.records import (
    DAILY,
    DOWN,
    HIGHEST,
    HORIZONS,
    LOWEST,
    MEAN,
    MODE,
    MODELS,
    MONTHLY,
    NON_SEASONAL,
    NONE,
    UP,
    WEEKLY,
    Record,
)

RIVAL_RATIO = 1.8  # a model counts while its mean squared error is within this of the best
MONTHLY_RATIO = 0.7  # the monthly model must bring that down to this share of the others'
SLOW_AFTER_HOURS = 30.0  # the age from which running means are judged
RECOVERY_SIGMAS = 3.0  # the size from which a local level has followed a habit rather than noise
GATE = 0.7  # how far off the value itself must be, as a share of the running mean

# Significance is the score over the threshold. It grows only by its logarithm beyond the first
# figure, and stops at the second. Without noise to measure by, a size says less.
_WITH_NOISE = (10.0, 100.0)
_WITHOUT_NOISE = (1.0, 10.0)
_MOST_SIGMAS = 1e4

STATE = Schema(Field("near_side", "i1"))  # 1 or -1 if the last value was outside the inner band

# The 95% band as a share of the 99% band.
_INNER_BAND = 1.960 / 2.576


@inner
def select(state: Record, work: Record) -> None:
    """Say which horizons have enough behind them to be judged, and which models count at each."""
    is_grown = work.time_ms - state.clock.first_ms > SLOW_AFTER_HOURS * HOUR_MS
    work.horizons, has_month = 1, False
    for horizon in range(HORIZONS):
        if is_grown and state.forecast.count * horizon_rate(horizon) > PROVING_SPANS:
            work.horizons = horizon + 1
        _select_models(state, work, horizon)
        has_month |= work.best[horizon] == MONTHLY
    # The monthly model repeats another but for its cells, so it must do better to count. At fine
    # steps only the running means show that, since the other models are wrong once a day at most.
    for horizon in range(HORIZONS):
        work.opinions[MONTHLY].counts[horizon] = has_month
    work.predicted = work.opinions[work.best[0]].fast
    _allow_recovery(state, work)


@inner
def _allow_recovery(state: Record, work: Record) -> None:
    """Where a local level has followed a fault or a habitual dip, its end must not be another."""
    best = work.opinions[work.best[1]]
    local = best.fast - best.slow
    side = UP if local > 0 else DOWN
    is_habit = state.peaks.habit[side] > 0 or state.hours.least[side] > 0
    if is_habit and abs(local) > RECOVERY_SIGMAS * state.noise.scale[0]:
        low, high = min(best.slow, best.fast), max(best.slow, best.fast)
        _predict_also(best, work.value, min(max(work.value, low), high))
    if state.run.start_ms != NONE:
        opinion = work.opinions[state.run.model]
        _predict_also(opinion, work.value, opinion.slow + state.run.local)
        _predict_also(best, work.value, best.slow)


@inner
def _predict_also(opinion: Record, value: float, prediction: float) -> None:
    if opinion.trust > UNSEEN and abs(value - prediction) < abs(opinion.residual[0]):
        opinion.fast, opinion.residual[0], opinion.counts[0] = prediction, value - prediction, True


@inner
def _select_models(state: Record, work: Record, horizon: int) -> None:
    """Find the most accurate model, and those near enough to it to count.

    If all counted, the worst would excuse everything. The weekly model always counts, as it
    expects nothing that has not happened at this very time. A tentative cell is never best.
    """
    best, least_error = NON_SEASONAL, state.models[NON_SEASONAL].error[horizon]
    least_unready = math.inf
    for kind in range(DAILY, MODELS):
        model, trust = state.models[kind], work.opinions[kind].trust
        to_beat = MONTHLY_RATIO * least_error if kind == MONTHLY else least_error
        if trust > TENTATIVE and model.error[horizon] < to_beat:
            best, least_error = kind, model.error[horizon]
        elif UNSEEN <= trust <= TENTATIVE and model.count and kind != MONTHLY:
            least_unready = min(least_unready, model.error[horizon])
    work.best[horizon], work.is_second_best[horizon] = best, least_unready < least_error
    for kind in range(MONTHLY):
        trust = work.opinions[kind].trust
        is_near = state.models[kind].error[horizon] <= RIVAL_RATIO * least_error
        counts = trust == TENTATIVE or (trust > TENTATIVE and (is_near or kind == WEEKLY))
        work.opinions[kind].counts[horizon] = counts


@inner
def combine(state: Record, profile: Record, work: Record) -> None:
    """Reduce the residuals of the models that count to one for each horizon."""
    for horizon in range(HORIZONS):
        chosen, least = work.best[horizon], math.inf
        for kind in range(MODELS):
            if work.opinions[kind].counts[horizon]:
                if profile.combine == LOWEST:
                    residual = work.opinions[kind].residual[horizon]
                    rank = abs(residual) / work.limit[horizon][UP if residual > 0 else DOWN]
                else:
                    rank = _rank(state, profile, work, kind, horizon)
                if rank < least:
                    chosen, least = kind, rank
        work.chosen[horizon] = chosen
        work.residual[horizon] = work.opinions[chosen].residual[horizon]
        if profile.combine == MEAN:
            size = _weighted_mean(state, work, horizon)
            work.residual[horizon] = math.copysign(size, work.residual[horizon])


@inner
def _rank(state: Record, profile: Record, work: Record, kind: int, horizon: int) -> float:
    """Least for the model whose score is final. Among equals, the lower score wins."""
    size = float(abs(work.opinions[kind].residual[horizon]))
    if profile.combine == HIGHEST:
        return -size
    if profile.combine == MEAN:
        return float(state.models[kind].error[horizon])
    unit = standard_error(state, work, horizon)
    voters = as_high = alike = 0
    for other in range(MODELS):
        if work.opinions[other].counts[horizon]:
            other_size = abs(work.opinions[other].residual[horizon])
            voters += 1
            as_high += other_size >= size
            alike += (other_size / unit + 0.5) // 1 == (size / unit + 0.5) // 1
    if profile.combine == MODE:
        return size / (size + unit) - alike
    # The vote: the highest score that the required share of the models reach.
    return -size if as_high >= profile.vote_share * voters else math.inf


@inner
def _weighted_mean(state: Record, work: Record, horizon: int) -> float:
    """The mean size of the residuals, each weighted by its model's recent accuracy."""
    total = weights = 0.0
    least_error = state.models[work.best[horizon]].error[horizon]
    for kind in range(MODELS):
        if work.opinions[kind].counts[horizon]:
            error = state.models[kind].error[horizon]
            weight = least_error / error if error > least_error else 1.0
            total += weight * abs(work.opinions[kind].residual[horizon])
            weights += weight
    return total / weights


@inner
def decide(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Find the horizon that is furthest out, and the band within which none would be out.

    A running mean counts only while the value itself is still off to the same side.
    """
    if profile.two_in_a_row and state.scoring.near_side:
        work.limit[0][UP if state.scoring.near_side > 0 else DOWN] *= _INNER_BAND
    value = work.value
    lower, upper, most, work.horizon = -math.inf, math.inf, -1.0, 0
    for horizon in range(work.horizons):
        residual, rate = work.residual[horizon], horizon_rate(horizon)
        up, down = work.limit[horizon][UP], work.limit[horizon][DOWN]
        high, low = value + (up - residual) / rate, value - (down + residual) / rate
        significance = residual / up if residual > 0 else -residual / down
        if horizon:
            slow = work.opinions[work.chosen[horizon]].slow
            drift = state.models[work.chosen[horizon]].drift[horizon]
            high = max(high, slow + GATE * max(up, drift))
            low = min(low, slow - GATE * max(down, -drift))
            if low <= value <= high:
                significance = 0.0
        lower, upper = max(lower, low), min(upper, high)
        if significance > max(most, 1.0 if horizon else -1.0):
            most, work.horizon = significance, horizon
    work.is_off = most > 1
    horizon = work.horizon
    residual = work.residual[horizon]
    expected = work.opinions[work.chosen[horizon]].slow if horizon else value - residual
    unit = standard_error(state, work, horizon)
    verdict.score = abs(residual) / unit
    verdict.threshold = work.limit[horizon][UP if residual > 0 else DOWN] / unit
    verdict.sigmas = abs(value - expected) / standard_error(state, work, 0)
    verdict.expected = work.predicted = expected
    verdict.lower, verdict.upper = min(lower, expected), max(upper, expected)
    verdict.anomaly = work.is_off


@inner
def note_nearness(state: Record, work: Record) -> None:
    """Remember on which side, if any, this value lay outside the inner band."""
    side = 1 if work.residual[0] > 0 else -1
    limit = work.limit[0][UP if side > 0 else DOWN]
    inner_limit = limit if side == state.scoring.near_side else _INNER_BAND * limit
    state.scoring.near_side = side if abs(work.residual[0]) > inner_limit else 0


@inner
def apply_settings(profile: Record, verdict: Record) -> None:
    """Let pass what the user has said does not matter."""
    value, expected = verdict.value, verdict.expected
    least = max(profile.min_deviation, profile.min_relative_deviation * abs(expected))
    if least > 0:
        verdict.lower = min(verdict.lower, expected - least)
        verdict.upper = max(verdict.upper, expected + least)
        if verdict.anomaly and abs(value - expected) <= least:
            verdict.score = verdict.threshold * abs(value - expected) / least
            verdict.anomaly = False
    is_small = max(abs(value), abs(expected)) < profile.min_volume
    if is_small or not profile.watches[UP if value > expected else DOWN]:
        verdict.score, verdict.anomaly = 0.0, False


@inner
def excuse(work: Record, verdict: Record, expected: float, down: float, up: float) -> None:
    """Replace the verdict: the value is normal, though the periodic models are not to learn it."""
    work.is_off = work.is_excused = True
    verdict.expected, verdict.lower, verdict.upper = expected, expected - down, expected + up
    verdict.score, verdict.sigmas, verdict.anomaly = 0.0, 0.0, False


@inner
def temper(state: Record, verdict: Record) -> None:
    """Keep an anomaly's significance finite, and comparable with that of any other series."""
    knee, most = _WITHOUT_NOISE if is_noiseless(state) else _WITH_NOISE
    significance = verdict.score / verdict.threshold
    if significance > knee:
        verdict.score = verdict.threshold * min(knee * (1 + math.log(significance / knee)), most)
    verdict.sigmas = min(verdict.sigmas, _MOST_SIGMAS)
