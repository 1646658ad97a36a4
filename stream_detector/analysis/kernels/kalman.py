"""The Kalman filter and smoothers of a local linear trend.

    value[t] = level[t] + N(0, noise[t])
    level[t + 1] = level[t] + slope[t] + N(0, walk.level)
    slope[t + 1] = slope[t] + N(0, walk.slope)

All noises are variances. A missing value is any finite number with an infinite `noise`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import compiled, inner

Floats = NDArray[np.float64]

# Outliers come in runs: the chance of one after an ordinary value, and after another outlier.
_OUTLIER_STARTS, _OUTLIER_GOES_ON = 0.005, 0.6


class Walk(NamedTuple):
    """The variances of the two random walks' steps, and of their starts around zero."""

    level: float
    slope: float
    first_level: float
    first_slope: float


class _Gaussian(NamedTuple):
    """A vector and a symmetric matrix over level and slope.

    Going forward they are a mean and a covariance; going back, information and its precision.
    """

    level: float
    slope: float
    level_level: float
    level_slope: float
    slope_slope: float


@compiled
def log_likelihood(values: Floats, noise: Floats, walk: Walk) -> float:
    """The log density of the values, with level and slope integrated out."""
    belief, total = _start(walk), 0.0
    for t in range(len(values)):
        if noise[t] < math.inf:
            variance, error = belief.level_level + noise[t], values[t] - belief.level
            total -= (math.log(2 * math.pi * variance) + error * error / variance) / 2
        belief = _advance(_observe(belief, values[t], noise[t]), walk)
    return total


@compiled
def whiten(columns: Floats, noise: Floats, walk: Walk, work: Floats, out: Floats) -> None:
    """Write each column's standardised innovations to `out`; `work` is two rows of zeros.

    Least squares on these is regression with the level and slope integrated out.
    """
    belief, level, slope = _start(walk), work[0], work[1]
    for t in range(len(columns)):
        precision = 1 / (belief.level_level + noise[t])
        level_gain, slope_gain = belief.level_level * precision, belief.level_slope * precision
        scale = math.sqrt(precision)
        for column in range(len(level)):
            error = columns[t, column] - level[column]
            out[t, column] = error * scale
            slope[column] += slope_gain * error
            level[column] += level_gain * error + slope[column]
        belief = _advance(_observe(belief, 0.0, noise[t]), walk)


@compiled
def filter_backward(values: Floats, noise: Floats, walk: Walk, later: Floats) -> None:
    """Write to row t of `later` (5 columns) what the values after t say about the state at t."""
    known = _Gaussian(0.0, 0.0, 0.0, 0.0, 0.0)
    for t in range(len(values) - 1, -1, -1):
        later[t, 0], later[t, 1], later[t, 2], later[t, 3], later[t, 4] = known
        blurred = _shrink(_inform(known, values[t], noise[t]), _step_noise(0.0, 0.0, walk))
        known = _Gaussian(
            blurred.level,
            blurred.level + blurred.slope,
            blurred.level_level,
            blurred.level_level + blurred.level_slope,
            blurred.level_level + 2 * blurred.level_slope + blurred.slope_slope,
        )


@compiled
def simulate_states(
    values: Floats, noise: Floats, walk: Walk, later: Floats, states: Floats
) -> None:
    """The simulation smoother: turn `states`, two standard normals a row, into a posterior draw."""
    belief = _start(walk)
    for t in range(len(values)):
        given = _combine(belief, _inform(_row(later, t), values[t], noise[t]))
        level_sd = math.sqrt(given.level_level)
        tied = given.level_slope / level_sd
        free = math.sqrt(max(given.slope_slope - tied * tied, 0.0))
        level = given.level + level_sd * states[t, 0]
        slope = given.slope + tied * states[t, 0] + free * states[t, 1]
        states[t, 0], states[t, 1] = level, slope
        belief = _step_noise(level + slope, slope, walk)


