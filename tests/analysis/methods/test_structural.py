import holidays
import numpy as np
import pytest

from stream_detector.analysis.analyze import analyze
from stream_detector.analysis.methods.structural.sampler import split_r_hat
from stream_detector.core.times import HOUR_MS
from tests.support.analysis import flagged, times, traffic


def structural(time_ms, values, **options):
    return analyze(time_ms, values, "structural", **{"iterations": 80} | options)


def simulated(count, seed):
    random = np.random.default_rng(seed)
    level = np.cumsum(np.cumsum(random.normal(0, 0.005, count)) + random.normal(0, 0.5, count))
    return level + 8 * (np.arange(count) % 7 >= 5) + random.normal(0, 1, count) - 20


def births(end):
    """Daily counts from 2021, with quiet weekends and a Thanksgiving that takes 40%."""
    days = np.arange("2021-01-01", end, dtype="M8[D]")
    calendar = holidays.US(years=range(2021, 2025))
    feast = np.array(["Thanksgiving" in calendar.get(day, "") for day in days.tolist()])
    shape = np.where(np.is_busday(days), 1, 0.65) * np.where(feast, 0.6, 1)
    return days, 12_000 * shape * np.exp(np.random.default_rng(0).normal(0, 0.02, len(days)))


def effects(analysis):
    return {effect["name"]: effect for effect in analysis.details["holidays"]}


def test_95_percent_bands_cover_simulated_values_and_forecasts():
    past, future = [], []
    for seed in range(30):
        values = simulated(303, seed)
        found = structural(times(300), values[:300], confidence=0.95, forecast=3, iterations=50)
        past.append(~found.flagged)
        future.append((found.ahead.lower < values[300:]) & (values[300:] < found.ahead.upper))
    assert 0.93 < np.mean(past) < 0.97
    assert np.mean(future) > 0.87


@pytest.mark.parametrize(("end", "feast"), [("2022-11-15", 9), ("2024-11-15", 13)])
def test_a_floating_holiday_is_learned_and_forecast(end, feast):
    days, values = births(end)
    found = structural(days, values, holidays="US", forecast=20)
    assert found.forecast[feast]["expected"] == pytest.approx(7200, rel=0.06)
    assert found.forecast[feast - 7]["expected"] == pytest.approx(12_000, rel=0.03)
    thanksgiving, columbus = effects(found)["Thanksgiving Day"], effects(found)["Columbus Day"]
    assert thanksgiving["relative_effect"] == pytest.approx(-0.4, abs=0.04)
    assert thanksgiving["inclusion_probability"] > 0.95
    assert columbus["inclusion_probability"] < 0.5
    assert not found.flagged[days == np.datetime64("2021-11-25")].item()


def test_own_events_and_clock_changes_are_regressors():
    days = np.arange("2024-01-01", "2024-06-01", dtype="M8[D]")
    values = 100 + np.random.default_rng(0).normal(0, 1, len(days))
    values[np.isin(days, np.array(["2024-02-02", "2024-04-10"], "M8[D]"))] += 50
    events = {"sale": ["2024-02-02", "2024-04-10", "2024-06-03"]}
    found = structural(days, values, events=events, zone="Europe/Berlin", forecast=3)
    assert effects(found)["sale"]["effect"] == pytest.approx(50, abs=3)
    assert effects(found)["clocks go forward"]["values"] == 1
    assert [round(one["expected"], -1) for one in found.forecast] == [100, 100, 150]


def test_a_lasting_fault_in_a_wandering_series_is_flagged_throughout():
    values, wander = traffic(28, noise=0.003), 0.0
    for step, shock in enumerate(np.random.default_rng(1).normal(0, 0.02, len(values))):
        wander = 0.8 * wander + shock
        values[step] *= np.exp(wander)
    values[400:424] *= 0.6
    found = structural(times(len(values), HOUR_MS), values, forecast=168)
    assert set(range(400, 424)) <= set(flagged(found))
    assert found.ahead.upper[-1] < 1.3 * found.ahead.expected[-1]


def test_a_seed_repeats_the_result():
    first, again, other = (structural(times(80), simulated(80, 0), seed=seed) for seed in (1, 1, 2))
    assert first.to_json(points=True) == again.to_json(points=True)
    assert first.details["r_hat"] != other.details["r_hat"]


def test_a_time_budget_ends_sampling_and_progress_is_told():
    shares = []
    found = structural(
        times(80), simulated(80, 0), iterations=100_000, seconds=0.05, progress=shares.append
    )
    assert found.details["iterations"] == len(shares) < 100_000
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_the_diagnostic_tells_chains_that_agree_from_those_that_do_not():
    chains = np.random.default_rng(0).normal(0, 1, (2, 500))
    assert split_r_hat(chains) < 1.01
    assert split_r_hat(chains + np.array([[0], [2]])) > 1.3
    assert split_r_hat(chains + np.linspace(0, 4, 500)) > 1.3
    assert structural(times(200), simulated(200, 0), iterations=400).details["converged"]
