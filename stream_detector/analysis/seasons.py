"""Finding a series' season, and its usual shape."""

from collections.abc import Iterable

import numpy as np

from stream_detector.analysis.fit import Floats, Integers, known_median

_NEIGHBOURS = 5  # cycles on each side that make a step's usual shape
_CLEARLY_LESS = 0.9


def shifted(values: Floats, steps: int) -> Floats:
    """At each place, the value `steps` earlier."""
    return np.concatenate([np.full(min(steps, len(values)), np.nan), values])[: len(values)]


def median_slope(values: Floats, lag: int) -> float:
    """The typical rise for each step, measured over `lag` steps."""
    rises = values - shifted(values, lag)
    return 0.0 if np.isnan(rises).all() else float(np.nanmedian(rises)) / lag


def usual_shape(values: Floats, period: int, position: Integers) -> Floats:
    """At each position, the median of its phase in the cycles around it, but not in its own.

    Positions count steps on the local clock, and may run on past the values. The newest value has
    only earlier cycles around it.
    """
    cycle, phase = np.divmod(position, period)
    count = len(values)
    table = np.full((cycle[:count].max() + 1, period), np.nan)
    table[cycle[:count], phase[:count]] = values - median_slope(values, period) * np.arange(count)
    # Each cycle is measured from its own level, found so that a partial cycle is not misjudged.
    for _ in range(2):
        table -= known_median((table - known_median(table)).T)[:, None]
    usual = np.empty((len(table) + 1, period))
    for row in range(len(usual)):
        first = max(min(row - _NEIGHBOURS, len(table) - 2 * _NEIGHBOURS - 1), 0)
        around = table[first : first + 2 * _NEIGHBOURS + 1].copy()
        around[row - first : row - first + 1] = np.nan
        usual[row] = known_median(around)
    shape = usual[np.minimum(cycle, len(table)), phase]
    known = np.flatnonzero(~np.isnan(shape))
    if not len(known):
        return np.zeros(len(position))
    return np.asarray(np.interp(range(len(position)), known, shape[known] - shape[known].mean()))


def best_period(values: Floats, periods: Iterable[int], cycles: int = 3) -> int:
    """The period whose usual shape explains most, or 1 if none clearly does.

    The series must be longer than `cycles` of it.
    """
    fitting = sorted(period for period in periods if period > 1 and len(values) > cycles * period)
    best, rest = 1, values
    for period in fitting:
        trial = values - usual_shape(values, period, np.arange(len(values)))
        if _spread(trial, period) < _CLEARLY_LESS * _spread(rest, period):
            best, rest = period, trial
    return best


def _spread(values: Floats, width: int) -> float:
    """The typical distance from the mean of `width` known values, with the largest few capped."""
    known = values[~np.isnan(values)]
    width = min(width, len(known))
    sums = np.cumsum(np.append(0, known - known[0]))
    means = known[0] + (sums[width:] - sums[:-width]) / width
    distance = np.abs(known[width // 2 :][: len(means)] - means)
    return float(np.minimum(distance, np.quantile(distance, 0.95)).mean())
