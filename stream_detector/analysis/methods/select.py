"""Try several forecasting forms on recent history, and keep the one that erred least."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stream_detector.analysis import tails
from stream_detector.analysis.fit import (
    Fit,
    Flags,
    Floats,
    Progress,
    band_significance,
    known_median,
    noise_floor,
)
from stream_detector.analysis.grid import Grid
from stream_detector.analysis.kernels import smoothing
from stream_detector.analysis.kernels.smoothing import Band, State, Weights, smooth
from stream_detector.analysis.seasons import best_period, median_slope, shifted
from stream_detector.core.times import HOUR_MS, WEEK_MS, format_time

_COEFFICIENTS = [round(tenth / 10, 1) for tenth in range(1, 10)]
_AVERAGE_WINDOWS = (3, 7, 14, 28)
_MIN_WINDOW, _MAX_WINDOW = 84, 45_000
_FINE_WINDOW = 2000
_STARTING_CYCLES = 3
_LEARNING_REACH = 3.0  # in standard errors
_ERROR_MEMORY = 100  # values
_CHANGED = 2.0  # a mean squared error this many times the chosen form's own calls for a new choice
_MOST_CHOICES = 12
_LEAD_MS = 3 * HOUR_MS


class _Form(NamedTuple):
    name: str
    weights: Weights
    period: int = 1

    def coefficients(self) -> dict[str, float]:
        if self.weights.kind == smoothing.AVERAGE:
            return {"window": self.period}
        named = zip(("alpha", "beta", "gamma"), self.weights[1:], strict=True)
        return {name: value for name, value in named if value}


@dataclass
class _Model:
    """A form, and what it has learned."""

    form: _Form
    state: State
    season: Floats

    def run(self, values: Floats, band: Band) -> Floats:
        """Learn the values; the rows are each one's prediction and standard error."""
        return self._run(values, band, 0)[:2]

    def misses(self, values: Floats, band: Band, lead: int) -> Floats:
        """Learn the values; the rows are each one's error, and that of `lead` steps earlier."""
        expected, _, later = self._run(values, band, lead)
        return np.array([values - expected, values - shifted(later, lead)])

    def _run(self, values: Floats, band: Band, lead: int) -> Floats:
        out = np.empty((3, len(values)))
        self.state = smooth(values, self.form.weights, band, self.state, self.season, lead, out)
        return out

    def forecast(self, horizon: int) -> Floats:
        """The same rows for the coming steps, with the error growing as it does for this form."""
        kind, alpha, beta, gamma = self.form.weights
        ahead = np.arange(1, horizon + 1)
        level = self.state.level + ahead * self.state.trend
        season = self.season[(self.state.phase + ahead - 1) % self.form.period]
        if kind != smoothing.AVERAGE:
            level = level * season if kind == smoothing.MULTIPLICATIVE else level + season
        echo = alpha * (1 + ahead * beta) + gamma * (1 - alpha) * (ahead % self.form.period == 0)
        growth = 1 + self.state.gap * alpha**2 + np.cumsum(echo**2) - echo**2
        return np.array([level, np.sqrt(self.state.variance * growth)])


class _Choice(NamedTuple):
    """The best model, as it stands at the end of the window, and how it did there."""

    model: _Model
    rows: Floats
    variance: float
    errors: dict[str, float]


