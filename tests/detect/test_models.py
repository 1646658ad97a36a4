"""The recurrences, the choice of weights and form, reasons and forecasts."""

import numpy as np
import pytest
from statsmodels.tsa.holtwinters import ExponentialSmoothing

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS
from tests.support.models import MONDAY_MS, Curve, Watcher, check, flat, office, since_start, wave

WEEK = np.array([30.0, 35, 32, 28, 20, -70, -75])


def test_pinned_weights_give_the_predictions_of_statsmodels():
    """Both start from different states, so they are compared once those are forgotten."""
    days = np.arange(1200)
    values = 1000 + 0.5 * days + WEEK[days % 7] + np.random.default_rng(0).normal(0, 3, len(days))
    weights = {"level_weight": 0.3, "trend_weight": 0.1, "season_weight": 0.2}
    watcher = Watcher(form="additive", sensitivity=0.2, **weights)
    ours = watcher.show(Curve(days * DAY_MS, values)).rows["expected"]
    theirs = ExponentialSmoothing(values, trend="add", seasonal="add", seasonal_periods=7).fit(
        smoothing_level=0.3, smoothing_trend=0.1, smoothing_seasonal=0.2, optimized=False
    )
    assert ours[-200:] == pytest.approx(theirs.fittedvalues[-200:], abs=0.01)
    assert watcher.bank.describe(0)["weights"] == {"level": 0.3, "trend": 0.1, "season": 0.2}


def described(curve, **settings):
    watcher = Watcher(**settings)
    watcher.show(curve)
    return watcher.bank.describe(0)


def test_the_level_weight_is_chosen_from_the_errors():
    walk = flat(10)
    walk.values = np.cumsum(walk.values - 100)
    assert described(flat(10))["weights"]["level"] == 0.05
    assert described(walk)["weights"]["level"] == 0.9


def test_the_season_weight_is_chosen_from_the_errors():
    drifting = flat(60, HOUR_MS)
    drifting.values += 40 * np.cos(2 * np.pi * drifting.times / (1.005 * DAY_MS))
    assert described(wave(60, HOUR_MS))["weights"]["season"] < 0.2
    assert described(drifting)["weights"]["season"] > 0.4


def test_the_trend_weight_is_chosen_from_the_errors():
    speeding = wave(40, HOUR_MS)
    speeding.values += (speeding.times / DAY_MS) ** 2
    assert (
        described(speeding)["weights"]["trend"]
        > 3 * described(wave(40, HOUR_MS))["weights"]["trend"]
    )


def test_the_form_is_chosen_from_the_errors_unless_pinned():
    added, scaled = wave(40, HOUR_MS), wave(40, HOUR_MS)
    added.values += 3 * added.times / DAY_MS
    scaled.values *= 1 + 0.03 * scaled.times / DAY_MS
    assert [described(curve)["form"] for curve in (added, scaled)] == ["additive", "multiplicative"]
    assert described(added, form="multiplicative")["form"] == "multiplicative"
    assert described(scaled, form="additive")["form"] == "additive"


def by_day_of_month(curve, size):
    """Add between 0 and 4 times `size`, as the date says."""
    dates = (curve.times + MONDAY_MS).astype("datetime64[ms]")
    days = ((dates - dates.astype("datetime64[M]")) // DAY_MS).astype(int)
    curve.values += 8 * days % 5 * size
    return curve


def test_the_model_of_the_right_period_comes_first():
    monthly = by_day_of_month(flat(700, DAY_MS), 3)
    for name, curve in {"daily": wave(20), "weekly": office(35), "monthly": monthly}.items():
        assert described(curve)["models"][0]["name"] == name


@pytest.mark.parametrize("step_ms", [5 * MINUTE_MS, 15 * MINUTE_MS])
def test_the_monthly_model_works_at_fine_steps(step_ms):
    curve = by_day_of_month(wave(260, step_ms), 15)
    curve.fault(since_start("2026-09-11") + 6 * HOUR_MS, 3 * HOUR_MS, lambda y: y + 60)
    check(curve, curve.span(0, 190 * DAY_MS))


@pytest.mark.parametrize(
    ("base", "value", "reason"),
    [
        (1010, 412, "412 is 64% below the 1,150 usual for Tuesday 12:00."),
        (1010, 5750, "5,750 is 5 times the 1,150 usual for Tuesday 12:00."),
        (-200, 40, "40 is 100 above the -60 usual for Tuesday 12:00."),
        (1e10, 1e10, "10,000,000,000 is 140 below the 10,000,000,140 usual for Tuesday 12:00."),
    ],
)
def test_the_reason_is_a_plain_sentence(base, value, reason):
    curve = wave(22.51, HOUR_MS, noise=0)
    curve.values += base
    curve.values[-1] = value
    (explanation,) = Watcher().show(curve).explanations.values()
    assert explanation.reason == reason
    assert explanation.direction == ("down" if "below" in reason else "up")


def test_a_forecast_follows_the_seasons_within_a_widening_band():
    curve, watcher = office(42), Watcher()
    past = curve.span(0, 5 * WEEK_MS)
    watcher.show(curve.keep(past))
    expected, lower, upper = watcher.forecast(curve.times[~past])
    assert np.abs(expected - curve.values[~past]).mean() < 2.5
    assert ((lower < curve.values[~past]) & (curve.values[~past] < upper)).all()
    assert (np.diff(upper - lower) > 0).all()


def test_a_forecast_follows_a_trend():
    curve, watcher = wave(60, HOUR_MS), Watcher()
    curve.values += 5 * curve.times / DAY_MS
    watcher.show(curve)
    assert watcher.forecast([62.5 * DAY_MS])[0] == pytest.approx([140 + 5 * 62.5], abs=5)


def test_a_forecast_anticipates_special_models_and_holidays():
    curve, watcher = office(40), Watcher(holidays="US")
    curve.change(since_start("2026-01-19") + 9 * HOUR_MS, 8 * HOUR_MS, lambda y: y - 200)
    for day in range(30, 40):
        curve.change(day * DAY_MS + 3 * HOUR_MS, 30 * MINUTE_MS, lambda y: y + 500)
    watcher.show(curve)
    holiday_ms = since_start("2026-02-16")
    expected, _, _ = watcher.forecast(holiday_ms + np.array([12, 27, 28, 36]) * HOUR_MS)
    assert expected == pytest.approx([100, 600, 100, 300], abs=10)


def test_the_band_of_a_series_that_was_never_negative_stops_at_zero():
    curve, watcher = flat(3), Watcher()
    curve.values = np.abs(curve.values - 100)
    assert np.nanmin(watcher.show(curve).rows["lower"]) == 0
    assert watcher.forecast([4 * DAY_MS])[1] == [0]
    assert watcher.one(3 * DAY_MS, -1)["lower"] < -1


def test_there_is_no_forecast_while_warming_up():
    watcher = Watcher()
    watcher.show(flat(0.05))
    assert np.isnan(watcher.forecast([DAY_MS])).all()
    assert watcher.bank.describe(0)["warming_up"]
