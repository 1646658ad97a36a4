"""Telling a level from a counter by a whole file's values, where only the name said "counter".

The models correct such a guess too, but only after a few values, which a file need not lose.
"""

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import Batch
from stream_detector.core.series import Series
from stream_detector.ingest.kinds import DECLARED_LEVEL, GUESSED_COUNTER
from stream_detector.ingest.tables.cells import groups

_FALLING_SHARE = 1 / 3
_FEW_VALUES = 50


def correct_guessed_counters(batch: Batch) -> list[str]:
    """Make a level of each guessed counter that acts as one. Gives the metrics that have any.

    The rows must be in time order.
    """
    guessed = np.flatnonzero(batch.kind == GUESSED_COUNTER)
    ids, series = np.unique(batch.keys.ids[batch.series[guessed]], return_inverse=True)
    metrics: dict[str, None] = {}
    for own in groups(series, len(ids)):
        rows = guessed[own]
        values = batch.value[rows]
        if _is_level(values[~np.isnan(values)]):
            batch.kind[rows] = DECLARED_LEVEL
            metrics[Series.from_key(batch.keys[batch.series[rows[0]]]).metric] = None
    return list(metrics)


def _is_level(values: NDArray[np.float64]) -> bool:
    """Whether values fall too often for resets, and are not several counters under one name."""
    before, after = values[:-1], values[1:]
    falls, changes = after < before, np.count_nonzero(after != before)
    if falls.sum() <= _FALLING_SHARE * changes:
        return False
    # Counters that take turns fall as often as a level, but keep reaching new highs.
    new_highs = np.count_nonzero(after > np.maximum.accumulate(before)) / changes
    if len(values) < _FEW_VALUES:
        are_shallow = np.mean(after[falls] > before[falls] / 2) > 0.5
        return bool(are_shallow or (falls.sum() >= 3 and new_highs < 0.25))
    early, late = np.array_split(values, 2)
    return bool(new_highs < 0.1 or late.min() <= early.min() or late.max() <= early.max())
