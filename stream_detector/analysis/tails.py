"""Bands that fit the errors a model really makes.

Real errors have heavier tails than the normal distribution, and grow with the value. Both are
measured by quantiles, which a few anomalies do not move, and only used beyond what chance gives.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from stream_detector.analysis.fit import Floats

_MIN_POINTS = 100
_BLOCK_POINTS, _MOST_BLOCKS = 100, 7
_FREEDOMS = np.array([3, 4, 5, 7, 10, 20, 1e6])
_BODY, _TAIL = 0.7, 0.95  # quantiles of the errors' sizes
_CHANCE = 2.0  # two standard errors of the logarithm of such a quantile, times the root of n


def error_scale(errors: Floats, expected: Floats) -> Floats:
    """How much larger than usual the standardised errors are at each expected value."""
    known = np.flatnonzero(~np.isnan(errors))
    parts = min(len(known) // _BLOCK_POINTS, _MOST_BLOCKS)
    if parts < 3:
        return np.ones(len(expected))
    groups = np.array_split(known[np.argsort(expected[known], kind="stable")], parts)
    sizes = np.array([np.quantile(np.abs(errors[group]), _BODY) for group in groups]) + 0.1
    logs = np.log(sizes / np.median(sizes))
    if np.ptp(logs) < 2 * _CHANCE / np.sqrt(len(groups[0])):
        return np.ones(len(expected))
    middles = [np.median(expected[group]) for group in groups]
    return np.asarray(np.exp(np.interp(expected, middles, logs.clip(-1, None))))


def reach(errors: Floats, confidence: float) -> float:
    """The size that standardised errors stay under with probability `confidence`."""
    quantile = (1 + confidence) / 2
    sizes = np.abs(errors[~np.isnan(errors)])
    if len(sizes) < _MIN_POINTS:
        return float(stdtrit(max(len(sizes) - 2, 3), quantile))
    # One long incident fills one stretch of time, so the median over stretches leaves it out.
    blocks = np.array_split(sizes, min(len(sizes) // _BLOCK_POINTS, _MOST_BLOCKS))
    body, tail = np.median([np.quantile(block, [_BODY, _TAIL]) for block in blocks], axis=0)
    tails, bodies = (stdtrit(_FREEDOMS, (1 + share) / 2) for share in (_TAIL, _BODY))
    margin = 1 + _CHANCE / np.sqrt(len(sizes))
    if tail < margin * min(tails[-1], body * tails[-1] / bodies[-1]):
        return float(ndtri(quantile))
    shape = np.abs(tails / bodies - tail / max(body, 1e-9)).argmin()
    fitted = tail / tails[shape] * stdtrit(_FREEDOMS[shape], quantile)
    return float(max(fitted, ndtri(quantile)))
