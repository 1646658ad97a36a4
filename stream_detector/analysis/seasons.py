"""Finding a series' season, and taking it out."""

from collections.abc import Iterable

import numpy as np

from stream_detector.analysis.fit import Floats, known_median

_CYCLES = 8
MIN_CYCLES = 2


def shifted(values: Floats, steps: int) -> Floats:
    """At each place, the value `steps` earlier."""
    return np.concatenate([np.full(min(steps, len(values)), np.nan), values])[: len(values)]


def moving_mean(values: Floats, width: int) -> Floats:
    """The mean of the known values among the `width` that end at each place."""
    known = ~np.isnan(values)
    origin = values[known][0] if known.any() else 0.0
    sums, counts = np.cumsum(np.where(known, values - origin, 0)), np.cumsum(known, dtype=float)
    sums, counts = (x - np.nan_to_num(shifted(x, width)) for x in (sums, counts))
    return np.asarray(origin + sums / np.where(counts > 0, counts, np.nan))


def seasonal_offsets(values: Floats, period: int, horizon: int = 0) -> Floats:
    """How far each step usually lies from its cycle's mean, going only by earlier cycles.

    The first cycle has none, and goes by the second.
    """
    padded = np.concatenate([values, np.full(period, np.nan)])
    half = period // 2
    centred_mean = np.concatenate([moving_mean(padded, period)[half:], np.full(half, np.nan)])
    centred_mean[: period - half - 1] = centred_mean[period - half - 1]
    earlier = np.array([shifted(padded - centred_mean, k * period) for k in range(1, _CYCLES + 1)])
    offsets = known_median(earlier)
    offsets[:period] = (padded - centred_mean)[period : 2 * period]
    return np.concatenate([offsets[: len(values)], np.resize(offsets[len(values) :], horizon)])


def best_period(values: Floats, periods: Iterable[int]) -> int:
    """The period whose earlier cycles best foretell the values, or 1 if none clearly does."""
    best, least = 1, 0.9
    for period in sorted(periods):
        if period < 2 or len(values) < (MIN_CYCLES + 1) * period:
            continue
        rest = values - seasonal_offsets(values, period)
        rest[: MIN_CYCLES * period] = np.nan
        known = ~np.isnan(rest)
        if known.sum() < max(period // 2, 8):
            continue
        plain = _spread(np.where(known, values, np.nan), period)
        share = _spread(rest, period) / plain if plain else 1.0
        if share < least:
            best, least = period, 0.9 * share
    return best


def _spread(values: Floats, width: int) -> float:
    """The typical distance from the recent mean, with the largest few distances capped."""
    distance = np.abs(values - moving_mean(values, width))
    distance = distance[~np.isnan(distance)]
    return float(np.minimum(distance, np.quantile(distance, 0.9)).mean())
