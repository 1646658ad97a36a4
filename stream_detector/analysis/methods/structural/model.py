"""Fitting the structural model within a budget, and summing up its draws."""

import time
from typing import Any, NamedTuple

import numpy as np

from stream_detector.analysis import tails
from stream_detector.analysis.fit import Fit, Flags, Floats, Progress, band_significance
from stream_detector.analysis.grid import Grid
from stream_detector.analysis.methods.structural.design import Regressor, rare_occasions, regressors
from stream_detector.analysis.methods.structural.sampler import Chain, Draw, Problem, split_r_hat
from stream_detector.analysis.methods.structural.scale import Scale, choose_scale
from stream_detector.analysis.methods.structural.slow_level import (
    mark_lasting_faults,
    slow_level,
    temper_forecast,
)
from stream_detector.core.times import DAY_MS
from stream_detector.schedule.special_days import SpecialDays

_CHAINS = 2
_WARM_UP = 0.3  # of the budget
_LEAST_KEPT = 4
_CONVERGED = 1.1
_SLOW_MS, _MIN_SLOW_STEPS = 5 * DAY_MS, 29


class Budget(NamedTuple):
    """Sampling ends after `iterations` sweeps of each chain, or after `seconds` if sooner."""

    iterations: int
    seconds: float | None
    seed: int
    progress: Progress | None


