"""Short, medium and long models vote on each value, from the values before it.

Both kinds of model are linear in their window, so each is a fixed matrix and a whole series is
judged with a few products.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from stream_detector.analysis.fit import (
    Fit,
    Floats,
    Integers,
    Judgement,
    known_median,
    noise_floor,
    usable,
)
from stream_detector.analysis.seasons import best_period, usual_shape

WINDOWS = (4, 21, 56)
MIN_POINTS = 22

_WEIGHTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_SMOOTHING = np.array([(a, b) for a in _WEIGHTS for b in _WEIGHTS if b <= a])
_CHUNK = 2048


class Tally(NamedTuple):
    """The outcome of votes. Beyond `lower` or `upper`, a quorum misses on that side."""

    significance: Floats
    misses: Floats
    expected: Floats
    lower: Floats
    upper: Floats
    expected_low: Floats
    expected_high: Floats


def tally(values: Floats, predictions: Floats, widths: Floats, quorum: float = 0.5) -> Tally:
    """Count the votes on each value. A row is a model, NaN where it has too few points.

    `quorum` is a share of the voters if under 1, else their number. The significance is the
    least factor by which all widths must grow for fewer than that to miss.
    """
    voters = np.count_nonzero(~np.isnan(predictions), axis=0)
    needed = np.ceil(quorum * voters) if quorum < 1 else np.minimum(quorum, voters)
    # Far ahead only two models are left, and the narrower one alone would promise too much.
    needed = np.where(np.isnan(values) & (voters == 2), 2, needed)
    column = np.arange(len(values))

    def ranked(rows: Floats, rank: Floats) -> Floats:
        return np.asarray(np.sort(rows, axis=0)[rank.astype(int) - 1, column])

    distance = np.abs(values - predictions) / widths
    second = np.where(voters > 2, 2.0, 1.0)
    return Tally(
        significance=-ranked(-distance, needed),
        misses=(distance > 1).sum(axis=0).astype(np.float64),
        expected=known_median(predictions),
        lower=-ranked(widths - predictions, needed),
        upper=ranked(predictions + widths, needed),
        expected_low=ranked(predictions, second),
        expected_high=-ranked(-predictions, second),
    )


def judge_last(values: ArrayLike, period: int = 1, confidence: float = 0.99) -> Judgement | None:
    """Judge the newest of evenly spaced values; None if it is missing or there are too few.

    A season of `period` steps (7 for days) is taken out if the values show one.
    """
    recent = usable(values)[-2 * WINDOWS[-1] - 4 * period :]
    if np.isfinite(recent).sum() < MIN_POINTS:
        return None
    position = np.arange(len(recent))
    return fit(recent, confidence, position, [period]).judgement(len(recent) - 1)


def fit(
    values: Floats, confidence: float, position: Integers, periods: list[int], quorum: float = 0.5
) -> Fit:
    """Judge every value that has enough before it, less the best of the `periods`' seasons.

    `position` counts steps on the local clock, and runs on through the forecast.
    """
    count, horizon, period = len(values), len(position) - len(values), best_period(values, periods)
    season = usual_shape(values, period, position) if period > 1 else np.zeros(len(position))
    plain = values - season[:count]
    known = np.flatnonzero(~np.isnan(plain))
    judged, floor = plain[known], noise_floor(values)

    # A spike would widen the models after it, so a second round sees it at the band's edge.
    first = tally(judged, *_predict(judged, confidence, floor, 0), quorum)
    edge = np.where(judged > first.expected, first.upper, first.lower)
    history = np.where(first.significance > 1, edge, judged)
    ahead = np.concatenate([judged, np.full(horizon, np.nan)])
    votes = tally(ahead, *_predict(history, confidence, floor, horizon), quorum)

    def placed(column: Floats) -> Floats:
        whole = np.full(count + horizon, np.nan)
        whole[np.concatenate([known, np.arange(count, count + horizon)])] = column
        return whole

    significance = placed(votes.significance)[:count]
    return Fit(
        expected=placed(votes.expected) + season,
        lower=placed(np.minimum(votes.lower, votes.expected)) + season,
        upper=placed(np.maximum(votes.upper, votes.expected)) + season,
        significance=significance,
        anomaly=significance > 1,
        details={"windows": list(WINDOWS), "quorum": quorum, "season_steps": period},
        extras={
            "expected_low": placed(votes.expected_low) + season,
            "expected_high": placed(votes.expected_high) + season,
            "models_missed": placed(votes.misses),
        },
    )


class _Models(NamedTuple):
    """Linear maps from a window, for the regression line and then each pair of weights."""

    errors: Floats  # [model, step, window]
    level: Floats  # [model, window]
    trend: Floats  # [model, window]


@functools.cache
def _models(window: int) -> _Models:
    steps = np.arange(window) - (window - 1) / 2
    slope, mean, unit = steps / (steps @ steps), np.full(window, 1 / window), np.eye(window)
    # Smoothing starts on the regression line; with weights of zero it stays there.
    alpha, beta = np.vstack([(0.0, 0.0), _SMOOTHING]).T[:, :, None]
    level = np.tile(mean + slope * (steps[0] - 1), (len(alpha), 1))
    trend = np.tile(slope, (len(alpha), 1))
    errors = np.empty((len(alpha), window, window))
    for step in range(window):
        error = errors[:, step] = unit[step] - level - trend
        level, trend = level + trend + alpha * error, trend + alpha * beta * error
    return _Models(errors, level, trend)


def _predict(
    values: Floats, confidence: float, floor: float, horizon: int
) -> tuple[Floats, Floats]:
    """Each model's prediction and width for every value, and for `horizon` steps more.

    A trend is carried no further than its window is long, and then only the longest models go on.
    """
    count = len(values)
    predictions, widths = np.full((2, 2 * len(WINDOWS), count + horizon), np.nan)
    for row, window in enumerate(w for w in WINDOWS if w <= count):
        windows = sliding_window_view(values, window)
        parts = [_estimate(windows[at : at + _CHUNK]) for at in range(0, len(windows), _CHUNK)]
        level, trend, error, alpha, beta = np.concatenate(parts, axis=2)
        place = np.arange(window, count + horizon)
        origin, ahead = np.minimum(place, count) - window, np.maximum(place - count, 0) + 1.0
        if any(window < longer <= count for longer in WINDOWS):
            ahead[ahead > window] = np.nan
        growth = _variance_growth(window, ahead, alpha[:, origin], beta[:, origin])
        quantile = -stdtrit(window - 2, (1 - confidence) / 2)
        rows = slice(2 * row, 2 * row + 2)
        predictions[rows, window:] = level[:, origin] + np.minimum(ahead, window) * trend[:, origin]
        widths[rows, window:] = quantile * np.maximum(error[:, origin], floor) * np.sqrt(growth)
    return predictions, widths


def _estimate(windows: Floats) -> Floats:
    """Level, trend, standard error and weights: [figure, regression or best smoothing, window]."""
    count, window = windows.shape
    models, origin = _models(window), windows[:, -1]
    centred = (windows - origin[:, None]).T
    errors = (models.errors.reshape(-1, window) @ centred).reshape(-1, window, count)
    squares = np.einsum("mst,mst->mt", errors, errors)
    chosen = np.array([np.zeros(count, int), 1 + squares[1:].argmin(axis=0)])
    level, trend, squares = (
        np.take_along_axis(rows, chosen, axis=0)
        for rows in (models.level @ centred, models.trend @ centred, squares)
    )
    alpha, beta = np.vstack([(0.0, 0.0), _SMOOTHING]).T[:, chosen]
    return np.array([origin + level, trend, np.sqrt(squares) / math.sqrt(window - 2), alpha, beta])


def _variance_growth(window: int, ahead: Floats, alpha: Floats, beta: Floats) -> Floats:
    """A forecast's variance in standard errors squared: the line's own, plus smoothing's."""
    line = 1 / window + 12 * (ahead + (window - 1) / 2) ** 2 / (window * (window**2 - 1))
    drift = alpha**2 * (ahead - 1) * (1 + ahead * beta + ahead * (2 * ahead - 1) * beta**2 / 6)
    return np.asarray(1 + line + drift)
