"""The scale on which a series is modelled: plain, square root or logarithm, in units of noise."""

from typing import NamedTuple

import numpy as np

from stream_detector.analysis.fit import Floats, noise_floor
from stream_detector.analysis.methods.statistics import BoxCox
from stream_detector.analysis.seasons import shifted

_NAMES = {1.0: "plain", 0.5: "square root", 0.0: "logarithm"}
_RARE = 0.05  # zeros this rare are taken for outages, and do not rule out the logarithm
# The filter squares and subtracts, so the values that it sees must stay within a few powers of ten.
_FINEST_NOISE, _FARTHEST = 1e-4, 1e5
_PREFERENCE = 2.0  # the log likelihood by which the plain scale must beat the others


class Scale(NamedTuple):
    """A transform, and the middle, noise and least possible noise of the transformed series."""

    power: float
    least: float
    middle: float
    noise: float
    floor: float

    @property
    def name(self) -> str:
        """The transform in words."""
        return _NAMES[self.power]

    def apply(self, values: Floats) -> Floats:
        """The values on this scale."""
        scaled = (_transform(values, self.power, self.least) - self.middle) / self.noise
        return scaled.clip(-_FARTHEST, _FARTHEST)

    def undo(self, scaled: Floats) -> Floats:
        """Values in their own units."""
        even = scaled * self.noise + self.middle
        return even if self.power == 1 else BoxCox(self.power, 0.0).undo(even)


def choose_scale(values: Floats, periods: list[int]) -> Scale:
    """The scale on which the series' quick changes are likeliest to be of one size.

    Where the data cannot tell, the logarithm wins: a holiday takes a share of a positive metric.
    """
    known = values[~np.isnan(values)]
    powers = [1.0]
    least = float(np.quantile(known[known > 0], _RARE)) / 100 if (known > 0).any() else 0.0
    if least and known.min() >= 0:
        powers = [0.0, 0.5, 1.0] if np.mean(known == 0) < _RARE else [0.5, 1.0]
    ordinary = known[known > least] if powers[0] == 0 else known
    floor, options = noise_floor(values), []
    for power in powers:
        even = _transform(values, power, least)
        slopes = np.maximum(ordinary, max(floor, least)) ** (power - 1)
        ordered = np.sort(even)[: len(known)]
        span = ordered[-1 - len(known) // 10] - ordered[len(known) // 10]
        least_noise = max(floor * float(np.median(slopes)), _FINEST_NOISE * span)
        noise = max(_noise(even, periods), least_noise)
        likelihood = len(known) * (np.log(slopes).mean() - np.log(noise)) - _PREFERENCE * power
        middle = float(np.nanmedian(even))
        options.append((likelihood, Scale(power, least, middle, noise, least_noise / noise)))
    return max(options)[1]


def _transform(values: Floats, power: float, least: float) -> Floats:
    return values if power == 1 else BoxCox(power, 0.0).apply(np.maximum(values, least))


def _noise(values: Floats, periods: list[int]) -> float:
    """A rough standard deviation of what neither the last value nor the last cycle foretells."""
    steps = np.diff(values)
    options = [np.diff(values[~np.isnan(values)]) / 2**0.5]
    options += [(steps - shifted(steps, period)) / 2 for period in periods]
    sizes = []
    for changes in options:
        known = changes[~np.isnan(changes)]
        if len(known) >= len(options[0]) / 4:
            size = np.abs(known - np.median(known))
            sizes.append(np.sqrt(np.mean(np.minimum(size, np.quantile(size, 0.9)) ** 2)) / 0.91)
    return float(min(sizes))