class _Summary:
    """Running sums of the draws' long columns, and the short ones whole."""

    def __init__(self) -> None:
        self.draws: list[Draw] = []
        self._origin: Floats | float = 0.0
        self._sum: Floats | float = 0.0
        self._squares: Floats | float = 0.0

    def add(self, draw: Draw) -> None:
        if not self.draws:
            self._origin = draw.mean
        offset = draw.mean - self._origin
        self._sum, self._squares = self._sum + offset, self._squares + offset**2 + draw.variance
        self.draws.append(draw._replace(mean=np.empty(0), variance=np.empty(0)))

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the posterior predictive distribution."""
        offset = np.asarray(self._sum) / len(self.draws)
        return self._origin + offset, np.sqrt(self._squares / len(self.draws) - offset**2)

    def coefficients(self) -> Floats:
        """[draw, regressor]."""
        return np.array([draw.coefficients for draw in self.draws])

    def r_hat(self) -> float:
        """The worst diagnostic of the likelihood and of the error a step ahead."""
        traces = np.array([(d.log_likelihood, np.hypot(*d.sds[:2])) for d in self.draws]).T
        return max(split_r_hat(trace.reshape(-1, _CHAINS).T) for trace in traces)


def fit(
    grid: Grid,
    values: Floats,
    confidence: float,
    horizon: int,
    special: SpecialDays | None,
    budget: Budget,
    aggregate: Floats | None = None,
) -> Fit:
    """Predict each value from all the others. `aggregate` is a further regressor, in any units."""
    scale = choose_scale(values, grid.periods())
    scaled = scale.apply(values)
    columns = regressors(grid.extended(horizon), scaled, special)
    if aggregate is not None and aggregate.any():
        column = np.append(aggregate / aggregate.std(), np.zeros(horizon))
        columns.append(Regressor("the aggregate", "measured", 3 * column))
    slab = max(float(np.nanstd(scaled)), 5.0)
    design = np.zeros((len(values) + horizon, len(columns)))
    for at, regressor in enumerate(columns):
        design[:, at] = regressor.column * (1 if regressor.kind == "measured" else slab)
    priors = np.array([regressor.prior for regressor in columns])
    seen = ~np.isnan(values)
    # Once a chain took such a value for an outlier, nothing would lead it back to the effect.
    problem = Problem(scaled, design, priors, rare_occasions(columns, seen), scale.floor)
    chains = [Chain(problem, [budget.seed, number]) for number in range(_CHAINS)]
    summary, iterations = _sample(chains, budget)

    slow_width = max(_SLOW_MS // grid.step_ms, _MIN_SLOW_STEPS) | 1
    mean, reach = _band(summary, problem, slow_width, confidence)
    expected, lower, upper = map(scale.undo, (mean, mean - reach, mean + reach))
    significance = band_significance(values, expected, lower, upper)

    r_hat, typical = summary.r_hat(), float(np.median(mean[: len(values)]))
    slopes = np.array([draw.slope for draw in summary.draws])
    details: dict[str, Any] = {
        "scale": scale.name,
        "iterations": iterations,
        "chains": _CHAINS,
        "seed": budget.seed,
        "r_hat": r_hat,
        "converged": r_hat < _CONVERGED,
        "trend_per_step": float(_change(scale, typical, slopes).mean()),
    }
    for kind in ("holiday", "weekday"):
        details[f"{kind}s"] = [
            _effect(regressor, draws * slab, scale, typical, seen)
            for regressor, draws in zip(columns, summary.coefficients().T, strict=True)
            # What merely goes with a special day is listed only where it matters.
            if regressor.kind == kind and max(regressor.prior, np.mean(draws != 0)) >= 0.5
        ]
    notes = [
        f"The sampler has not converged (R-hat {r_hat:.2f}, above {_CONVERGED}): "
        "more iterations may change the result."
    ] * (r_hat >= _CONVERGED)
    return Fit(expected, lower, upper, significance, significance > 1, details, tuple(notes))


def _band(
    summary: _Summary, problem: Problem, slow_width: int, confidence: float
) -> tuple[Floats, Floats]:
    """The middle of the band and its reach, on the model's scale."""
    (mean, sd), coefficients = summary.moments(), summary.coefficients()
    count, regression = len(problem.values), problem.design @ coefficients.mean(axis=0)
    level, rest = mean - regression, problem.values - regression[:count]
    slow = slow_level(rest, slow_width)
    if slow is not None and len(mean) > count:
        _, level_sd, slope_sd = np.mean([draw.sds for draw in summary.draws], axis=0)
        walk_sd = np.sqrt(slow_width * level_sd**2 + slow_width**3 / 3 * slope_sd**2)
        spread = temper_forecast(rest, slow, slow_width, walk_sd, level[count:])
        if spread is not None:
            doubt = (problem.design[count:] @ coefficients[:: len(coefficients) // 50 + 1].T).std(1)
            sd[count:] = np.minimum(sd[count:], np.maximum(np.hypot(spread, doubt), sd[count]))
    misses = rest - level[:count]
    sd *= tails.error_scale(misses / sd[:count], level + regression)
    reach = sd * tails.reach(misses / sd[:count], confidence)
    if slow is not None:
        mark_lasting_faults(rest, slow, level, reach, confidence)
    return level + regression, reach


def _sample(chains: list[Chain], budget: Budget) -> tuple[_Summary, int]:
    summary, iterations, spent = _Summary(), 0, 0.0
    for chain in chains:  # before the clock starts, since the first sweep may have to compile
        chain.sweep(tuning=True)
    started = time.monotonic()
    while spent < 1 or len(summary.draws) < _LEAST_KEPT * len(chains):
        for chain in chains:
            draw = chain.sweep(tuning=spent < _WARM_UP)
            if spent >= _WARM_UP:
                summary.add(draw)
        iterations += 1
        spent = iterations / budget.iterations
        if budget.seconds:
            spent = max(spent, (time.monotonic() - started) / budget.seconds)
        if budget.progress:
            budget.progress(min(spent, 1.0))
    return summary, iterations


def _change(scale: Scale, level: float, moves: Floats) -> Floats:
    """What moves on the model's scale come to in the series' own units, from a given level."""
    return scale.undo(level + moves) - scale.undo(np.array(level))


def _effect(
    regressor: Regressor, draws: Floats, scale: Scale, typical: float, known: Flags
) -> dict[str, Any]:
    """A regressor's effect on a typical value, with its 95% credible interval."""
    changes, level = _change(scale, typical, draws), float(scale.undo(np.array(typical)))
    effect = float(_change(scale, typical, draws.mean()))
    lower, upper = np.quantile(changes, [0.025, 0.975]).tolist()
    return {
        "name": regressor.name,
        "effect": effect,
        "effect_lower": lower,
        "effect_upper": upper,
        "relative_effect": effect / level if level > 0 else None,
        "inclusion_probability": float(np.mean(draws != 0)),
        "values": int(regressor.column[: len(known)][known].sum()),
    }