@compiled
def sample_outliers(
    values: Floats,
    noise: Floats,
    walk: Walk,
    later: Floats,
    choices: Floats,
    uniform: Floats,
    left_out: Floats,
) -> None:
    """Redraw each value's `noise` among `choices`: the ordinary one, then two for outliers.

    The states are integrated out (Gerlach, Carter and Kohn). Row t of `left_out` gets the mean
    and variance of the level at t given every value but that one.
    """
    belief, ordinary, count = _start(walk), choices[0], len(values)
    for t in range(count):
        others = _combine(belief, _row(later, t))
        left_out[t, 0], left_out[t, 1] = others.level, others.level_level
        if noise[t] < math.inf:
            before = t > 0 and ordinary < noise[t - 1] < math.inf
            after = t + 1 < count and ordinary < noise[t + 1] < math.inf
            odds = _chance(before, True) * _chance(True, after)
            odds /= _chance(before, False) * _chance(False, after)
            error = values[t] - others.level
            noise[t] = _choose_noise(error, others.level_level, choices, odds, uniform[t])
        belief = _advance(_observe(belief, values[t], noise[t]), walk)


@inner
def _chance(was_outlier: bool, is_outlier: bool) -> float:
    chance = _OUTLIER_GOES_ON if was_outlier else _OUTLIER_STARTS
    return chance if is_outlier else 1 - chance


@inner
def _choose_noise(
    error: float, variance: float, choices: Floats, odds: float, uniform: float
) -> float:
    ordinary = _density(error, variance + choices[0])
    wide = odds / 2 * _density(error, variance + choices[1])
    wider = odds / 2 * _density(error, variance + choices[2])
    point = uniform * (ordinary + wide + wider)
    return float(choices[0 if point <= ordinary else 1 if point < ordinary + wide else 2])


@inner
def _density(error: float, variance: float) -> float:
    return math.exp(-error * error / (2 * variance)) / math.sqrt(variance)


@inner
def _start(walk: Walk) -> _Gaussian:
    return _Gaussian(0.0, 0.0, walk.first_level, 0.0, walk.first_slope)


@inner
def _step_noise(level: float, slope: float, walk: Walk) -> _Gaussian:
    return _Gaussian(level, slope, walk.level, 0.0, walk.slope)


@inner
def _row(later: Floats, t: int) -> _Gaussian:
    return _Gaussian(later[t, 0], later[t, 1], later[t, 2], later[t, 3], later[t, 4])


@inner
def _observe(belief: _Gaussian, value: float, noise: float) -> _Gaussian:
    precision, error = 1 / (belief.level_level + noise), value - belief.level
    kept = 1 / (1 + belief.level_level / noise)
    return _Gaussian(
        belief.level + belief.level_level * precision * error,
        belief.slope + belief.level_slope * precision * error,
        belief.level_level * kept,
        belief.level_slope * kept,
        belief.slope_slope - belief.level_slope * belief.level_slope * precision,
    )


@inner
def _advance(belief: _Gaussian, walk: Walk) -> _Gaussian:
    return _Gaussian(
        belief.level + belief.slope,
        belief.slope,
        belief.level_level + 2 * belief.level_slope + belief.slope_slope + walk.level,
        belief.level_slope + belief.slope_slope,
        belief.slope_slope + walk.slope,
    )


@inner
def _inform(known: _Gaussian, value: float, noise: float) -> _Gaussian:
    return _Gaussian(
        known.level + value / noise,
        known.slope,
        known.level_level + 1 / noise,
        known.level_slope,
        known.slope_slope,
    )


@inner
def _combine(belief: _Gaussian, known: _Gaussian) -> _Gaussian:
    """A belief, given some information."""
    pulled = _Gaussian(
        belief.level + belief.level_level * known.level + belief.level_slope * known.slope,
        belief.slope + belief.level_slope * known.level + belief.slope_slope * known.slope,
        belief.level_level,
        belief.level_slope,
        belief.slope_slope,
    )
    return _shrink(pulled, known)


@inner
def _shrink(own: _Gaussian, other: _Gaussian) -> _Gaussian:
    """`own`'s vector and matrix M, times the inverse of (I + M N), where N is `other`'s matrix."""
    a = 1 + own.level_level * other.level_level + own.level_slope * other.level_slope
    b = own.level_level * other.level_slope + own.level_slope * other.slope_slope
    c = own.level_slope * other.level_level + own.slope_slope * other.level_slope
    d = 1 + own.level_slope * other.level_slope + own.slope_slope * other.slope_slope
    scale = 1 / (a * d - b * c)
    return _Gaussian(
        (d * own.level - b * own.slope) * scale,
        (a * own.slope - c * own.level) * scale,
        (d * own.level_level - b * own.level_slope) * scale,
        (d * own.level_slope - b * own.slope_slope) * scale,
        (a * own.slope_slope - c * own.level_slope) * scale,
    )
