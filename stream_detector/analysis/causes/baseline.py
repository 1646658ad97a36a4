"""What each leaf was expected to be, how far it moved, and how far it moves by chance.

A leaf is one combination of all the dimensions. Arrays are [step, leaf], oldest first, and the last
step is the one to explain. Moves are on a scale where one fault shifts all its leaves about alike,
whatever their size: the angle for a share of counts, and the relative change for all else.
"""

from typing import NamedTuple

import numpy as np

from stream_detector.analysis.fit import Floats, is_whole, known_median

PAST_STEPS = 12

_PRIOR_COUNT = 20  # a leaf's share starts as this many trials at the overall share
_PRIOR_STEPS = 4  # a leaf's own noise starts as this many steps at the common noise
_LEAST_NOISE = 1e-3
_MIN_NOISE_STEPS = 3
_MEDIAN_SQUARE = 0.455  # of a standard normal
_CAPPED_SQUARE, _CAPPED_MEAN = 4.0, 0.92  # the mean of a standard normal's square, so capped


class Baseline(NamedTuple):
    """`expected` is a leaf's value, or its ratio. A leaf that says nothing has a NaN move."""

    expected: Floats
    moves: Floats
    variances: Floats


def sum_baseline(values: Floats) -> Baseline:
    """The baseline of a metric that is a sum."""
    expected = np.median(values[:-1], axis=0)
    size = np.maximum(np.abs(values), np.abs(expected))
    moves = (values - expected) / np.where(size > 0, size, np.nan)
    # The size that a leaf has lately shown sets its noise; one that is new has only its value.
    usual = np.abs(values[:-1]).mean(axis=0)
    size = np.where(np.isnan(moves), np.nan, np.where(expected != 0, usual, size))
    floor = 1 / size**2 if is_whole(values) else np.zeros_like(size)
    return Baseline(expected, moves, _variances(moves, 1 / size, floor))


def ratio_baseline(values: Floats, per: Floats) -> Baseline:
    """The baseline of a metric that is one sum over another."""
    weight = np.where(per > 0, per, np.nan)
    rates = values / weight
    totals = per[:-1].sum(axis=1)
    overall = float(np.median(values[:-1].sum(axis=1)[totals > 0] / totals[totals > 0]))
    usual = np.nan_to_num(known_median(rates[:-1]), nan=overall)
    if is_whole(values) and is_whole(per) and np.all((values >= 0) & (values <= per)):
        return _share_baseline(values, per, usual, overall)
    size = np.maximum(np.abs(rates), np.abs(usual))
    moves = (rates - usual) / np.where(size == 0, np.inf, size)
    return Baseline(usual, moves, _variances(moves, 1 / weight, np.zeros_like(moves)))


def _share_baseline(hits: Floats, trials: Floats, usual: Floats, overall: float) -> Baseline:
    """Binomial counts. Pooling the past serves small leaves; clipping keeps old faults out."""
    slack = 1 + 2 * np.sqrt(trials[:-1] * np.maximum(usual * (1 - usual), overall * (1 - overall)))
    typical = np.clip(hits[:-1], trials[:-1] * usual - slack, trials[:-1] * usual + slack)
    share = (typical.sum(axis=0) + _PRIOR_COUNT * overall) / (
        trials[:-1].sum(axis=0) + _PRIOR_COUNT
    )
    size = np.where(trials > 0, trials, np.nan)

    def angle(count: Floats) -> Floats:
        return np.asarray(np.arcsin(np.sqrt((count + 3 / 8) / (size + 3 / 4))))  # Anscombe's

    moves = angle(hits) - angle(share * size)
    return Baseline(share, moves, _variances(moves, np.zeros_like(size), 1 / (4 * size + 2)))


def common_move(moves: Floats, variances: Floats) -> float:
    """The move that the leaves of one step share: their median, weighted by precision."""
    known = np.flatnonzero(~np.isnan(moves))
    if not len(known):
        return 0.0
    order = known[np.argsort(moves[known], kind="stable")]
    weight = np.cumsum(variances[order] ** -0.5)
    middle = np.searchsorted(weight, weight[-1] / 2 * np.array([1 - 1e-9, 1 + 1e-9]))
    return float(moves[order[middle]].mean())


def _variances(moves: Floats, sampling: Floats, known: Floats) -> Floats:
    """Fit `known + a * sampling + b` to the past moves, then widen it for leaves that are noisier.

    A past too short to show noise leaves only the step itself, where most leaves are taken as well.
    """
    steps = len(moves) - 1
    rows = slice(0, -1) if steps >= _MIN_NOISE_STEPS else slice(-1, None)
    # Moves are measured from the middle of this same past, which makes them look smaller.
    squares = moves[rows] ** 2 * ((steps + 1) / (steps - 1) if steps >= _MIN_NOISE_STEPS else 1)
    seen = np.flatnonzero(~np.isnan(squares))
    seen = seen[:: len(seen) // 5000 + 1]
    a, b = _fit_noise(*(column.ravel()[seen] for column in (squares, sampling[rows], known[rows])))
    variances = known + a * sampling + b + _LEAST_NOISE**2
    if steps < _MIN_NOISE_STEPS:
        return variances
    own = np.nan_to_num(known_median(squares / variances[rows])) / _MEDIAN_SQUARE
    count = np.count_nonzero(~np.isnan(squares), axis=0)
    return np.asarray(
        variances * np.maximum((own * count + _PRIOR_STEPS) / (count + _PRIOR_STEPS), 1)
    )


def _fit_noise(squares: Floats, sampling: Floats, known: Floats) -> tuple[float, float]:
    """Maximum likelihood by multiplicative updates, with the large squares capped."""
    if not len(squares):
        return 0.0, 0.0
    b = float(np.quantile(squares, 0.5, method="lower")) + _LEAST_NOISE**2
    a = b / float(np.median(sampling)) if sampling.any() else 0.0
    for _ in range(20):
        variance = known + a * sampling + b + _LEAST_NOISE**2
        excess = np.minimum(squares / variance, _CAPPED_SQUARE) / _CAPPED_MEAN
        if a:
            a *= float(np.average(excess, weights=sampling / variance))
        b *= float(np.average(excess, weights=variance**-2))
    return a, b
