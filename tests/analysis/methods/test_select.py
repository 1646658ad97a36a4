import numpy as np
import pytest
from statsmodels.tsa.holtwinters import ExponentialSmoothing

from stream_detector.analysis.analyze import analyze
from stream_detector.analysis.kernels import smoothing
from stream_detector.core.times import HOUR_MS
from tests.support.analysis import flagged, times

STEPS = np.arange(240)
WAVE = np.sin(2 * np.pi * STEPS / 24)
NOISE = np.random.default_rng(0).normal(0, 1, 240)


def select(values, **options):
    return analyze(times(len(values), HOUR_MS), values, "select", **options)


def run(values, weights, state, season, reach=np.inf):
    out = np.empty((3, len(values)))
    smoothing.smooth(values, weights, smoothing.Band(reach, 0.0, 0.0), state, season, 0, out)
    return out[0]


def test_holt_winters_agrees_with_statsmodels():
    values, season = 50 + 0.1 * STEPS + 9 * WAVE + NOISE, 8 * WAVE[:24]
    reference = ExponentialSmoothing(
        values,
        trend="add",
        seasonal="add",
        seasonal_periods=24,
        initialization_method="known",
        initial_level=49,
        initial_trend=0.2,
        initial_seasonal=season,
    ).fit(0.3, 0.1, 0.4 * (1 - 0.3), optimized=False)
    weights = smoothing.Weights(smoothing.ADDITIVE, 0.3, 0.1, 0.4)
    ours = run(values, weights, smoothing.State(49.0, 0.2, 1.0, 0, 0), season.copy())
    assert ours == pytest.approx(reference.fittedvalues)


def test_a_moving_average_learns_an_outlier_as_the_bands_edge():
    weights = smoothing.Weights(smoothing.AVERAGE, 0.5, 0.0, 0.0)
    state, window = smoothing.State(10.0, 0.0, 4.0, 0, 0), np.full(2, 10.0)
    expected = run(np.array([12.0, 1000, 13, 0]), weights, state, window, reach=3.0)
    assert expected.tolist() == [10, 11, (12 + 17) / 2, (17 + 13) / 2]


@pytest.mark.parametrize(
    ("values", "forms"),
    [
        (100 + 3 * np.cumsum(NOISE), ["single smoothing"]),
        (100 + 4 * STEPS + 0.02 * STEPS**2 + NOISE, ["double smoothing"]),
        (100 + 3 * STEPS + 60 * WAVE + NOISE, ["additive Holt-Winters"]),
        ((100 + 2 * STEPS) * (1 + 0.5 * WAVE) + NOISE, ["multiplicative Holt-Winters"]),
        (100 + NOISE, ["moving average", "single smoothing"]),
    ],
)
def test_the_form_that_made_the_data_is_chosen(values, forms):
    model = select(values).details
    assert model["form"] in forms
    assert model["coefficients"]
    assert min(model["error_by_form"], key=model["error_by_form"].get) == model["form"]
    assert model["predictable"]


def test_noise_is_called_not_predictable():
    values = 10 * np.exp(NOISE)
    found = select(values)
    assert not found.details["predictable"]
    assert found.details["mape"] > 0.25
    assert "not predictable" in found.notes[0]
    assert select(values, max_error=1.0).details["predictable"]


def test_a_changed_series_gets_a_new_form():
    random = np.random.default_rng(1)
    values = 1000 + random.normal(0, 1, 600)
    values[300:] += np.cumsum(np.cumsum(random.normal(0.1, 1, 300)))
    model = analyze(times(600), values, "select").details
    assert len(model["chosen_at"]) > 1
    assert model["form"] == "double smoothing"


def test_two_mild_misses_in_a_row_count_and_one_does_not():
    values = 100 + np.sign(NOISE) / 2
    for step in (100, 200, 201):
        band = select(values).band
        values[step] = band.expected[step] + 0.9 * (band.upper[step] - band.expected[step])
    assert flagged(select(values)) == [200, 201]


def test_the_band_widens_with_the_horizon():
    ahead = select(100 + 3 * np.cumsum(NOISE), forecast=20).ahead
    assert np.all(np.diff(ahead.upper - ahead.expected) > 0)
