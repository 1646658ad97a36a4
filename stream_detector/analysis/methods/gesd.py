"""The generalized extreme studentized deviate test, for short and coarse series.

The steps: subtract the earlier period if asked; undo skew (Box-Cox); remove a trend (Mann-Kendall,
then regression); bound the number of outliers by the adjusted box plot; test.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from stream_detector.analysis.fit import (
    Fit,
    Flags,
    Floats,
    Judgement,
    band_significance,
    noise_floor,
    usable,
)
from stream_detector.analysis.methods.statistics import (
    BoxCox,
    adjusted_fences,
    esd_quantile,
    generalized_esd,
    mann_kendall,
)
from stream_detector.analysis.seasons import shifted

MIN_POINTS = 8
SHORT_POINTS = 50

_TREND_P = 0.05
_USEFUL_LAG = 0.7
_SKEW_LOG_LIKELIHOOD = 1.92  # half of the 95% point of chi-squared with one degree of freedom
_POWERS = (0.0, 0.25, 0.5, 0.75, 1.5, 2.0)
_MOST_PAIRED = 1500  # statistics over all pairs see an even sample of a longer series
_MOST_OUTLIERS = 1000


def judge_last(values: ArrayLike, period: int = 1, confidence: float = 0.95) -> Judgement | None:
    """Judge the newest of evenly spaced values; None if it is missing or there are too few.

    With a `period` (7 for days), the earlier period is subtracted if that leaves less spread.
    """
    recent = usable(values)[-SHORT_POINTS:]
    if np.isfinite(recent).sum() < MIN_POINTS:
        return None
    return fit(recent, confidence, lag=useful_lag(recent, [period])).judgement(len(recent) - 1)


def useful_lag(values: Floats, periods: list[int]) -> int:
    """The period whose subtraction leaves the least spread, if clearly less than a line does."""
    best, least = 0, _USEFUL_LAG * _spread(values - _trend(values)[0] * np.arange(len(values)))
    for period in periods:
        changes = values - shifted(values, period)
        enough = period > 1 and np.count_nonzero(~np.isnan(changes)) >= MIN_POINTS
        if enough and _spread(changes) < least:
            best, least = period, _spread(changes)
    return best


def fit(values: Floats, confidence: float, horizon: int = 0, lag: int = 0) -> Fit:
    """Test all the values, or their changes over `lag` steps."""
    if not lag:
        return _test(values, confidence, horizon)
    count = len(values)
    earlier = shifted(np.append(_mended(values, confidence, lag), np.full(horizon, np.nan)), lag)
    change = _test(values - earlier[:count], confidence, horizon)
    for index in range(count, count + horizon):
        if np.isnan(earlier[index]):
            earlier[index] = earlier[index - lag] + change.expected[index - lag]
        if np.isnan(earlier[index]):
            earlier[index] = np.nanmedian(values)
    growth = np.sqrt(np.maximum(np.arange(-count, horizon) // lag + 1, 1))
    expected = earlier + change.expected
    lower = expected - (change.expected - change.lower) * growth
    upper = expected + (change.upper - change.expected) * growth
    details = {**change.details, "lag_steps": lag}
    return Fit(expected, lower, upper, change.significance, change.anomaly, details)


def _mended(values: Floats, confidence: float, lag: int) -> Floats:
    """The values with each anomaly put right, so that it does not echo a period later."""
    first, mended = _test(values - shifted(values, lag), confidence, 0), values.copy()
    for index in np.flatnonzero(first.anomaly).tolist():
        if not first.lower[index] <= values[index] - mended[index - lag] <= first.upper[index]:
            mended[index] = mended[index - lag] + first.expected[index]
    return mended


def _spread(values: Floats) -> float:
    return float(np.nanmean(np.abs(values - np.nanmedian(values))))


def _test(values: Floats, confidence: float, horizon: int) -> Fit:
    transform = _unskew(values)
    even = transform.apply(values) if transform else values
    floor = noise_floor(values)
    if transform:
        floor *= (float(np.nanmedian(values)) + transform.shift) ** (transform.power - 1)
    slope, trend_p = _trend(even)
    steps = np.arange(len(values) + horizon, dtype=np.float64)
    known = np.flatnonzero(~np.isnan(values))
    level = even[known] - slope * known

    low, high = adjusted_fences(_sample(np.sort(level)))
    outside = int(np.count_nonzero((level < low) | (level > high)))
    most = min(outside, (len(known) - 1) // 2, _MOST_OUTLIERS)
    esd = generalized_esd(level, most, 1 - confidence, floor)
    ordinary = np.delete(known, esd.outliers)

    middle, error = _line(ordinary.astype(np.float64), even[ordinary], steps, slope != 0, floor)
    reach = esd_quantile(len(ordinary) + (slope == 0), 1 - confidence) * error
    band = [middle, middle - reach, middle + reach]
    expected, lower, upper = map(transform.undo, band) if transform else band
    significance = band_significance(values, expected, lower, upper)
    anomaly = np.zeros(len(values), np.bool_)
    anomaly[known[esd.outliers]] = True
    details = {
        "box_cox_power": transform.power if transform else None,
        "lag_steps": 0,
        "trend_p_value": trend_p,
        "trend_removed": slope != 0,
        "most_anomalies": most,
        "statistics": esd.statistics.tolist(),
        "critical_values": esd.critical.tolist(),
    }
    # The band also allows for the error of the fitted line, which the test itself does not.
    return Fit(expected, lower, upper, significance, anomaly & (significance > 1), details)


def _sample(values: Floats) -> Floats:
    return values[:: math.ceil(len(values) / _MOST_PAIRED)]


def _trend(values: Floats) -> tuple[float, float]:
    """The robust slope for each step, or 0 if there is no trend; and the test's p-value."""
    sample = _sample(values)
    if np.isfinite(sample).sum() < 3:
        return 0.0, 1.0
    test = mann_kendall(sample)
    stride = math.ceil(len(values) / _MOST_PAIRED)
    return (test.slope / stride if test.p < _TREND_P else 0.0), test.p


