"""What every method works out: a band around each value, and which values lie outside it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
Progress = Callable[[float], None]  # told the share of the work that is done

MEDIAN_SIZE = 0.6745  # of a standard normal variable


class Judgement(NamedTuple):
    """The verdict on one value. `significance` is above 1 outside the band."""

    anomaly: bool
    expected: float
    lower: float
    upper: float
    significance: float


@dataclass(frozen=True, eq=False)
class Fit:
    """A method's answer. The band runs on through the forecast, and is NaN where there is none.

    `details` are JSON-ready facts about the model; `extras` has more columns for each value.
    """

    expected: Floats
    lower: Floats
    upper: Floats
    significance: Floats
    anomaly: Flags
    details: dict[str, Any]
    notes: tuple[str, ...] = ()
    extras: dict[str, Floats] = field(default_factory=dict)

    def judgement(self, index: int) -> Judgement | None:
        """The verdict on one value, if it was judged."""
        if np.isnan(self.significance[index]):
            return None
        columns = (self.expected, self.lower, self.upper, self.significance)
        return Judgement(bool(self.anomaly[index]), *(float(c[index]) for c in columns))


def usable(values: ArrayLike) -> Floats:
    """Values whose powers neither overflow nor vanish. Infinities become missing."""
    array = np.asarray(values, np.float64)
    bounded = np.where(np.abs(array) < 1e-50, 0, np.clip(array, -1e50, 1e50))
    return np.where(np.isfinite(array), bounded, np.nan)


def band_significance(values: Floats, expected: Floats, lower: Floats, upper: Floats) -> Floats:
    """The factor by which the band must grow around the expected value to reach each value."""
    expected, lower, upper = (column[: len(values)] for column in (expected, lower, upper))
    miss = np.abs(values - expected)
    reach = np.where(values > expected, upper - expected, expected - lower)
    return np.asarray(miss / np.maximum(reach, np.maximum(1e-6 * miss, 1e-300)))


def noise_floor(values: Floats) -> float:
    """The least standard error that a series is given, so that a flat one still has a band.

    Whole numbers carry at least the error of rounding.
    """
    known = np.abs(values[np.isfinite(values)])
    if not known.any():
        return 12**-0.5
    relative = 1e-6 * float(np.median(known[known > 0]))
    return max(12**-0.5, relative) if is_whole(known) else relative


def is_whole(values: Floats) -> bool:
    """Whether all the values are whole numbers."""
    return bool(np.all(values == np.round(values)))


def known_median(rows: Floats) -> Floats:
    """Each column's median, less its NaNs; NaN for an empty one. Far quicker than nanmedian."""
    ordered = np.sort(rows, axis=0)
    count = np.count_nonzero(~np.isnan(rows), axis=0)
    column = np.arange(rows.shape[1])
    return np.asarray((ordered[(count - 1) // 2, column] + ordered[count // 2, column]) / 2)
