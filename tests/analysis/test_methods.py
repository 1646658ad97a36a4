"""What holds for every method."""

import doctest
import json
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detector.analysis import analyze as methods
from stream_detector.analysis.causes import explain
from stream_detector.core.errors import InputError
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, parse_time
from tests.support.analysis import MONDAY_MS, flagged, times, traffic

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

METHODS = ["gesd", "select", "structural", "vote"]
STEADY = 100 + np.sin(np.arange(120) * 2.3 + np.arange(120) ** 2)


def analyze(*arguments, **options):
    return methods.analyze(*arguments, **{"iterations": 40} | options)


def stamps(rows):
    return [row["timestamp"] for row in rows]


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(("step_ms", "days"), [(HOUR_MS, 35), (5 * MINUTE_MS, 5)])
@pytest.mark.parametrize("offset", [0, -900])
def test_a_seasonal_series_with_gaps_and_an_outage(method, step_ms, days, offset):
    values = traffic(days, step_ms)
    values[[700, 701]] = 0
    values[300:330] = values[5::37] = np.nan
    found = analyze(times(len(values), step_ms), values + offset, method, confidence=0.999)
    assert {700, 701} <= set(flagged(found))
    assert len(flagged(found)) < 0.02 * len(values)
    assert np.nanmedian(found.band.upper - found.band.lower) < 300


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("side", "steps"), [("both", [70, 90]), ("above", [70]), ("below", [90])])
def test_sides(method, side, steps):
    values = STEADY.copy()
    values[[70, 90]] = 120, 80
    assert flagged(analyze(times(120), values, method, side=side, sigma=4)) == steps


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0, 7, 0.25, -3e12])
def test_a_flat_series_has_no_anomaly_until_it_moves(method, level):
    values = np.full(70, float(level))
    assert flagged(analyze(times(70), values, method)) == []
    values[60] += 5 + abs(level)
    assert flagged(analyze(times(70), values, method)) == [60]


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=25)
@given(
    values=st.lists(st.floats() | st.sampled_from([0.0, 1.0]), min_size=25, max_size=70),
    step_ms=st.sampled_from([MINUTE_MS, 6 * HOUR_MS, DAY_MS]),
)
def test_any_values_give_consistent_json_or_a_clear_refusal(method, values, step_ms):
    try:
        found = analyze(times(len(values), step_ms), values, method, forecast=3, iterations=10)
    except InputError:
        assert np.isfinite(values).sum() < 22
        return
    answer = json.loads(json.dumps(found.to_json(points=True), allow_nan=False))
    assert all(not a["lower"] <= a["value"] <= a["upper"] for a in answer["anomalies"])
    assert all(f["lower"] <= f["expected"] <= f["upper"] for f in answer["forecast"])


def test_sigma_names_a_confidence():
    for side, confidence in (("both", 0.9973), ("above", 0.99865)):
        found = analyze(times(30), STEADY[:30], sigma=3, side=side)
        assert found.confidence == pytest.approx(confidence, abs=1e-5)


@pytest.mark.parametrize(("count", "method"), [(49, "gesd"), (50, "vote"), (100, "structural")])
def test_the_length_picks_a_method_and_says_which(count, method):
    found = analyze(times(count), STEADY[:count])
    assert found.method == method
    assert method in found.notes[0]


@pytest.mark.parametrize(
    "spell",
    [
        lambda day: date(2024, 1, day),
        lambda day: datetime(2024, 1, day),
        lambda day: datetime(2024, 1, day, tzinfo=UTC),
        lambda day: f"2024-01-{day:02}T01:00:00+01:00",
        lambda day: np.datetime64(f"2024-01-{day:02}", "ns"),
        lambda day: MONDAY_MS / 1000 + (day - 1) * 86_400,
        lambda day: MONDAY_MS + (day - 1) * DAY_MS,
    ],
)
def test_times_in_any_spelling_and_order(spell):
    days = range(20, 0, -1)
    values = [None if day == 3 else 500 if day == 9 else STEADY[day] for day in days]
    assert stamps(analyze(map(spell, days), values).anomalies) == ["2024-01-09T00:00:00Z"]


