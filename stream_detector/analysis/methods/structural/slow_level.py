"""What a random walk misses in a series that wanders by the hour but returns within days.

There the level must be quick. It then follows a fault of some hours, so that only the edges are
outliers, and its forecast spreads without end. A slow level, a running median, mends both.
`rest` is always the series less its regression.
"""

import numpy as np
from scipy.ndimage import median_filter

from stream_detector.analysis import tails
from stream_detector.analysis.fit import MEDIAN_SIZE, Floats
from stream_detector.analysis.result import runs
from stream_detector.analysis.seasons import median_slope, shifted

_MIN_STEPS = 3
_ASTRAY = 2.0  # in standard deviations
_RETURNS = 0.6  # a series returns if it goes less than this share of a random walk's way
_NINTH_DECILE_SIZE = 1.645  # of a standard normal


def slow_level(rest: Floats, width: int) -> Floats | None:
    """The median of `width` values around each one; None if the series is too short for it."""
    known = np.flatnonzero(~np.isnan(rest))
    if len(known) < 2 * width:
        return None
    line, slow = median_slope(rest, width) * known, np.full(len(rest), np.nan)
    slow[known] = median_filter(rest[known] - line, width, mode="reflect") + line
    return slow


def mark_lasting_faults(
    rest: Floats, slow: Floats, level: Floats, reach: Floats, confidence: float
) -> None:
    """Over stretches that an anomaly touches, replace `level` and `reach` by the slow level's."""
    known = np.flatnonzero(~np.isnan(rest))
    misses = (rest - slow)[known]
    sd = max(np.median(np.abs(misses)) / MEDIAN_SIZE, np.median(reach) / 3)
    wide = sd * tails.reach(misses / sd, confidence)
    anomaly = np.abs(rest[known] - level[known]) > reach[known]
    for run in runs(misses > _ASTRAY * sd) + runs(misses < -_ASTRAY * sd):
        rows = known[run]
        limit = np.maximum(wide, np.minimum(reach[rows], 3 * np.median(reach)))
        beyond = np.abs(misses[run]) > limit
        if beyond.sum() >= _MIN_STEPS and anomaly[max(run.start - 1, 0) : run.stop + 1].any():
            changed = beyond | ~anomaly[run]
            level[rows[changed]], reach[rows[changed]] = slow[rows[changed]], limit[changed]


def temper_forecast(
    rest: Floats, slow: Floats, width: int, walk_sd: float, level: Floats
) -> Floats | None:
    """If the series returns, lead the forecast `level` back as it does, and give its spread.

    `walk_sd` is how far the model's own level would go in `width` steps.
    """
    lags = np.unique(np.geomspace(1, len(rest) // 3, 30).astype(int))
    changes = [np.abs(rest - shifted(rest, lag)) for lag in lags]
    sizes = np.array([0 if np.isnan(c).all() else np.nanquantile(c, 0.9) for c in changes])
    spread = np.maximum.accumulate(sizes) / _NINTH_DECILE_SIZE
    if not 0 < np.interp(width, lags, spread) < _RETURNS * walk_sd:
        return None
    ahead = np.arange(1, len(level) + 1)
    sd = np.interp(ahead, lags, spread) * np.sqrt(np.maximum(ahead / lags[-1], 1))
    # For a stationary series, this is the correlation with the value that many steps before.
    kept = np.clip(1 - (sd / np.interp(width, lags, spread)) ** 2, 0, 1)
    settled = slow[~np.isnan(slow)][-1] + median_slope(rest, width) * ahead
    level[:] = settled + kept * (level - settled)
    return np.asarray(sd)
