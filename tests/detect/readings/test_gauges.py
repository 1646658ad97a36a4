"""Gauges that fill and reset, and the bounds of a band."""

import numpy as np
import pytest

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS
from tests.support.models import Watcher, check, flat, reasons


def filling(period_ms, step_ms, cycles, start=0.0, unit=1.0):
    """It fills eight times as fast for a while in the last cycle."""
    curve = flat(cycles * period_ms / DAY_MS, step_ms)
    curve.values = np.random.default_rng(2).gamma(9, 1, len(curve.times))
    curve.fault((cycles - 0.7) * period_ms, 6 * step_ms, lambda y: y * 8)
    curve.values = start + unit * np.cumsum(curve.values.reshape(cycles, -1), axis=1).ravel()
    return curve


@pytest.mark.parametrize(
    ("period_ms", "step_ms", "start", "unit"),
    [
        (6 * HOUR_MS, MINUTE_MS, 0, 1e6),
        (DAY_MS, 15 * MINUTE_MS, 5000, 1),
        (WEEK_MS, HOUR_MS, 0, 1e-3),
        (4 * WEEK_MS, DAY_MS, 0, 10),
        (2 * DAY_MS, 10 * MINUTE_MS, 9e9, -1e6),  # it drains and is refilled
    ],
)
def test_a_gauge_that_fills_and_resets_is_judged_by_its_growth(period_ms, step_ms, start, unit):
    curve = filling(period_ms, step_ms, 12, start, unit)
    verdicts = check(curve, curve.span(0, 4 * period_ms) | np.roll(curve.faults[0], 3), share=0.6)
    rows = verdicts.rows[curve.span(5 * period_ms)]
    assert (rows["value"] == curve.values[-len(rows) :]).all()
    assert (rows["lower"] >= 0).all()
    assert reasons(verdicts, curve.faults[0])[0].startswith("Growth of ")


def test_its_forecast_goes_on_from_its_level():
    curve, watcher = filling(DAY_MS, 15 * MINUTE_MS, 8), Watcher()
    watcher.show(curve.keep(curve.span(0, 6.25 * DAY_MS)))
    ahead = curve.span(6.25 * DAY_MS, 12 * HOUR_MS)
    expected, lower, upper = watcher.forecast(curve.times[ahead])
    assert expected == pytest.approx(curve.values[ahead], rel=0.15)
    assert ((lower < curve.values[ahead]) & (curve.values[ahead] < upper)).all()


def test_one_that_stops_filling_is_a_level_again():
    curve, watcher = filling(DAY_MS, 15 * MINUTE_MS, 8), Watcher()
    curve.change(5 * DAY_MS, WEEK_MS, lambda y: np.random.default_rng(0).normal(50, 2, len(y)))
    assert "as a level again" in watcher.show(curve).notices[-1].text


@pytest.mark.parametrize("bound", [1, 100])
def test_the_band_of_a_share_stays_within_its_bounds(bound):
    curve, watcher = flat(3), Watcher()
    curve.values = bound * np.random.default_rng(0).beta(3, 2, len(curve.times))
    rows = watcher.show(curve).rows[100:]
    assert (rows["lower"].min(), rows["upper"].max()) == (0, bound)
    assert watcher.forecast([4 * DAY_MS])[2] == [bound]
    assert watcher.one(3 * DAY_MS, 1.01 * bound)["upper"] > bound
