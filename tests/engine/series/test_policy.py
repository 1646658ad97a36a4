import pytest

from stream_detector.config.base import validated
from stream_detector.config.root import Config
from stream_detector.controls import (
    DescribeMetrics,
    LoadSettings,
    Override,
    decode_change,
    encode_control,
    parse_change,
)
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import HOUR_MS as HOUR
from stream_detector.engine.preview import preview
from tests.support.timeline import (
    ORDERS,
    START,
    STEP,
    Output,
    Timeline,
    at,
    readings,
    warmed_up,
    wave,
)

NOW = 7 * DAY


def fault(begin, steps, by=40):
    return wave(begin, begin + steps * STEP, change=lambda value: value + by)


def reload(timeline, **settings):
    record = encode_control(LoadSettings.of(validated(Config, settings)))
    return Output(timeline.engine.apply(decode_change(record)))


def test_ignoring_resolves_alerts_stops_all_others_and_keeps_the_models():
    timeline = warmed_up()
    assert timeline.take(fault(NOW, 1)).statuses() == [("anomaly", "firing")]
    [resolved] = timeline.tell(
        type="override", id="x", match='orders{region="eu"}', ignore=True
    ).alerts
    assert resolved["reason"].startswith("The series is ignored")
    timeline.restart()
    assert not timeline.take(fault(NOW + STEP, 2))
    assert not timeline.tick(NOW + STEP) + timeline.tick(NOW + HOUR)
    timeline.tell(type="delete_override", id="x")
    assert not timeline.tick(NOW + HOUR + 1000)
    assert timeline.take(fault(NOW + HOUR, 1)).statuses() == [("anomaly", "firing")]


@pytest.mark.parametrize("keys", [{"sensitivity": 0.1}, {"direction": "down"}, {"for": "30m"}])
def test_an_override_quietens_a_live_series_and_outlasts_a_restart(keys):
    timeline = warmed_up()
    timeline.tell(type="override", match="ord*", **keys)
    assert not timeline.take(fault(NOW, 2), wave(NOW + 2 * STEP, NOW + 2 * HOUR)).alerts
    timeline.restart()
    assert not timeline.take(fault(NOW + 2 * HOUR, 2)).alerts


def test_a_later_override_wins_and_the_same_match_replaces():
    timeline = Timeline(metrics=[{"match": "orders", "sensitivity": 3, "direction": "up"}])
    timeline.tell(type="override", match="orders", sensitivity=2, ignore=True)
    timeline.tell(type="override", match="*", sensitivity=4)
    assert timeline.engine.state.policy.settings_for(ORDERS).sensitivity == 4
    timeline.tell(type="override", match="orders", sensitivity=5)
    settings = timeline.engine.state.policy.settings_for(ORDERS)
    assert (settings.sensitivity, settings.direction, settings.ignore) == (5, "up", None)


def test_an_override_must_change_something():
    with pytest.raises(InputError, match="at least one"):
        parse_change({"type": "override", "match": "orders"})


def test_for_alerts_once_an_unbroken_run_has_lasted():
    timeline = warmed_up(defaults={"for": "15m"})
    blips = timeline.take(
        fault(NOW, 2), wave(NOW + 2 * STEP, NOW + 5 * STEP), fault(NOW + 5 * STEP, 3)
    )
    assert (len(blips.anomalies), blips.alerts) == (5, [])
    timeline.restart()
    [alert] = timeline.take(fault(NOW + 8 * STEP, 1)).alerts
    assert (alert["started_at"], alert["timestamp"]) == (at(NOW), at(NOW + 8 * STEP))


def test_a_rules_own_for_holds_its_alert_and_its_commands_back():
    action = {"action": "restart", "target": "web", "process": "shop"}
    rule = {"name": "full", "condition": {"above": 90}, "for": "10m", "actions": [action]}
    timeline = Timeline(rules=[rule])
    assert not timeline.take(readings([1, 1, 1, 1, 95, 95])).alerts
    output = timeline.take(readings([95], 6 * STEP))
    assert (output.statuses(), len(output.commands)) == ([("full", "firing")], 1)


