"""Values and changes sent over HTTP to a real worker."""

import gzip
import json
from urllib.parse import quote

import pytest

from stream_detector.core.times import DAY_MS, HOUR_MS, parse_time
from tests.support.parts import wait_for
from tests.web import scene
from tests.web.scene import DAY, NOW

LIMIT_BYTES = 8 * 2**20


def submitted(watching, metric):
    return [value for value in watching.read("submitted") if value["metric"] == metric]


def test_kafka_has_a_value_when_it_is_acknowledged(api, watching, name):
    assert api.post("values", {"metric": name, "labels": {"a": "ü"}, "value": 1.5}) == {
        "accepted": 1
    }
    [record] = submitted(watching, name)
    assert (record["labels"], record["value"]) == ({"a": "ü"}, 1.5)
    api.wait_for_values(1, metric=name)


def test_a_list_may_be_gzipped_or_empty(api, name):
    body = gzip.compress(json.dumps(scene.wave(name, {}, 5, times=scene.TIMES[-9:])).encode())
    assert api.call("POST", "values", body, {"Content-Encoding": "gzip"}).body == {"accepted": 9}
    api.wait_for_values(9, metric=name)
    assert api.post("values", []) == {"accepted": 0}


@pytest.mark.parametrize(
    ("wrong", "field"),
    [
        ({"value": "many"}, "value"),
        ({"value": [1]}, "value"),
        ({"metric": None}, "metric"),
        ({"metric": 7}, "metric"),
        ({"metric": "m" * 5000}, "metric"),
        ({"labels": ["a"]}, "labels"),
        ({"labels": {"a": {}}}, "labels"),
        ({"labels": {"a": "x" * 5000}}, "labels"),
        ({"labels": {str(n): "x" for n in range(200)}}, "labels"),
        ({"timestamp": "the value; is late"}, "timestamp"),
        ({"timestamp": 1e30}, "timestamp"),
        ({"timestamp": NOW + 400 * DAY}, "timestamp"),
        ({"counter": "yes"}, "counter"),
    ],
)
def test_a_wrong_value_is_named(api, name, wrong, field):
    good = {"metric": name, "value": 1}
    for body, path in ((good | wrong, field), ([good, good | wrong], f"[1].{field}")):
        answer = api.call("POST", "values", body)
        assert (answer.status, answer.body["field"]) == (400, path), answer.body


def test_a_list_with_a_wrong_value_is_not_taken_in_part(api, watching, name):
    answer = api.call("POST", "values", [{"metric": name, "value": 1}, {"metric": name}])
    assert answer.body["error"] == "item 2: 'value' is missing; nothing was taken"
    assert submitted(watching, name) == []


@pytest.mark.parametrize(
    ("route", "body", "headers", "status"),
    [
        pytest.param("values", b"", {"Content-Length": str(LIMIT_BYTES + 1)}, 413, id="announced"),
        pytest.param(
            "values",
            gzip.compress(b" " * (LIMIT_BYTES + 1)),
            {"Content-Encoding": "gzip"},
            413,
            id="unpacked",
        ),
        pytest.param("values", b"{}", {"Content-Encoding": "gzip"}, 400, id="not gzip"),
        pytest.param("values", b"{}", {"Content-Encoding": "br"}, 415, id="brotli"),
        pytest.param("values", b"[" * 100_000, {}, 400, id="deep values"),
        pytest.param("values", b"\xff", {}, 400, id="not UTF-8"),
        pytest.param("write", b"\xff\xff\xff\xff\x07", {}, 413, id="snappy, unpacked"),
        pytest.param("write", b"text", {}, 400, id="not snappy"),
        pytest.param("events", b"[" * 50_000, {}, 400, id="deep event"),
        pytest.param("events", b" " * 70_000, {}, 413, id="large event"),
        pytest.param("events", b"[]", {}, 400, id="no object"),
    ],
)
def test_a_body_past_a_limit_or_unreadable_is_refused(api, route, body, headers, status):
    assert api.call("POST", route, body, headers).status == status


