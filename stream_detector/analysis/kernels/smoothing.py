"""One pass of a moving average or of exponential smoothing, with outliers learned at the edge.

With the error e of a prediction, cut to the band (and divided by the season where it multiplies):

    level += trend + alpha * e
    trend += alpha * beta * e
    season += gamma * (1 - alpha) * e
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import compiled, inner

Floats = NDArray[np.float64]

AVERAGE, ADDITIVE, MULTIPLICATIVE = range(3)

_GAP_DAMPING = 0.8  # a trend fades through a gap, which may be long


class Weights(NamedTuple):
    """A kind of model and its coefficients. A moving average keeps its window as the season."""

    kind: int
    alpha: float
    beta: float
    gamma: float


class Band(NamedTuple):
    """The band's reach in standard errors, how fast their variance is learned, and its least."""

    reach: float
    rate: float
    floor: float


class State(NamedTuple):
    """A model between two values. `phase` indexes its season; `gap` counts missing values."""

    level: float
    trend: float
    variance: float
    phase: int
    gap: int


@compiled
def smooth(
    values: Floats,
    weights: Weights,
    band: Band,
    state: State,
    season: Floats,
    lead: int,
    out: Floats,
) -> State:
    """Predict and then learn each value. `season` is updated in place.

    The rows of `out` get the prediction, its standard error, and one for `lead` steps later.
    """
    expected, standard_error, later = out[0], out[1], out[2]
    level, trend, variance, phase, gap = state
    for t in range(len(values)):
        level += trend
        expected[t] = _predict(weights.kind, level, season[phase])
        later[t] = _predict(
            weights.kind, level + lead * trend, season[(phase + lead) % len(season)]
        )
        widening = 1 + gap * weights.alpha**2
        standard_error[t] = math.sqrt(variance * widening)
        if math.isnan(values[t]):
            trend, gap = trend * _GAP_DAMPING, gap + 1
        else:
            edge = band.reach * standard_error[t]
            error = min(max(values[t] - expected[t], -edge), edge)
            variance = max(variance + band.rate * (error * error / widening - variance), band.floor)
            level, trend, season[phase] = _learn(
                weights, level, trend, season[phase], error, len(season)
            )
            gap = 0
        phase = phase + 1 if phase + 1 < len(season) else 0
    return State(level, trend, variance, phase, gap)


@inner
def _predict(kind: int, level: float, season: float) -> float:
    if kind == AVERAGE:
        return level
    return level * season if kind == MULTIPLICATIVE else level + season


@inner
def _learn(
    weights: Weights, level: float, trend: float, season: float, error: float, period: int
) -> tuple[float, float, float]:
    kind, alpha, beta, gamma = weights
    if kind == AVERAGE:
        return level + (level + error - season) / period, 0.0, level + error
    if kind == ADDITIVE:
        season += gamma * (1 - alpha) * error
    else:
        error /= season
        if level > 0:
            season *= min(max(1 + gamma * (1 - alpha) * error / level, 0.5), 2.0)
    return level + alpha * error, trend + alpha * beta * error, season
