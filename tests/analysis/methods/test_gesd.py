import numpy as np
import pytest

from stream_detector.analysis.analyze import analyze
from stream_detector.analysis.methods import gesd
from tests.support.analysis import flagged, times

MONTHS = np.arange("2022-01", "2026-01", dtype="M8[M]")


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(0, 1, count)


def test_two_outliers_do_not_mask_each_other():
    values = 50 + noise(30)
    values[[8, 20]] = 60
    found = analyze(times(30), values, "gesd")
    assert flagged(found) == [8, 20]
    assert found.details["box_cox_power"] is None
    assert 45 < found.band.lower[8] < 50 < found.band.upper[8] < 55


def test_a_trend_is_removed_and_forecast():
    values = 100 + 10 * np.arange(30) + noise(30)
    values[12] += 25  # far inside the series' own range
    found = analyze(times(30), values, "gesd", forecast=5)
    assert flagged(found) == [12]
    assert found.details["trend_removed"]
    assert found.forecast[-1]["expected"] == pytest.approx(440, abs=2)


def test_skew_is_no_anomaly_and_the_interval_is_in_the_original_units():
    skewed = [100 * np.exp(noise(45, seed)) for seed in range(40)]
    assert np.mean([gesd.fit(values, 0.95).anomaly.any() for values in skewed]) < 0.25
    values = skewed[0]
    values[30] = 100_000
    found = analyze(times(45), values, "gesd")
    assert flagged(found) == [30]
    assert found.details["box_cox_power"] < 1
    assert found.band.expected[30] == pytest.approx(100, rel=0.4)


@pytest.mark.parametrize("lag", ["year", None])
def test_year_on_year_finds_a_missing_peak_once(lag):
    values = 500 + 300 * (np.arange(48) % 12 == 11) + 40 * np.sin(np.arange(48) * np.pi / 6)
    values += 3 * noise(48)
    values[23] -= 300
    found = analyze(MONTHS, values, "gesd", lag=lag, forecast=24)
    assert [one["timestamp"] for one in found.anomalies] == ["2023-12-01T00:00:00Z"]
    assert found.forecast[-1]["timestamp"] == "2027-12-01T00:00:00Z"
    assert found.forecast[-1]["expected"] == pytest.approx(780, abs=25)


def test_false_alarms_stay_near_the_chosen_rate():
    alarmed = [gesd.fit(20 + noise(30, seed), 0.95).anomaly.any() for seed in range(200)]
    assert 0.005 < np.mean(alarmed) < 0.09


def test_the_newest_value_is_judged_against_its_weekday():
    values = 100 - 40.0 * (np.arange(20) % 7 >= 5) + noise(20)
    assert not gesd.judge_last(values, period=7).anomaly
    values[-1] = 100  # a Saturday as busy as a weekday
    judgement = gesd.judge_last(values, period=7)
    assert judgement.anomaly
    assert judgement.expected == pytest.approx(60, abs=4)


@pytest.mark.parametrize("values", [[1.0] * 7, [1.0] * 20 + [np.nan]])
def test_no_judgement_of_too_few_values_or_a_missing_one(values):
    assert gesd.judge_last(values) is None
