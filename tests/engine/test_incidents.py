import pytest

from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import HOUR_MS as HOUR
from stream_detector.core.times import MINUTE_MS as MINUTE
from tests.support.timeline import (
    ORDERS,
    STEP,
    Timeline,
    at,
    readings,
    warmed_up,
    wave,
)

NOON = 7 * DAY + 12 * HOUR
RESTART = {"action": "restart", "target": "web-{region}", "process": "shop"}


def outage(timeline, begin, length=30 * MINUTE, since=7 * DAY, series=ORDERS):
    """Normal values up to `begin`, zeros for `length`, then three normal hours."""
    return timeline.take(
        wave(since, begin, series),
        wave(begin, begin + length, series, lambda value: 0.0),
        wave(begin + length, begin + length + 3 * HOUR, series),
    )


def test_a_run_of_anomalies_is_one_incident_that_fires_and_resolves():
    output = outage(warmed_up(), NOON)
    assert [a["timestamp"] for a in output.anomalies] == [at(NOON + n * STEP) for n in range(6)]
    assert output.statuses() == [("anomaly", "firing"), ("anomaly", "resolved")]
    firing, resolved = output.alerts
    assert {a["incident"] for a in output.anomalies} == {firing["incident"], resolved["incident"]}
    assert firing["started_at"] == resolved["started_at"] == at(NOON)
    assert firing["ended_at"] is None
    assert resolved["ended_at"] >= at(NOON + 30 * MINUTE)
    assert len({message.body["id"] for message in output}) == len(output)


def test_an_anomaly_says_what_was_expected_and_why():
    anomaly = outage(warmed_up(), NOON).anomalies[0]
    assert (anomaly["schema"], anomaly["metric"], anomaly["labels"]) == (1, *ORDERS)
    assert anomaly["value"] == 0 < anomaly["lower"] < anomaly["expected"] < anomaly["upper"]
    assert anomaly["expected"] == pytest.approx(140, abs=5)
    assert anomaly["significance"] == anomaly["score"] / anomaly["threshold"] > 1
    assert (anomaly["direction"], anomaly["events"]) == ("down", [])
    assert set(anomaly["models"][0]) == {"name", "prediction", "score", "counted"}
    assert "below" in anomaly["reason"]


def test_a_rule_sets_the_severity_and_sends_one_command_for_an_incident():
    rule = {"name": "down", "match": "ord*", "severity": "critical", "actions": [RESTART]}
    output = outage(warmed_up(rules=[rule]), NOON)
    assert output.statuses() == [("down", "firing"), ("down", "resolved")]
    assert output.alerts[0]["severity"] == "critical"
    [command] = output.commands
    assert (command["action"], command["target"], command["process"]) == (
        "restart",
        "web-eu",
        "shop",
    )
    assert command["incident"] == output.alerts[0]["incident"]
    assert command["expires_at"] == at(NOON + 5 * MINUTE)


@pytest.mark.parametrize(
    ("rule", "fires"),
    [
        ({"match": "other"}, False),
        ({"match": {"labels": {"region": "us*"}}}, False),
        ({"match": {"labels": {"region": "e?"}}}, True),
        ({"condition": {"direction": "up"}}, False),
        ({"condition": {"direction": "down", "significance": 2}}, True),
        ({"condition": {"significance": 1000}}, False),
        ({"condition": {"tail_probability": 1e-9}}, True),
        ({"condition": {"silence": True}}, False),
        ({"during": {"schedule": "every Saturday"}}, False),
        ({"during": {"schedule": "every Monday 11:00-13:00"}}, True),
        ({"during": {"dates": ["2026-01-12"]}}, True),
        ({"during": {"dates": ["2026-01-13"]}}, False),
        ({"during": {"start": at(0), "end": at(NOON)}}, False),
        ({"during": {"start": at(NOON)}}, True),
    ],
)
def test_the_built_in_rule_fires_where_the_users_does_not(rule, fires):
    output = outage(warmed_up(rules=[{"name": "mine", **rule}]), NOON)
    assert output.alerts[0]["rule"] == ("mine" if fires else "anomaly")
    assert len(output.alerts) == 2


def test_a_tail_probability_tells_a_mild_anomaly_from_a_wild_one():
    timeline = warmed_up(rules=[{"name": "wild", "condition": {"tail_probability": 1e-200}}])
    [band] = timeline.ask.forecast(ORDERS.key, 1)
    mild = timeline.take(readings([1.5 * band["upper"] - 0.5 * band["expected"]], 7 * DAY))
    wild = timeline.take(wave(7 * DAY + STEP, 7 * DAY + 2 * STEP, change=lambda value: value + 900))
    assert mild.statuses() == [("anomaly", "firing")]
    assert wild.statuses() == [("wild", "firing")]