def test_maintenance_suppresses_the_alert_until_it_is_deleted(api, name):
    window = {"id": f"{name}/{{ü}} 50%", "kind": "maintenance", "match": name}
    assert api.post("events", window | {"start": NOW - DAY // 24, "end": NOW + 60}) == {
        "id": window["id"]
    }
    [event] = wait_for(lambda: api.get("events", metric=name)["events"], "the event")
    assert event["effect"] == "suppress"
    assert api.get("events", metric=name, end=NOW - DAY)["events"] == []

    api.post("values", scene.wave(name, {}, 100, scene.since(scene.OUTAGE, 3), scene.TIMES[-700:]))
    anomaly = wait_for(lambda: api.get("anomalies", metric=name)["anomalies"], "an anomaly")[0]
    assert [event["id"] for event in anomaly["events"]] == [window["id"]]
    assert api.get(f"incidents/{anomaly['incident']}")["incident"] is None

    api.delete(f"events/{quote(window['id'], safe='')}")
    wait_for(lambda: not api.get("events", metric=name)["events"], "the event to go")


def test_a_false_alarm_raises_the_tolerance_until_it_is_withdrawn(api):
    incident = api.new_incident()

    def tolerance():
        return api.get("models", metric=incident["metric"])["tolerance"]

    before = tolerance()
    api.post("feedback", {"incident": incident["id"], "verdict": "false_alarm"})
    [given] = wait_for(lambda: api.pages("feedback", incident=incident["id"]), "the feedback")
    assert given["verdict"] == "false_alarm"
    assert tolerance() > before
    api.delete(f"feedback/{incident['id']}")
    wait_for(lambda: tolerance() == pytest.approx(before), "the tolerance to fall")


def test_an_added_rule_fires_and_can_be_deleted(api, name):
    def rules():
        return {rule["name"]: rule["source"] for rule in api.pages("rules", limit=1)}

    api.post("rules", {"name": name, "match": name, "condition": {"above": 10}, "severity": "info"})
    wait_for(lambda: rules().get(name) == "added", "the rule")
    api.post("values", {"metric": name, "value": 11})
    assert api.open_incident(metric=name)["rules"] == [name]
    api.delete(f"rules/{name}")
    wait_for(lambda: name not in rules(), "the rule to go")
    assert rules()["orders are down"] == "configuration"


def test_a_forecast_anticipates_a_special_model_until_it_is_deleted(api):
    today = NOW // DAY * DAY
    early, late = (
        [at for at in scene.TIMES if at < today and (at < today - 15 * DAY) == is_early]
        for is_early in (True, False)
    )
    metric = api.new_series(times=early)

    def names():
        return [m["name"] for m in api.get("special-models", metric=metric)["special_models"]]

    job_day = today - 13 * DAY
    weekday = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")
    schedule = f"{weekday[job_day // DAY % 7]}s 03:00-05:00"
    special = api.post("special-models", {"metric": metric, "schedule": schedule})["id"]
    wait_for(lambda: special in names(), "the special model")
    jobs = {at: 5 for at in late if (at - job_day) % (7 * DAY) // 3600 in (3, 4)}
    api.post("values", scene.wave(metric, {}, 100, jobs, late))
    api.wait_for_values(len(early) + len(late), metric=metric)

    points = api.get("forecast", metric=metric, steps=300)["forecast"]
    high = {parse_time(p["timestamp"]) // HOUR_MS for p in points if p["expected"] > 300}
    assert high == {(today * 1000 + DAY_MS) // HOUR_MS + hour for hour in (3, 4)}
    api.delete("special-models", metric=metric, name=special)
    wait_for(lambda: special not in names(), "the special model to go")


def test_a_series_that_is_reset_warms_up_again(api):
    metric = api.new_series()
    assert not api.get("models", metric=metric)["warming_up"]
    api.delete("models", metric=metric)
    wait_for(lambda: api.get("models", metric=metric)["warming_up"], "the reset")


@pytest.mark.parametrize(
    ("route", "body", "status", "field"),
    [
        ("events", {"kind": "deploy"}, 400, "start"),
        ("events", {"kind": "deploy", "start": NOW, "end": NOW - 1}, 400, "end"),
        ("events", {"kind": "deploy", "start": NOW, "efect": "widen"}, 400, "efect"),
        ("feedback", {"incident": "x", "verdict": "wrong"}, 400, "verdict"),
        ("feedback", {"incident": "x", "verdict": "real"}, 404, "incident"),
        ("rules", {"name": "r", "actions": [{"action": "stop"}]}, 400, "actions[0].target"),
        ("rules", {"name": "orders are down"}, 409, "name"),
        ("special-models", {"metric": "latency", "schedule": "now and then"}, 400, "schedule"),
        ("special-models", {"metric": "nothing", "schedule": "every Sunday"}, 404, "metric"),
        ("analyses", {"metric": "latency", "seconds": 3600}, 400, "seconds"),
    ],
)
def test_a_wrong_change_names_its_field(api, route, body, status, field):
    answer = api.call("POST", route, body)
    assert (answer.status, answer.body["field"]) == (status, field)


def test_feedback_on_a_situation_goes_through_the_correlator_and_back(api):
    def found():
        return api.get("situations", q='orders{region="eu"}', min_severity="critical")["situations"]

    identity = wait_for(found, "the situation of the rule")[0]["situation"]
    for verdict in ("real", None):
        api.post("situations/feedback", {"situation": identity, "verdict": verdict})
        wait_for(
            lambda v=verdict: api.get(f"situations/{identity}")["situation"]["verdict"] == v,
            f"the verdict {verdict}",
        )