def test_a_range_and_a_resolution_keep_whole_local_days():
    hours = times(24 * 120, HOUR_MS)
    options = {"start": "2024-03-20T05:00", "end": "2024-04-10T05:00", "zone": "Europe/Berlin"}
    found = analyze(hours, np.ones(len(hours)), resolution="day", combine="sum", **options)
    assert found.values.tolist() == [24] * 10 + [23] + [24] * 9
    assert found.band.time_ms[-1] == parse_time("2024-04-09T00:00+02:00")


@pytest.mark.parametrize(
    ("resolution", "first", "sums"),
    [("week", "2024-01-08", [7, 7]), ("month", "2024-02-01", [29, 31])],
)
def test_weeks_begin_on_monday_and_months_on_the_first(resolution, first, sums):
    found = analyze(times(400)[1:], np.ones(399), "gesd", resolution=resolution, combine="sum")
    assert found.band.time_ms[0] == parse_time(first)
    assert found.values[:2].tolist() == sums


def test_month_ends_go_on_as_month_ends():
    ends = np.arange("2023-02", "2024-02", dtype="M8[M]").astype("M8[D]") - 1
    days = [stamp[:10] for stamp in stamps(analyze(ends, STEADY[:12], forecast=3).forecast)]
    assert days == ["2024-01-31", "2024-02-29", "2024-03-31"]


def test_jittered_times_are_kept_and_do_not_drift():
    time_ms = times(120, MINUTE_MS) + np.random.default_rng(0).integers(0, 3000, 120)
    found = analyze(time_ms, STEADY, "vote")
    assert found.step_ms == MINUTE_MS
    assert found.band.time_ms.tolist() == time_ms.tolist()


def test_a_season_follows_the_local_clock():
    hours = np.arange("2024-03-04", "2024-04-15", dtype="M8[h]")
    hours = hours[hours != np.datetime64("2024-03-31T02")]
    values = 100 + 400 * (hours.astype(int) % 24 == 9) + np.resize(STEADY, len(hours))
    found = analyze(hours, values, "structural", zone="Europe/Berlin", sigma=5)
    assert flagged(found) == []


def test_a_series_under_the_least_volume_is_ignored():
    values = [0, 1] * 10 + [30]
    assert flagged(analyze(times(21), values)) == [20]
    assert flagged(analyze(times(21), values, min_volume=5)) == []


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (0, {}, "no values"),
        (5, {}, "too short for gesd, which needs 8 values: it has 5"),
        (15, {"method": "vote"}, "needs 22 values.*gesd needs 8"),
        (30, {"method": "magic"}, "method must be one of gesd"),
        (30, {"confidence": 95}, "confidence must be above 0.5 and below 1"),
        (30, {"confidence": 0.9, "sigma": 3}, "not both"),
        (30, {"forecast": -1}, "forecast must be from 0"),
        (30, {"forecast": 2.5}, "forecast must be a whole number"),
        (30, {"start": "2030-01-01"}, "no value lies between"),
        (30, {"resolution": "1h"}, "finer than the data"),
        (30, {"resolution": "often"}, "not a duration"),
        (30, {"resolution": "year"}, "no whole period"),
        (30, {"lag": "28d"}, "too short for the lag"),
        (30, {"lag": "week", "method": "vote"}, "option of the method gesd only"),
        (30, {"zone": "Mars/Olympus"}, "not a time zone"),
        (30, {"holidays": "Narnia"}, "not a country"),
    ],
)
def test_refusals_say_why(count, options, message):
    with pytest.raises(InputError, match=message):
        analyze(times(count), STEADY[:count], **options)


def test_a_stray_time_far_from_the_rest_is_refused():
    moments = [datetime(2024, 1, 1) + timedelta(seconds=n) for n in range(30)]
    with pytest.raises(InputError, match="from 1970-01-02"):
        analyze([datetime(1970, 1, 2), *moments], STEADY[:31])


@pytest.mark.parametrize("module", [methods, explain])
def test_the_examples_in_docstrings(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted
    assert not outcome.failed


def test_what_the_worker_calls_loads_no_compiler():
    code = (
        "import sys; from stream_detector.analysis import causes; "
        "from stream_detector.analysis.methods import gesd, vote; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "scipy.stats"} & set(loaded)