def commands_at(minutes, **action):
    """The minutes at which a command goes out, when a bound is broken at each of `minutes`."""
    rule = {"name": "high", "condition": {"above": 1}, "actions": [{**RESTART, **action}]}
    output = Timeline(rules=[rule]).take(
        readings([2 * (m in minutes) for m in range(130)], step=MINUTE)
    )
    sent = [m for m in minutes if at(m * MINUTE) in [c["timestamp"] for c in output.commands]]
    withheld = [notice["text"] for notice in output.notices if notice["kind"] == "command_withheld"]
    assert len(sent) + len(withheld) == len(minutes)
    return sent, withheld


def test_commands_wait_for_their_cooldown():
    sent, withheld = commands_at([0, 5, 10, 15, 25], max_per_hour=100)
    assert sent == [0, 10, 25]
    assert withheld[0] == "did not restart shop on web-eu: its cooldown of 10m is not over"


def test_commands_have_a_cap_for_each_hour():
    assert commands_at([0, 5, 10, 55, 60, 125], cooldown="0s", max_per_hour=2)[0] == [0, 5, 60, 125]


def test_a_command_is_not_sent_to_a_target_that_the_labels_cannot_name():
    assert commands_at([0], target="{host}") == (
        [],
        ["did not restart shop on {host}: the series has no label 'host'"],
    )


def test_maintenance_suppresses_alerts_and_commands_but_anomalies_name_it():
    timeline = warmed_up(rules=[{"name": "down", "actions": [RESTART]}])
    timeline.tell(kind="maintenance", title="new disks", start=at(NOON), end=at(NOON + HOUR))
    output = outage(timeline, NOON)
    assert (output.alerts, output.commands) == ([], [])
    assert [event["title"] for event in output.anomalies[0]["events"]] == ["new disks"]


def test_a_fault_that_outlasts_its_maintenance_fires_when_that_ends():
    timeline = warmed_up()
    timeline.tell(kind="maintenance", start=at(NOON), end=at(NOON + 10 * MINUTE))
    firing = outage(timeline, NOON).alerts[0]
    assert (firing["started_at"], firing["timestamp"]) == (at(NOON), at(NOON + 10 * MINUTE))


def test_a_deploy_only_annotates():
    timeline = warmed_up()
    timeline.tell(kind="deploy", title="v2", start=at(NOON))
    output = outage(timeline, NOON)
    assert output.statuses()[0] == ("anomaly", "firing")
    assert [len(anomaly["events"]) for anomaly in output.anomalies] == [1, 1, 1, 0, 0, 0]


@pytest.mark.parametrize("withdrawn", [False, True])
def test_an_event_can_widen_the_threshold_until_it_is_deleted(withdrawn):
    timeline = warmed_up()
    timeline.tell(id="e", kind="storm", effect="widen", factor=50, start=at(NOON), end=at(8 * DAY))
    if withdrawn:
        timeline.tell(type="delete_event", id="e")
    assert bool(outage(timeline, NOON).anomalies) == withdrawn


def test_an_event_for_other_series_changes_nothing():
    timeline = warmed_up()
    timeline.tell(
        kind="maintenance", match={"labels": {"region": "us"}}, start=at(0), end=at(9 * DAY)
    )
    assert outage(timeline, NOON) == outage(warmed_up(), NOON)


def test_the_values_of_an_event_are_not_learned():
    timeline = warmed_up()
    timeline.tell(kind="sale", effect="widen", factor=100, start=at(7 * DAY), end=at(10 * DAY))
    timeline.take(wave(7 * DAY, 10 * DAY, change=lambda value: value + 60))
    assert not timeline.take(wave(10 * DAY, 12 * DAY)).anomalies


def shifted(timeline, begin, end):
    return timeline.take(wave(begin, end, change=lambda value: value + 80))


def give(timeline, output, verdict):
    return timeline.tell(type="feedback", incident=output.alerts[0]["incident"], verdict=verdict)


def test_the_new_normal_is_accepted_at_once():
    timeline = warmed_up()
    output = give(timeline, shifted(timeline, 7 * DAY, 7 * DAY + HOUR), "new_normal")
    assert output.statuses() == [("anomaly", "resolved")]
    assert output.notices[0]["verdict"] == "new_normal"
    assert not shifted(timeline, 7 * DAY + HOUR, 7 * DAY + 5 * HOUR).anomalies


