"""What each leaf was expected to be, how far it moved, and how far it moves by chance.

A leaf is one combination of all the dimensions. Arrays are [step, leaf], oldest first, and the last
step is the one to explain. Moves are on a scale where one fault shifts all its leaves about alike,
whatever their size: the angle for a share of counts, and the relative change for all else.
"""

from typing import NamedTuple

import numpy as np

from stream_detector.analysis.fit import MEDIAN_SIZE, Floats, is_whole, known_median

PAST_STEPS = 12

_PRIOR_COUNT = 20  # a leaf's share starts as this many trials at the overall share
_PRIOR_STEPS = 4  # a leaf's own noise starts as this many steps at the common noise
_LEAST_NOISE = 1e-3
_MIN_NOISE_STEPS = 3
_MOST_FITTED = 5000
_CLEARLY_LESS = 0.6
_CAPPED_SQUARE, _CAPPED_MEAN = 4.0, 0.92  # the mean of a standard normal's square, so capped


class Baseline(NamedTuple):
    """`expected` is a leaf's value, or its ratio. A leaf that says nothing has a NaN move.

    `swing` is the standard error of the foreseen common movement that the expected values include.
    `parts` is each leaf's expected value over its size now, where moves are relative changes.
    """

    expected: Floats
    moves: Floats
    variances: Floats
    swing: float = 0.0
    parts: Floats | None = None


def sum_baseline(values: Floats) -> Baseline:
    """The baseline of a metric that is a sum. It is the past's mean, with old faults clipped."""
    whole = is_whole(values)
    values, swing = _steadied(values, values.sum(axis=1))
    middle = np.median(values[:-1], axis=0)
    slack = 3 * np.median(np.abs(values[:-1] - middle), axis=0) + whole
    expected = np.clip(values[:-1], middle - slack, middle + slack).mean(axis=0)
    size = np.maximum(np.abs(values), np.abs(expected))
    size[size == 0] = np.nan
    moves = (values - expected) / size
    rounding = whole / (4 * size**2)
    variances = _variances(moves, rounding, 1 / size, np.abs(expected) / size)
    return Baseline(expected, moves, variances, swing, expected / size[-1])


def ratio_baseline(values: Floats, per: Floats) -> Baseline:
    """The baseline of a metric that is one sum over another."""
    weight, totals = np.where(per > 0, per, np.nan), per.sum(axis=1)
    rates, overall = values / weight, values.sum(axis=1) / np.where(totals > 0, totals, np.nan)
    is_share = is_whole(values) and is_whole(per) and np.all((values >= 0) & (values <= per))
    rates, swing = (rates, 0.0) if is_share else _steadied(rates, overall)
    typical = float(np.nanmedian(overall[:-1]))
    usual = np.nan_to_num(known_median(rates[:-1]), nan=typical)
    if is_share:
        return _share_baseline(values, per, usual, typical)
    size = np.maximum(np.abs(rates), np.abs(usual))
    size[size == 0] = np.nan
    moves, relative = (rates - usual) / size, np.abs(usual) / size
    return Baseline(usual, moves, _variances(moves, 0 * moves, relative / weight, relative), swing)


def _steadied(table: Floats, whole: Floats) -> tuple[Floats, float]:
    """Where the leaves rise and fall together, their past at the level foreseen for the last step.

    A daily wave would otherwise count as noise. Also gives that forecast's relative error.
    """
    past, whole = table[:-1], whole[:-1]
    if len(past) <= _MIN_NOISE_STEPS or table.shape[1] < 2 or not np.all(whole > 0):
        return table, 0.0
    if _unrest(past / whole[:, None]) >= _CLEARLY_LESS * _unrest(past):
        return table, 0.0
    logs = np.log(whole)
    # For the third step and each later one: the middle, the last level, the last level's trend.
    guesses = np.array(
        [np.full(len(logs) - 1, np.median(logs)), logs[1:], logs[1:] + np.diff(logs)]
    )
    errors = np.median(np.abs(guesses[:, :-1] - logs[2:]), axis=1)
    best = (errors * [_CLEARLY_LESS, 1, 1]).argmin()
    steady = past * np.exp(guesses[best, -1] - logs)[:, None]
    return np.vstack([steady, table[-1]]), float(errors[best] / MEDIAN_SIZE)


def _unrest(past: Floats) -> float:
    """How far a typical leaf strays from its middle, as a share of it."""
    middle = known_median(past)
    strays = np.abs(past / np.where(middle != 0, middle, np.nan) - 1)
    return 0.0 if np.isnan(strays).all() else float(np.nanmedian(strays))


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
    return Baseline(share, moves, _variances(moves, 1 / (4 * size + 2), np.ones_like(size)))


def shared_move(moves: Floats, variances: Floats, quantile: float) -> float:
    """A quantile of one step's moves, in which steadier leaves weigh more."""
    known = ~np.isnan(moves)
    if not known.any():
        return 0.0
    weights = variances[known] ** -0.5
    return float(np.quantile(moves[known], quantile, weights=weights, method="inverted_cdf"))


def own_past_correction(steps: int) -> float:
    """How much larger a new step's variance is than that of the past around its own middle."""
    return (steps + 1) / (steps - 1) if steps >= _MIN_NOISE_STEPS else 1.0


def _variances(moves: Floats, known: Floats, *parts: Floats) -> Floats:
    """Fit `known` plus multiples of `parts` to the past moves; widen it for noisier leaves.

    A past too short to show noise leaves only the step itself, where most leaves are taken as well.
    """
    steps = len(moves) - 1
    rows = slice(0, -1) if steps >= _MIN_NOISE_STEPS else slice(-1, None)
    squares = moves[rows] ** 2 * own_past_correction(steps)
    seen = np.flatnonzero(~np.isnan(squares))
    seen = seen[:: len(seen) // _MOST_FITTED + 1]
    known = known + _LEAST_NOISE**2
    columns = (column.ravel()[seen] for column in (squares, known[rows], *(p[rows] for p in parts)))
    multiples = _fit_noise(*columns) if len(seen) else np.zeros(len(parts))
    variances = known + np.tensordot(multiples, parts, 1)
    if steps < _MIN_NOISE_STEPS:
        return variances
    own = np.nan_to_num(known_median(squares / variances[rows])) / MEDIAN_SIZE**2
    count = np.count_nonzero(~np.isnan(squares), axis=0)
    widening = (own * count + _PRIOR_STEPS) / (count + _PRIOR_STEPS)
    return np.asarray(variances * np.maximum(widening, 1))


def _fit_noise(squares: Floats, known: Floats, *parts: Floats) -> Floats:
    """Maximum likelihood by multiplicative updates, with the large squares capped."""
    shapes = np.array(parts) + 1e-100
    multiples = (np.quantile(squares, 0.5, method="lower") + known.min()) / shapes.mean(axis=1)
    for _ in range(20):
        variances = known + multiples @ shapes
        excess = np.minimum(squares / variances, _CAPPED_SQUARE) / _CAPPED_MEAN
        weights = (shapes / variances) ** 2
        multiples *= weights @ excess / weights.sum(axis=1)
    return np.asarray(multiples)
