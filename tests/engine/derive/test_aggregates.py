import numpy as np
import pytest

from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import HOUR_MS as HOUR
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.core.times import SECOND_MS as SECOND
from tests.support.timeline import (
    STEP,
    Timeline,
    at,
    readings,
    wave,
)

TOTAL = Series("orders", {"shop": "a"})
REGIONS = {"eu": 1.0, "us": 1.5, "asia": 0.8, "moon": 0.005}
FAULT = 7 * DAY + 12 * HOUR
SLICED = {"metrics": [{"match": "orders", "dimensions": ["region"]}]}


def of(region, metric="orders"):
    return Series(metric, {"shop": "a", "region": region})


def history(faulty, factor, metric="orders", scale=1.0):
    """Every region's values, with those in `faulty` multiplied for half an hour."""
    rows = []
    for region, size in REGIONS.items():
        series, size = of(region, metric), size * scale
        rows += wave(0, FAULT, series, scale=size)
        rows += wave(
            FAULT, FAULT + 30 * MINUTE, series, scale=size * (factor if region in faulty else 1)
        )
        rows += wave(FAULT + 30 * MINUTE, FAULT + 3 * HOUR, series, scale=size)
    return rows


def test_a_fault_in_every_slice_is_one_incident():
    output = Timeline(**SLICED).take(history(REGIONS, 0.2))
    assert output.statuses() == [("anomaly", "firing"), ("anomaly", "resolved")]
    assert {(a["metric"], str(a["labels"])) for a in output.anomalies} == {
        ("orders", "{'shop': 'a'}")
    }
    assert output.notices == []


def test_an_aggregates_incident_names_the_slice_that_caused_it():
    output = Timeline(**SLICED).take(history(["us"], 0.1))
    assert output.alerts[0]["started_at"] == at(FAULT)
    for message in (output.alerts[0], output.anomalies[-1]):
        assert [cause["slice"] for cause in message["causes"]] == [{"region": "us"}]
        assert message["reason"].endswith(", caused by region=us.")
    assert output.notices == []


def test_a_fault_that_the_total_hides_is_a_suggestion():
    timeline = Timeline(**SLICED)
    output = timeline.take(history(["moon"], 0.1))
    assert output.alerts == []
    [notice] = output.notices
    assert (notice["kind"], notice["slice"]) == ("drill_down", {"region": "moon"})
    assert (notice["labels"], notice["timestamp"]) == (TOTAL.labels, at(FAULT))
    timeline.restart()
    slices = timeline.ask.slices(TOTAL.key)
    assert (slices["total"], slices["suggestions"][0]["slice"]) == (4, {"region": "moon"})


def test_a_ratio_is_of_the_two_sums_and_ignores_a_change_in_traffic():
    settings = {"metrics": [{"match": "errors", "dimensions": ["region"], "per": "requests"}]}
    requests = history(REGIONS, 3, "requests", 100)
    assert not Timeline(**settings).take(history(REGIONS, 3, "errors"), requests)
    output = Timeline(**settings).take(
        history(["eu"], 5, "errors"), history([], 1, "requests", 100)
    )
    assert output.alerts[0]["metric"] == "errors_per_requests"
    assert output.alerts[0]["expected"] == pytest.approx(0.01, rel=0.03)
    assert [cause["slice"] for cause in output.alerts[0]["causes"]] == [{"region": "eu"}]


def test_slices_may_report_at_any_phase_of_the_step():
    timeline = Timeline(**SLICED)
    timeline.take(*(readings([10**n] * 20, n * 140 * SECOND, series=of(str(n))) for n in range(3)))
    assert [value for _, value in timeline.values(TOTAL)] == [111] * 20


def test_one_lost_value_is_bridged_and_a_slice_that_stays_away_counts_as_nothing():
    timeline = Timeline(**SLICED)
    flaky = readings([1] * 12, series=of("b"))
    timeline.take(readings([10] * 16, series=of("a")), flaky[:6], flaky[7:])
    assert [value for _, value in timeline.values(TOTAL)] == [11] * 13 + [10] * 2


def test_counters_are_added_up_as_rates():
    timeline = Timeline(**SLICED, defaults={"counter": True})
    timeline.take(*(readings(np.arange(9) * 300 * n, series=of(str(n))) for n in (1, 2)))
    assert {value for _, value in timeline.values(TOTAL)} == {3}


def test_the_clock_closes_a_round_that_a_slice_never_completes():
    timeline = Timeline(**SLICED)
    timeline.take(readings([10] * 9, series=of("a")), readings([1] * 8, series=of("b")))
    timeline.tick(8 * STEP)
    assert len(timeline.values(TOTAL)) == 8
    timeline.tick(9 * STEP)
    assert timeline.values(TOTAL)[-1] == (8 * STEP, 11)


def test_a_total_sent_beside_its_slices_is_refused_with_the_cause():
    timeline = Timeline(**SLICED)
    timeline.take(readings([1], series=of("a")), readings([1], series=TOTAL))
    [(row, error)] = timeline.outcome.refused
    assert row == 1
    assert "none of its metric's dimensions (region)" in error