def test_a_false_alarm_resolves_and_raises_the_tolerance_once_however_often_it_is_said():
    timeline = warmed_up()
    before = timeline.ask.describe(ORDERS.key)["tolerance"]
    opened = shifted(timeline, 7 * DAY, 7 * DAY + HOUR)
    assert give(timeline, opened, "false_alarm").statuses() == [("anomaly", "resolved")]
    raised = timeline.ask.describe(ORDERS.key)["tolerance"]
    assert give(timeline, opened, "false_alarm") == []
    assert timeline.ask.describe(ORDERS.key)["tolerance"] == raised > before
    assert not shifted(timeline, 7 * DAY + HOUR, 7 * DAY + 2 * HOUR).alerts


def test_a_false_alarm_can_be_taken_back():
    timeline = warmed_up()
    before = timeline.ask.describe(ORDERS.key)["tolerance"]
    opened = shifted(timeline, 7 * DAY, 7 * DAY + HOUR)
    give(timeline, opened, "false_alarm")
    output = timeline.tell(type="delete_feedback", incident=opened.alerts[0]["incident"])
    assert output.notices[0]["verdict"] is None
    assert timeline.ask.describe(ORDERS.key)["tolerance"] == pytest.approx(before)
    assert shifted(timeline, 7 * DAY + HOUR, 7 * DAY + 2 * HOUR).statuses() == [
        ("anomaly", "firing")
    ]


def test_a_later_verdict_replaces_an_earlier_one_and_each_has_its_own_notice():
    timeline = warmed_up()
    before = timeline.ask.describe(ORDERS.key)["tolerance"]
    output = outage(timeline, NOON)
    notices = [give(timeline, output, v).notices[0] for v in 2 * ["false_alarm", "real"]]
    assert [notice["sequence"] for notice in notices] == [1, 2, 3, 4]
    assert len({notice["id"] for notice in notices}) == 4
    assert timeline.ask.describe(ORDERS.key)["tolerance"] == pytest.approx(before)


def test_feedback_reaches_its_series_after_the_incident_has_ended():
    timeline = warmed_up()
    output = outage(timeline, NOON)
    timeline.restart()
    before = timeline.ask.describe(ORDERS.key)["tolerance"]
    give(timeline, output, "false_alarm")
    assert timeline.ask.describe(ORDERS.key)["tolerance"] > before


def test_a_real_incident_stays_open():
    timeline = warmed_up()
    assert not give(timeline, shifted(timeline, 7 * DAY, 7 * DAY + HOUR), "real").alerts
    assert [incident["rules"] for incident in timeline.ask.describe(ORDERS.key)["incidents"]] == [
        ["anomaly"]
    ]


def test_a_false_alarm_of_a_rule_leaves_the_models_alone():
    timeline = warmed_up(rules=[{"name": "high", "condition": {"above": 150}}])
    output = timeline.take(wave(7 * DAY, 7 * DAY + STEP, change=lambda value: 900))
    [alert] = [alert for alert in output.alerts if alert["rule"] == "high"]
    before = timeline.ask.describe(ORDERS.key)["tolerance"]
    output = timeline.tell(type="feedback", incident=alert["incident"], verdict="false_alarm")
    assert output.statuses() == [("high", "resolved")]
    assert timeline.ask.describe(ORDERS.key)["tolerance"] == before


@pytest.mark.parametrize("incident", ["nonsense", "0" * 28, "é"])
def test_feedback_on_an_unknown_incident_does_nothing(incident):
    assert warmed_up().tell(type="feedback", incident=incident, verdict="real") == []


def test_a_reset_resolves_and_starts_the_warm_up_again():
    timeline = warmed_up()
    shifted(timeline, 7 * DAY, 7 * DAY + HOUR)
    output = timeline.tell(type="reset_series", **ORDERS._asdict())
    assert output.statuses() == [("anomaly", "resolved")]
    assert timeline.ask.describe(ORDERS.key)["warming_up"]
    assert not shifted(timeline, 7 * DAY + HOUR, 8 * DAY).alerts


def test_an_operator_adds_and_deletes_a_special_model():
    timeline, series = warmed_up(), ORDERS._asdict()
    timeline.tell(type="add_special_model", schedule="every Sunday 10:00-14:00", **series)
    timeline.restart()
    [model] = timeline.ask.describe(ORDERS.key)["special_models"]
    assert model["name"] == "every Sunday 10:00-14:00"
    kinds = [
        timeline.tell(type="delete_special_model", name=model["name"], **series).notices[0]["kind"]
        for _ in range(2)
    ]
    assert kinds == ["special_model_deleted", "change_refused"]
    assert timeline.ask.describe(ORDERS.key)["special_models"] == []
