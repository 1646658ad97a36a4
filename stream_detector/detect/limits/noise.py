"""A series' standard errors, and the floors that stand in for them where it has no noise.

    scale += rate * (sqrt(pi / 2) * min(|residual|, clip) - scale)

That is a clipped mean absolute error, scaled so that it is the standard deviation of normal noise.
See Gelper, Fried and Croux, "Robust forecasting with exponential and Holt-Winters smoothing"
(2010). A band from smoothed errors by time of day is from Brutlag, "Aberrant behavior detection in
time series for network monitoring" (2000).
"""

import math

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS, HOUR_MS, WEEK_MS
from stream_detector.detect.forecast.holt_winters import LEAST_MEMORY, YOUNG_MEMORY, horizon_rate
from stream_detector.detect.state.records import (
    DOWN,
    HORIZONS,
    NON_SEASONAL,
    OPENING,
    RATE,
    TINIEST,
    UP,
    Record,
)

SIGMAS = 6.8
SLOW_SIGMAS = 5.4  # for the running means
SCALE_DAYS = 5.0  # the memory of a standard error
SCALE_CLIP = 0.7  # the largest error that it takes in, as a share of the limit
STALE = 1.5  # the most that it may be, in root mean squared errors of the best model
PROVING_SPANS = 4.0  # a running mean's errors are known after this many of its lengths
HOURLY_RATE = 0.05

_SIGMAS_IN_MEAN_ERROR = math.sqrt(math.pi / 2)
_ROUNDING = 1e-13  # of a value, as a share of it
_SMALL_SHARE = 0.01  # of the spread, or of a value that hardly ever changes, that does not matter
_IDLE_GAUGE = 0.01  # the same for a gauge that idles at zero, which has no scale of its own
_MANY_UNITS = 20
_HIGHEST_THRESHOLD = 100
_NOISIEST_HOUR = 5.0
_MOST_HASTE = 10.0

STATE = Schema(
    Field("scale", "f8", HORIZONS),
    Field("spread", "f8"),  # the mean distance from the level, seasons included
    Field("change_share", "f8"),  # of normal values: the share that differ from the one before
    Field("hop_share", "f4"),  # the same of whole numbers, anomalous ones too
    Field("away_share", "f4"),  # and the share of those that lie away from the level
    Field("hourly", "f4", 24),  # by how much each hour's errors exceed the standard error
)


@inner
def begin(state: Record, spread: float) -> None:
    """Start from the spread of the opening values."""
    state.noise.spread = spread
    for horizon in range(HORIZONS):
        state.noise.scale[horizon] = spread


@inner
def limit(state: Record, work: Record, horizon: int) -> float:
    """The multiple of the standard error that a horizon's residual may reach."""
    scale = (1 + max(state.noise.hourly[work.hour], 0.0)) * state.noise.scale[horizon]
    if work.is_second_best[horizon]:
        scale = max(scale, math.sqrt(state.models[work.best[horizon]].error[horizon]))
    return float((SLOW_SIGMAS if horizon else SIGMAS) * scale)


@inner
def is_noiseless(state: Record) -> bool:
    """Whether most values repeat the one before."""
    return bool(state.noise.change_share < 0.25)


@inner
def floor(state: Record, predicted: float) -> float:
    """The least limit, which counts where a series has no noise to measure."""
    is_still = is_noiseless(state) and state.noise.spread < 1e-3 * abs(predicted)
    share = _SMALL_SHARE if is_still else _ROUNDING
    return float(max(share * abs(predicted), _SMALL_SHARE * state.noise.spread) + TINIEST)


@inner
def least_limit(state: Record, work: Record) -> float:
    """The floor, or one unit for a whole number that hops about as a count of replicas does.

    One that is large, such as a count of open files, gets two units and need not hop as often.
    """
    own, least = state.noise, floor(state, work.predicted)
    is_large = abs(work.predicted) > _MANY_UNITS * work.quantum
    least_share = state.clock.step_ms / (WEEK_MS if is_large else DAY_MS)
    is_hopping = own.away_share > 0.1 and least_share < own.hop_share < 0.2
    return max(least, (2.5 if is_large else 1.5) * work.quantum) if is_hopping else least


@inner
def event_size(state: Record, work: Record) -> float:
    """What one event adds to the value, or 0 if the series does not count events."""
    if work.quantum or not is_noiseless(state):
        return float(work.quantum)
    if state.reading.mode == RATE:
        return float(1000 / state.clock.step_ms)
    return _IDLE_GAUGE / 4 if state.noise.change_share < 0.05 and state.noise.spread < 1e-4 else 0.0


@inner
def standard_error(state: Record, work: Record, horizon: int) -> float:
    """The unit of scores. It is never so small that a score would be out of all proportion."""
    narrower = min(work.limit[horizon][UP], work.limit[horizon][DOWN])
    return float(max(state.noise.scale[horizon], narrower * (1 / _HIGHEST_THRESHOLD)))


@inner
def _rate(state: Record) -> float:
    return float(min(state.clock.step_ms / (SCALE_DAYS * DAY_MS), 1 / LEAST_MEMORY))


@inner
def learn(state: Record, work: Record, is_clipped: bool) -> None:
    """Take a normal value's errors into the standard errors.

    Frequent incidents shorten the memory, since they suggest that the noise has changed.
    """
    own = state.noise
    rate = _rate(state) * (1 + min(state.tolerance.incidents, _MOST_HASTE))
    rate = max(rate, YOUNG_MEMORY / (state.forecast.count + OPENING))
    for horizon in range(HORIZONS):
        scale = own.scale[horizon]
        error = abs(work.opinions[work.best[horizon]].residual[horizon])
        if is_clipped:
            error = min(error, SCALE_CLIP * work.limit[horizon][UP])
        error *= _SIGMAS_IN_MEAN_ERROR
        if horizon == 0 and scale > 0 and state.clock.step_ms < 2 * HOUR_MS:
            excess = min(error / scale, _NOISIEST_HOUR) - 1 - own.hourly[work.hour]
            own.hourly[work.hour] += min(24 * state.forecast.error_rate, HOURLY_RATE) * excess
        own.scale[horizon] += rate * (error - scale)
    away = abs(work.value - state.models[NON_SEASONAL].level)
    own.spread += rate * (min(away, 4 * own.spread + work.limit[0][UP]) - own.spread)
    own.change_share += rate * ((work.value != state.forecast.previous) - own.change_share)


@inner
def learn_hops(state: Record, work: Record) -> None:
    """Follow how often a whole number changes, and how long it stays away."""
    own, rate = state.noise, max(_rate(state), 1 / (state.forecast.values + 1))
    is_away = abs(work.value - state.models[NON_SEASONAL].level) > work.quantum / 4
    own.hop_share += rate * ((work.value != state.forecast.previous) - own.hop_share)
    own.away_share += rate * (is_away - own.away_share)


@inner
def drop_stale_scales(state: Record, work: Record) -> None:
    """Once a better model has proved itself, forget the errors of the one before it."""
    for horizon in range(HORIZONS):
        model = state.models[work.best[horizon]]
        if model.count * horizon_rate(horizon) > PROVING_SPANS:
            most = STALE * math.sqrt(model.error[horizon])
            state.noise.scale[horizon] = min(state.noise.scale[horizon], most)
