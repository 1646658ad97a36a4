import numpy as np
import pytest

from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import HOUR_MS as HOUR
from stream_detector.core.times import MINUTE_MS as MINUTE
from tests.support.timeline import (
    STEP,
    Timeline,
    at,
    readings,
    wave,
)


def with_rule(condition, **settings):
    return Timeline(rules=[{"name": "mine", "condition": condition}], **settings)


def breaches(output):
    return [anomaly for anomaly in output.anomalies if anomaly["rule"] == "mine"]


def test_a_bound_holds_from_the_first_value_and_a_hovering_value_is_one_incident():
    output = with_rule({"above": 90}).take(readings([95, 89, 91, 80, 80, 80, 99], step=MINUTE))
    assert [alert["status"] for alert in output.alerts] == ["firing", "resolved", "firing"]
    assert output.alerts[1]["ended_at"] == at(5 * MINUTE)
    assert output.anomalies[0]["reason"] == "95 is above the limit of 90."


def test_a_slow_series_resolves_at_its_first_good_value():
    output = with_rule({"below": 0}).take(readings([-1, 1], step=DAY))
    assert output.statuses() == [("mine", "firing"), ("mine", "resolved")]


def test_a_change_against_the_previous_value():
    output = with_rule({"change_percent": 50}).take(readings([100, 140, 60, 0, 5]))
    assert [anomaly["reason"] for anomaly in output.anomalies] == [
        "60 is 57% below the 140 of the previous value.",
        "0 is 100% below the 60 of the previous value.",
    ]


@pytest.mark.parametrize(("against", "days"), [("day", 1), ("week", 7), ("year", 365)])
def test_a_change_against_the_same_time_earlier(against, days):
    values = np.tile(np.arange(1.0, 25), days + 1) * 10
    values[-5], values[-3] = values[-5] * 0.8, values[-3] * 1.5
    timeline = with_rule({"change_percent": 10, "against": against, "direction": "down"})
    [anomaly] = breaches(timeline.take(readings(values, step=HOUR)))
    assert (anomaly["value"], anomaly["expected"], anomaly["lower"]) == (160, 200, 180)
    assert anomaly["reason"] == f"160 is 20% below the 200 a {against} earlier."


def test_the_same_time_a_day_earlier_is_by_the_local_clock():
    spring = 82 * DAY  # Berlin's clocks go forward in the night after this day
    hours = [(hour + 1 + (hour >= 25)) % 24 for hour in range(72)]
    timeline = with_rule(
        {"change_percent": 1, "against": "day"}, defaults={"timezone": "Europe/Berlin"}
    )
    values = [100 + 100 * (9 <= hour < 17) for hour in hours]
    assert not breaches(timeline.take(readings(values, spring, HOUR)))


def test_a_days_revenue_against_the_same_day_last_week():
    condition = {"change_percent": 10, "period": "day", "against": "week", "direction": "down"}
    timeline = with_rule(condition)
    assert not timeline.take(readings([10] * 24 * 8 + [8] * 23, step=HOUR)).commands
    [anomaly] = breaches(output := timeline.take(readings([8], 9 * DAY - HOUR)))
    assert (anomaly["timestamp"], anomaly["granularity"]) == (at(8 * DAY), "day")
    assert (anomaly["value"], anomaly["expected"]) == (192, 240)
    assert output.alerts[-1]["started_at"] == at(9 * DAY - HOUR)


def test_a_period_that_the_series_began_in_the_middle_of_is_not_compared():
    timeline = with_rule({"change_percent": 10, "period": "day"})
    assert not timeline.take(readings([10] * 60, 12 * HOUR, HOUR)).anomalies


def test_an_added_rule_works_across_a_restart_and_deleting_it_resolves():
    timeline = Timeline()
    timeline.tell(type="add_rule", rule={"name": "mine", "condition": {"above": 1}})
    timeline.restart()
    assert [rule["source"] for rule in timeline.ask.rules()] == ["added"]
    assert timeline.take(readings([2])).statuses() == [("mine", "firing")]
    assert timeline.tell(type="delete_rule", name="mine").statuses() == [("mine", "resolved")]
    assert not timeline.take(readings([2], STEP))


def test_a_rule_taken_out_of_the_configuration_resolves_its_incidents():
    timeline = with_rule({"above": 1})
    timeline.take(readings([2]))
    timeline.restart(rules=[])
    assert timeline.tick(MINUTE).statuses() == [("mine", "resolved")]


def test_an_added_rule_cannot_replace_a_configured_one():
    timeline = with_rule({"above": 1})
    timeline.tell(type="add_rule", rule={"name": "mine", "condition": {"above": 5}})
    assert timeline.take(readings([2])).statuses() == [("mine", "firing")]


@pytest.mark.parametrize(
    ("scale", "days", "begin", "end", "method"),
    [("day", 70, 65, 66, "vote"), ("week", 112, 98, 105, "gesd"), ("month", 400, 361, 392, "gesd")],
)
def test_a_completed_period_is_judged_and_goes_out_with_its_granularity(
    scale, days, begin, end, method
):
    timeline = Timeline(defaults={"rollups": [scale], "rollup_function": "mean"})
    output = timeline.take(
        wave(0, begin * DAY, step=HOUR),
        wave(begin * DAY, end * DAY, step=HOUR, scale=0.9),
        wave(end * DAY, days * DAY, step=HOUR),
    )
    worst = max((a for a in output.anomalies if a["granularity"]), key=lambda a: a["significance"])
    assert (worst["granularity"], worst["timestamp"]) == (scale, at(begin * DAY))
    assert (worst["value"], worst["expected"]) == pytest.approx((90, 100), abs=1.5)
    assert worst["models"][0]["name"] == method


def test_a_bound_holds_for_a_level_that_only_climbs():
    used, values = Series("disk_used", {}), np.cumsum(np.random.default_rng(0).integers(1, 20, 900))
    rule = {"name": "full", "match": "disk_used", "condition": {"above": 8000}}
    assert Timeline(rules=[rule]).take(readings(values, series=used)).statuses() == [
        ("full", "firing")
    ]
    unruled = Timeline()
    unruled.take(readings(values, series=used))
    assert unruled.values(used)[-1][1] < 1
