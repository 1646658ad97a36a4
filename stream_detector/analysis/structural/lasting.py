"""Seeing the whole of a lasting fault.

Where a series wanders, the level is quick enough to follow a fault of some hours, and only its
edges are outliers. So a stretch that an anomaly touches is also held against a slow level.
"""

import numpy as np
from scipy.ndimage import median_filter

from stream_detector.analysis import tails
from stream_detector.analysis.fit import Floats
from stream_detector.analysis.result import runs

_MIN_STEPS = 3
_ASTRAY = 2.0  # in standard deviations
_MEDIAN_SIZE = 0.6745  # of a standard normal


def hold_to_slow_level(
    rest: Floats, level: Floats, reach: Floats, width: int, confidence: float
) -> None:
    """Over lasting faults, replace the `level` and the band's `reach` by a slow level's.

    `rest` is the series less its regression. The slow level is its median over `width` values.
    """
    known = np.flatnonzero(~np.isnan(rest))
    if len(known) < 2 * width:
        return
    values = rest[known]
    slope = np.median((values[width:] - values[:-width]) / (known[width:] - known[:-width]))
    slow = median_filter(values - slope * known, width, mode="reflect") + slope * known
    sd = max(np.median(np.abs(values - slow)) / _MEDIAN_SIZE, np.median(reach) / 3)
    misses = (values - slow) / sd
    wide = sd * tails.reach(misses, confidence)
    anomaly = np.abs(values - level[known]) > reach[known]
    for run in runs(misses > _ASTRAY) + runs(misses < -_ASTRAY):
        rows = known[run]
        limit = np.maximum(wide, reach[rows])
        beyond = np.abs(misses[run]) * sd > limit
        if beyond.sum() >= _MIN_STEPS and anomaly[max(run.start - 1, 0) : run.stop + 1].any():
            changed = beyond | ~anomaly[run]
            level[rows[changed]], reach[rows[changed]] = slow[run][changed], limit[changed]