def _line(x: Floats, y: Floats, at: Floats, sloped: bool, floor: float) -> tuple[Floats, Floats]:
    """The least-squares line (or the mean) at `at`, and the standard error of a new value there."""
    centred, offset = x - x.mean(), at - x.mean()
    inverse = 1 / (centred @ centred) if sloped else 0.0
    slope = centred @ (y - y.mean()) * inverse
    residual = y - y.mean() - slope * centred
    error = max(math.sqrt(residual @ residual / (len(y) - 1 - sloped)), floor)
    return y.mean() + slope * offset, error * np.sqrt(1 + 1 / len(y) + offset**2 * inverse)


def _unskew(values: Floats) -> BoxCox | None:
    """The likeliest Box-Cox transform, if it is significantly likelier than none.

    Negative values rule it out: the shift that they need would decide what looks far out.
    """
    least, greatest = np.nanmin(values), np.nanmax(values)
    typical = float(np.nanmedian(values) - least)
    if least < 0 or typical <= 1e-9 * (greatest - least):
        return None
    shift = 0.0 if least > 0 else 0.1 * typical
    core = _core(values)
    steps, kept = np.flatnonzero(core).astype(np.float64), values[core]
    sloped = _trend(values)[0] != 0

    def log_likelihood(power: float) -> float:
        even = BoxCox(power, shift).apply(kept)
        error = _line(steps, even, steps[:1], sloped, 1e-12 * np.abs(even).max() + 1e-300)[1][0]
        return float((power - 1) * np.log(kept + shift).sum() - len(kept) * np.log(error))

    best = max(_POWERS, key=log_likelihood)
    skewed = log_likelihood(best) - log_likelihood(1.0) > _SKEW_LOG_LIKELIHOOD
    return BoxCox(best, shift) if skewed else None


def _core(values: Floats) -> Flags:
    """The values that are not far out. A spike is no skew, and a transform would hide it."""
    level = values - _trend(values)[0] * np.arange(len(values))
    first, third = np.nanpercentile(level, [25, 75])
    reach = 3 * (third - first) + 1e-9 * np.nanmax(np.abs(level))
    return np.asarray((level >= first - reach) & (level <= third + reach))
