"""Looking back over one series, by whichever method is asked for or suits its length."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stream_detector.analysis.fit import Fit, Floats, Integers, Progress
from stream_detector.analysis.grid import Grid, format_step, gather, parse_step, place
from stream_detector.analysis.methods import gesd, vote
from stream_detector.analysis.request import (
    Method,
    Request,
    Time,
    to_numbers,
    to_time,
    to_times,
    to_zone,
)
from stream_detector.analysis.result import Analysis, Band
from stream_detector.analysis.seasons import shifted
from stream_detector.core.errors import InputError

_MIN_POINTS = {"gesd": gesd.MIN_POINTS, "vote": vote.MIN_POINTS, "select": 12, "structural": 14}
_VOTE_BELOW = 100
_STRUCTURAL_BELOW = 100_000
_MAX_STRUCTURAL_STEPS = 400_000
_MAX_PERCENTAGE_ERROR = 0.25
_ITERATIONS, _LEAST_ITERATIONS = 300, 40
_SAMPLER_WORK = 3_000_000  # steps times iterations, past which the default number is cut


def analyze(
    times: Iterable[Time] | ArrayLike,
    values: Iterable[float | None] | ArrayLike,
    method: Method | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Analysis:
    """Find a series' anomalies and expected ranges, and forecast it.

    `times` are datetimes, dates, RFC 3339 texts or Unix times, in any order; None and NaN among
    the `values` are gaps. `method` is "gesd", "vote", "select" or "structural"; without one, the
    series' length decides. The commonest `options` are `confidence` or `sigma`, `side`,
    `forecast` (steps), `holidays` ("US"), `zone`, `start`, `end` and `resolution` ("1h", "day").
    `progress` is called with the share of the work done. Unfit input raises an InputError.

    >>> days = [f"2026-03-{day:02}" for day in range(1, 13)]
    >>> found = analyze(days, [10, 12, 11, 9, 10, 11, 40, 10, 12, 9, 11, 10])
    >>> [(one["timestamp"], one["value"]) for one in found.anomalies]
    [('2026-03-07T00:00:00Z', 40.0)]
    """
    request = Request(method=method, **options)
    time_ms = to_times(times, to_zone(request.zone))
    return analyze_series(time_ms, to_numbers(values, len(time_ms), "values"), request, progress)


def analyze_series(
    time_ms: Integers, values: Floats, request: Request, progress: Progress | None = None
) -> Analysis:
    """The same, for checked input."""
    grid, rows, places = lay_out(time_ms, values, request)
    even = gather(grid, places, values[rows], request.combine if request.resolution else "mean")
    merged = 0 if request.resolution else len(rows) - np.count_nonzero(~np.isnan(even))
    note = f"{merged:,} values shared a step of {format_step(grid.step_ms)} and were averaged."
    return analyze_grid(grid, even, request, progress, notes=[note] * bool(merged))


def lay_out(time_ms: Integers, values: Floats, request: Request) -> tuple[Grid, Integers, Integers]:
    """The grid for the values in the asked range; their rows, oldest first; and their places."""
    zone = to_zone(request.zone)
    kept = ~np.isnan(values)
    if not kept.any():
        raise InputError("there are no values to analyze")
    if request.start is not None:
        kept &= time_ms >= to_time(request.start, zone)
    if request.end is not None:
        kept &= time_ms < to_time(request.end, zone)
    if not kept.any():
        raise InputError("no value lies between the start and the end")
    rows = np.flatnonzero(kept)
    rows = rows[np.argsort(time_ms[rows], kind="stable")]
    grid, places = place(time_ms[rows], zone, request.resolution_ms())
    return grid, rows, places


def analyze_grid(
    grid: Grid,
    values: Floats,
    request: Request,
    progress: Progress | None = None,
    notes: Iterable[str] = (),
    aggregate: Floats | None = None,
) -> Analysis:
    """Analyze values that are already on a grid. `aggregate` is a regressor for `structural`."""
    count, known = len(values), values[~np.isnan(values)]
    method = request.named_method() or _suitable(len(known), count, request)
    _check_length(method, len(known), count, grid)
    time_ms = grid.extended(request.forecast).time_ms
    confidence = request.confidence_for(method)
    two_sided = confidence if request.side == "both" else 2 * confidence - 1
    fit = _fit(method, grid, values, two_sided, request, progress, aggregate)

    least = 0 if known.min() >= 0 else -np.inf
    columns = [time_ms, *(np.maximum(c, least) for c in (fit.expected, fit.lower, fit.upper))]
    band, ahead = (Band(*(c[part] for c in columns)) for part in (slice(count), slice(count, None)))
    above = (values > band.upper) & (request.side != "below")
    below = (values < band.lower) & (request.side != "above")
    flagged = fit.anomaly & (above | below) & (fit.significance >= request.min_significance)
    said = [*_remarks(method, len(known), request), *notes, *fit.notes]
    if np.abs(known).mean() < request.min_volume:
        flagged[:] = False
        said.append(f"The mean value is under {request.min_volume:g}, so no anomaly is reported.")
    return Analysis(
        method=method,
        confidence=confidence,
        side=request.side,
        step_ms=grid.step_ms,
        zone=grid.zone,
        values=values,
        band=band,
        significance=fit.significance,
        flagged=flagged,
        ahead=ahead,
        details=fit.details,
        notes=tuple(said),
        extras=fit.extras,
    )


def default_iterations(steps: int) -> int:
    """The sampler's sweeps for a series of this length. A long one needs fewer, and costs more."""
    return max(min(_ITERATIONS, _SAMPLER_WORK // steps), _LEAST_ITERATIONS)


def _suitable(known: int, steps: int, request: Request) -> Method:
    if known < gesd.SHORT_POINTS:
        return "gesd"
    if request.special_days() and steps <= _MAX_STRUCTURAL_STEPS:
        return "structural"
    if known < _VOTE_BELOW:
        return "vote"
    return "structural" if steps < _STRUCTURAL_BELOW else "select"


def _check_length(method: Method, known: int, steps: int, grid: Grid) -> None:
    step = format_step(grid.step_ms)
    if known < _MIN_POINTS[method]:
        other = f"; gesd needs {gesd.MIN_POINTS}" * (known >= gesd.MIN_POINTS)
        raise InputError(
            f"the series is too short for {method}, which needs {_MIN_POINTS[method]} values: "
            f"it has {known} at a step of {step}{other}"
        )
    if method == "structural" and steps > _MAX_STRUCTURAL_STEPS:
        raise InputError(
            f"the series is too long for structural, which takes {_MAX_STRUCTURAL_STEPS:,} steps: "
            f"it has {steps:,} of {step}; give a coarser resolution, or a start and an end"
        )


def _remarks(method: Method, known: int, request: Request) -> Iterable[str]:
    if not request.named_method():
        yield f"The method is {method}, chosen for a series of {known:,} values."
    if method != "structural" and request.special_days():
        yield f"The method {method} takes no account of holidays and events; structural does."
    if method == "gesd" and known > 2 * gesd.SHORT_POINTS:
        yield "The method gesd is meant for short series; the others follow a level and a season."


def _fit(
    method: Method,
    grid: Grid,
    values: Floats,
    confidence: float,
    request: Request,
    progress: Progress | None,
    aggregate: Floats | None,
) -> Fit:
    horizon = request.forecast
    if method == "gesd":
        return gesd.fit(values, confidence, horizon, _lag_steps(grid, values, request))
    if method == "vote":
        position = grid.extended(horizon).positions()
        return vote.fit(values, confidence, position, grid.periods(), request.quorum or 0.5)
    # These two load Numba, which the others can do without.
    if method == "select":
        from stream_detector.analysis.methods import select

        limit = _MAX_PERCENTAGE_ERROR if request.max_error is None else request.max_error
        return select.fit(grid, values, confidence, horizon, limit, progress)
    from stream_detector.analysis.methods.structural import model

    iterations = request.iterations or default_iterations(len(values))
    budget = model.Budget(iterations, request.seconds, request.seed, progress)
    return model.fit(grid, values, confidence, horizon, request.special_days(), budget, aggregate)


def _lag_steps(grid: Grid, values: Floats, request: Request) -> int:
    if request.lag is None:
        return gesd.useful_lag(values, grid.periods())
    if request.lag == "none":
        return 0
    lag = grid.steps_in(parse_step(request.lag))
    if not lag:
        step = format_step(grid.step_ms)
        raise InputError(f"the lag {request.lag} is not a whole number of steps of {step}")
    pairs = np.count_nonzero(~np.isnan(values - shifted(values, lag)))
    if pairs < gesd.MIN_POINTS:
        raise InputError(
            f"the series is too short for the lag {request.lag}: {pairs} values have one "
            f"{lag} steps earlier, and gesd needs {gesd.MIN_POINTS}"
        )
    return lag