def test_reloaded_settings_take_effect_and_outlast_a_restart_with_the_old_file():
    high = {"name": "high", "condition": {"above": 10}}
    timeline = warmed_up(1, rules=[{"name": "old", "condition": {"above": 1000}}])
    assert timeline.take(readings([2000], DAY)).statuses()[-1] == ("old", "firing")
    output = reload(timeline, rules=[high], metrics=[{"match": "orders", "for": "1h"}])
    assert output.statuses() == [("old", "resolved")]
    timeline.restart()
    assert timeline.engine.config.settings_for(ORDERS).for_ == HOUR
    assert timeline.take(readings([60], DAY + STEP)).statuses() == [("high", "firing")]


def test_settings_with_a_preset_are_the_same_after_a_reload():
    settings = {"presets": ["runtime"], "rules": [{"name": "any"}], "defaults": {"for": "1m"}}
    timeline = Timeline(**settings)
    reload(timeline, **settings)
    assert LoadSettings.of(timeline.engine.config) == LoadSettings.of(timeline.config)


def test_wrong_reloaded_settings_leave_the_old_in_force_and_say_why():
    timeline = Timeline(defaults={"sensitivity": 2})
    output = Output(
        timeline.engine.apply(LoadSettings(settings={"defaults": {"calendar": "/none.ics"}}))
    )
    assert [notice["kind"] for notice in output.notices] == ["settings_refused"]
    assert "defaults.calendar" in output.notices[0]["text"]
    assert timeline.engine.config.defaults.sensitivity == 2


def test_users_cannot_send_what_only_workers_announce():
    with pytest.raises(InputError, match="unknown"):
        parse_change({"type": "load_settings", "settings": {}})


def is_counter(timeline, metric, begin=0, **kind):
    series = Series(metric, {})
    timeline.take([r._replace(**kind) for r in readings([300, 600, 900], begin, series=series)])
    return timeline.ask.describe(series.key)["counter"]


def test_a_declared_type_outranks_the_name_and_a_setting_outranks_both():
    timeline = Timeline(metrics=[{"match": "forced", "counter": False}])
    described = {"pool_count": "gauge", "sent": "counter", "wait": "histogram", "forced": "counter"}
    metrics = [{"metric": metric, "kind": kind} for metric, kind in described.items()]
    timeline.engine.apply(validated(DescribeMetrics, {"metrics": metrics}))
    timeline.restart()
    assert not is_counter(timeline, "pool_count", counter=True)
    assert is_counter(timeline, "sent")
    assert is_counter(timeline, "wait_count")
    assert not is_counter(timeline, "forced", counter=True, declared=True)


def test_a_series_keeps_its_declared_type_against_later_guesses():
    timeline = Timeline()
    assert not is_counter(timeline, "pool_count", declared=True)
    timeline.restart()
    assert not is_counter(timeline, "pool_count", 3 * STEP, counter=True)


def test_metadata_reaches_live_series_and_gives_a_histograms_quantiles_their_unit():
    timeline = Timeline()
    assert not is_counter(timeline, "sent")
    is_counter(timeline, "wait_p99")
    metrics = [{"metric": "sent", "kind": "counter"}, {"metric": "wait", "unit": "s"}]
    timeline.engine.apply(validated(DescribeMetrics, {"metrics": metrics}))
    assert is_counter(timeline, "sent", 3 * STEP)
    assert timeline.engine.state.catalog.unit(1) == "seconds"


@pytest.mark.parametrize(
    ("keys", "alerts"),
    [
        ({"sensitivity": 1}, 3),
        ({"sensitivity": 0.2}, 1),
        ({"direction": "up"}, 2),
        ({"for": "10m"}, 1),
        ({"ignore": True}, 0),
    ],
)
def test_a_preview_foretells_what_an_override_does(keys, alerts):
    faults = {NOW: (1, 25), NOW + 6 * HOUR: (4, 300), NOW + 12 * HOUR: (1, -25)}
    rows = {row.time_ms: row for row in wave(NOW, NOW + DAY)}
    rows |= {row.time_ms: row for begin, keys in faults.items() for row in fault(begin, *keys)}
    plain, changed = warmed_up(), warmed_up()
    plain.take(rows.values())
    override = validated(Override, {"match": "orders", **keys})
    changed.engine.apply(override)
    fired = [alert for alert in changed.take(rows.values()).alerts if alert["status"] == "firing"]
    found = preview(plain.engine, ORDERS.key, override, START + NOW, START + NOW + DAY)
    assert (found.alerts_before, found.alerts_after, len(fired)) == (3, alerts, alerts)
