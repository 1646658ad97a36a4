"""The textbook statistics behind the generalized ESD method."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from stream_detector.analysis.fit import Floats, Integers


class MannKendall(NamedTuple):
    """The Mann-Kendall trend test, with Sen's slope for each step."""

    s: int
    variance: float
    z: float
    p: float
    tau: float
    slope: float


class Esd(NamedTuple):
    """Rosner's test: the values' places in order of removal, each round's figures, the verdict."""

    removed: Integers
    statistics: Floats
    critical: Floats
    outliers: Integers


def mann_kendall(values: Floats) -> MannKendall:
    """Test for a monotonic trend, corrected for ties. NaNs are skipped but keep their place."""
    position = np.flatnonzero(~np.isnan(values))
    known, count = values[position], len(position)
    earlier, later = np.triu_indices(count, 1)
    rises = known[later] - known[earlier]
    s = int(np.sign(rises).sum())
    ties = np.unique(known, return_counts=True)[1]
    tied = float((ties * (ties - 1) * (2 * ties + 5)).sum())
    variance = (count * (count - 1) * (2 * count + 5) - tied) / 18
    z = (s - math.copysign(1, s)) / math.sqrt(variance) if s else 0.0
    slope = float(np.median(rises / (position[later] - position[earlier])))
    return MannKendall(s, variance, z, float(2 * ndtr(-abs(z))), s / len(rises), slope)


def medcouple(values: Floats) -> float:
    """A robust skewness from -1 to 1 (Brys, Hubert and Struyf)."""
    centred = np.sort(values) - np.median(values)
    above, below = centred[centred > 0, None], centred[centred < 0]
    ties = np.count_nonzero(centred == 0)
    pairs_of_ties = ties * (ties - 1) // 2
    kernel = [
        ((above + below) / (above - below)).ravel(),
        np.ones(ties * len(above) + pairs_of_ties),
        np.zeros(ties),
        -np.ones(ties * len(below) + pairs_of_ties),
    ]
    return float(np.median(np.concatenate(kernel)))


def adjusted_fences(values: Floats) -> tuple[float, float]:
    """The whiskers of the box plot that allows for skew (Hubert and Vandervieren)."""
    skew = medcouple(values)
    first, third = np.percentile(values, [25, 75])
    low, high = (-4, 3) if skew >= 0 else (-3, 4)
    reach = 1.5 * (third - first)
    return first - reach * math.exp(low * skew), third + reach * math.exp(high * skew)


def generalized_esd(values: Floats, most: int, alpha: float, floor: float = 0.0) -> Esd:
    """Test for up to `most` outliers. No standard deviation is taken as less than `floor`."""
    left = np.arange(len(values))
    removed, statistics = np.empty(most, np.int64), np.empty(most)
    for turn in range(most):
        rest = values[left]
        distance = np.abs(rest - rest.mean())
        farthest = int(distance.argmax())
        removed[turn] = left[farthest]
        statistics[turn] = distance[farthest] / max(rest.std(ddof=1), floor, 1e-300)
        left = np.delete(left, farthest)
    size = len(values) - np.arange(most)
    t = esd_quantile(size, alpha)
    critical = (size - 1) * t / np.sqrt((size - 2 + t**2) * size)
    count = np.flatnonzero(statistics > critical).max(initial=-1) + 1
    return Esd(removed, statistics, critical, removed[:count])


def esd_quantile(size: Integers | int, alpha: float) -> Floats:
    """Student's t that the most extreme of `size` values passes with probability `alpha`."""
    return np.asarray(-stdtrit(size - 2, alpha / (2 * size)))


class BoxCox(NamedTuple):
    """The transform `((x + shift) ** power - 1) / power`; for power 0, the logarithm."""

    power: float
    shift: float

    def apply(self, values: Floats) -> Floats:
        """The transformed values."""
        logs = np.log(values + self.shift)
        return np.expm1(self.power * logs) / self.power if self.power else logs

    def undo(self, values: Floats) -> Floats:
        """Values in the original units."""
        if not self.power:
            return np.exp(np.minimum(values, 700)) - self.shift
        return np.asarray(np.maximum(self.power * values + 1, 0) ** (1 / self.power) - self.shift)