def fit(
    grid: Grid,
    values: Floats,
    confidence: float,
    horizon: int,
    max_error: float,
    progress: Progress | None,
) -> Fit:
    """Choose a form on the first weeks, follow the series, and choose again when it changes."""
    period, floor = best_period(values, grid.periods(), 2), noise_floor(values) ** 2
    window = max(min(4 * WEEK_MS // grid.step_ms, _MAX_WINDOW), _MIN_WINDOW, 4 * period)
    first = max(window, int(np.flatnonzero(~np.isnan(values))[:_MIN_WINDOW][-1]) + 1)
    lead = _LEAD_MS // grid.step_ms if period > 1 and grid.step_ms <= HOUR_MS else 0
    choice = _choose(values[:first], period, lead, floor)
    parts, chosen_at = [choice.rows], [0]
    stride = max(window // 4, len(values) // (4 * _MOST_CHOICES))
    for start in range(first, len(values), stride):
        block = values[start : start + stride]
        parts.append(choice.model.run(block, Band(_LEARNING_REACH, 1 / _ERROR_MEMORY, floor)))
        end = start + len(block)
        drift = choice.model.state.variance / choice.variance
        due = end - chosen_at[-1] >= len(values) / _MOST_CHOICES
        recent = values[end - window : end]
        if due and not 1 / _CHANGED < drift < _CHANGED and np.isnan(recent).mean() < 0.5:
            choice = _choose(recent, period, lead, floor)
            chosen_at.append(end - 1)
        if progress:
            progress(end / len(values))

    expected, error = np.concatenate([*parts, choice.model.forecast(horizon)], axis=1)
    lower, upper = _band(values, expected, error, confidence)
    significance = band_significance(values, expected, lower, upper)
    missed = _percentage_error(values, expected, significance > 1, window)
    details: dict[str, Any] = {
        "form": choice.model.form.name,
        "coefficients": choice.model.form.coefficients(),
        "season_steps": choice.model.form.period if choice.model.form.weights.gamma else 1,
        "rmse": choice.variance**0.5,
        "mape": missed,
        "predictable": missed <= max_error,
        "error_by_form": choice.errors,
        "chosen_at": [format_time(grid.time_ms[at]) for at in chosen_at],
    }
    notes = [
        f"The series is not predictable by this method: its mean absolute percentage error is "
        f"{missed:.0%}, above the limit of {max_error:.0%}. Do not rely on the band or forecast."
    ] * (missed > max_error)
    return Fit(expected, lower, upper, significance, significance > 1, details, tuple(notes))


def _band(values: Floats, expected: Floats, error: Floats, confidence: float) -> Floats:
    """The band at `confidence`; but two values in a row on one side are held to a narrower one."""
    count = len(values)
    error = error * tails.error_scale((values - expected[:count]) / error[:count], expected)
    misses = (values - expected[:count]) / error[:count]
    outer = tails.reach(misses, confidence)
    inner = min(tails.reach(misses, 1 - (1 - confidence) ** 0.5 / 2), outer)  # 95% for 99%
    side = np.sign(misses) * (np.abs(misses) > inner)
    second = (side != 0) & (side == shifted(side, 1))
    reach = np.full(len(expected), outer)
    reach[:count][(second | np.roll(second, -1)) & (np.abs(misses) <= outer)] = inner
    return np.array([expected - reach * error, expected + reach * error])


def _percentage_error(values: Floats, expected: Floats, anomaly: Flags, window: int) -> float:
    """The recent mean absolute percentage error, as a share.

    Zeros and anomalies are left out, and a value near zero counts for at most 100%.
    """
    missed = np.abs(values - expected[: len(values)])
    counted = np.flatnonzero(~np.isnan(missed) & (values != 0) & ~anomaly)[-window:]
    if not len(counted):
        return float(np.nansum(missed) > 0)
    return float(np.minimum(missed[counted] / np.abs(values[counted]), 1).mean())


def _choose(values: Floats, period: int, lead: int, floor: float) -> _Choice:
    """Run every form over the window. Errors are capped alike, so no outlier picks the form.

    A form is also judged `lead` steps further ahead: at fine steps, one that merely repeats the
    last value would win otherwise, and it can neither forecast nor see a fault that lasts.
    """
    known = np.flatnonzero(~np.isnan(values))
    cycles = min(_STARTING_CYCLES, len(values) // period - 1)
    begin = cycles * period if period > 1 else int(known[min(len(known) // 4, 7)])
    scored = known[known >= max(begin, lead)]
    if period > 1 and (len(scored) < 4 or known[0] >= begin):
        return _choose(values, 1, 0, floor)
    caps = np.array([[_error_cap(values, (steps, period), floor)] for steps in (1, 1 + lead)])
    starts = _Starts(values[:begin], period, float(caps[0, 0]) ** 2)
    best: dict[str, tuple[float, float, _Form]] = {}
    for form in _forms(period, starts.positive, len(values) > _FINE_WINDOW):
        missed = starts.model(form).misses(values, Band(1.0, 0.0, 0.0), lead)[:, scored]
        squares = np.mean(missed.clip(-caps, caps) ** 2, axis=1)
        if form.name not in best or squares.mean() < best[form.name][0]:
            best[form.name] = float(squares.mean()), max(float(squares[0]), floor), form
    _, variance, form = min(best.values(), key=lambda entry: entry[0])

    model = starts.model(form)
    model.state = model.state._replace(variance=variance)
    # The first values set the start, so their errors are too small to learn the variance from.
    early = model.run(values[:begin], Band(_LEARNING_REACH, 0.0, floor))
    if form.weights.gamma and cycles < _STARTING_CYCLES:
        early[:] = np.nan
    rest = model.run(values[begin:], Band(_LEARNING_REACH, 1 / _ERROR_MEMORY, floor))
    errors = {name: entry[0] ** 0.5 for name, entry in best.items()}
    return _Choice(model, np.concatenate([early, rest], axis=1), variance, errors)


def _error_cap(values: Floats, lags: tuple[int, int], floor: float) -> float:
    """Well beyond what repeating an earlier value usually misses by."""
    misses = [np.abs(values - shifted(values, lag)) for lag in lags]
    misses = [miss for miss in misses if not np.isnan(miss).all()]
    misses = misses or [np.abs(np.diff(values[~np.isnan(values)]))]
    return 4 * max(float(min(np.nanquantile(miss, 0.8) for miss in misses)), floor**0.5)


def _forms(period: int, positive: bool, fine: bool) -> Iterator[_Form]:
    """From the simplest on, so that it wins a tie. Holt-Winters is also tried with no trend.

    At `fine` steps a quick trend is only noise, and trying it would take most of the time.
    """
    for alpha in _COEFFICIENTS:
        yield _Form("single smoothing", Weights(smoothing.ADDITIVE, alpha, 0.0, 0.0))
    for window in _AVERAGE_WINDOWS:
        yield _Form("moving average", Weights(smoothing.AVERAGE, 1 / window, 0.0, 0.0), window)
    for alpha, beta in itertools.product(_COEFFICIENTS, repeat=2):
        yield _Form("double smoothing", Weights(smoothing.ADDITIVE, alpha, beta, 0.0))
    if period == 1:
        return
    trends = [0.0, *_COEFFICIENTS[: 1 if fine else None]]
    for triple in itertools.product(_COEFFICIENTS, trends, _COEFFICIENTS):
        yield _Form("additive Holt-Winters", Weights(smoothing.ADDITIVE, *triple), period)
        if positive:
            weights = Weights(smoothing.MULTIPLICATIVE, *triple)
            yield _Form("multiplicative Holt-Winters", weights, period)


class _Starts:
    """Each form's first state, from medians of the first values."""

    def __init__(self, values: Floats, period: int, variance: float) -> None:
        known = np.flatnonzero(~np.isnan(values))
        lag = period if period > 1 else max(len(values) // 2, 1)
        self._trend = median_slope(values, lag)
        flat = values - self._trend * (np.arange(len(values)) + 1)
        self._first = float(np.median(flat[known[:5]]))
        profile = known_median(flat.reshape(-1, period))
        seen = np.flatnonzero(~np.isnan(profile))
        self._profile = np.interp(np.arange(period), seen, profile[seen], period=period)
        self._variance = variance
        self.positive = bool(self._profile.min() > 0)

    def model(self, form: _Form) -> _Model:
        kind, _, beta, gamma = form.weights
        level, season = self._first, np.full(form.period, self._first * (kind == smoothing.AVERAGE))
        if gamma:
            level = float(self._profile.mean())
            season = self._profile - level if kind == smoothing.ADDITIVE else self._profile / level
        return _Model(
            form, State(level, self._trend if beta else 0.0, self._variance, 0, 0), season
        )
