"""Rules, maintenance, events and feedback."""

import pytest

from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.correlate.evidence import Kind
from tests.support.evidence import START, Stage, alert, minute_of


def event(stage, kind, first, last, **fields):
    stage.change(kind=kind, start=START + first * MINUTE, end=START + last * MINUTE, **fields)


def feedback(stage, verdict, page=-1):
    situation = stage.pages[page]["situation"]
    stage.change(type="situation_feedback", situation=situation, verdict=verdict)


@pytest.mark.parametrize("severity", ["info", "warning", "critical"])
def test_a_rule_pages_at_once_with_its_severity_and_resolves_with_its_alert(severity):
    stage = Stage(situations={"sensitivity": 0.1})
    stage.alerts(stage.series[:1], 10, "full", severity=severity)
    stage.alerts(stage.series[:1], 500, "full", kind=Kind.RESOLVED)
    firing, resolved = stage.on("situations")
    assert (minute_of(firing), firing["severity"], firing["rules"]) == (10, severity, ["full"])
    assert (resolved["status"], minute_of(resolved, "ended_at")) == ("resolved", 500)


def test_a_rule_that_fires_and_resolves_in_one_moment_still_pages():
    stage = Stage()
    series = stage.series[0]
    stage.take([alert(series, 10, "full"), alert(series, 10, "full", kind=Kind.RESOLVED)])
    assert [body["status"] for body in stage.on("situations")] == ["firing", "resolved"]


def test_one_rule_on_many_series_is_one_page():
    stage = Stage()
    for n, series in enumerate(stage.where("memory")[:10]):
        stage.alerts([series], 10 + n, "full")
    assert len(stage.pages) == 1


def test_a_rule_raises_the_severity_of_the_situation_that_it_joins_at_once():
    stage = Stage()
    stage.off(stage.where("latency", zone="a"), 10)
    stage.alerts(stage.where("latency", host="h3"), 10.02, "slow", severity="critical")
    _, update = stage.on("situations")
    assert (update["status"], update["severity"]) == ("updated", "critical")
    assert update["members"][0]["labels"]["host"] == "h3"


def test_a_real_fault_raises_a_situation_that_was_only_for_information():
    stage = Stage()
    stage.alerts(stage.where("memory", host="h1"), 10, "note", severity="info")
    stage.off(stage.where("cpu", "load", "errors", host="h1"), 11)
    assert [body["severity"] for body in stage.latest] == ["warning"]


def test_maintenance_suppresses_what_it_covers_while_it_lasts():
    stage = Stage()
    event(stage, "maintenance", 0, 30, match={"labels": {"zone": "a"}})
    stage.off(stage.where("latency", zone="a") + stage.where("cpu", zone="b"), 10)
    stage.off(stage.where("latency", zone="a"), 31)
    assert [(minute_of(p), p["labels"]["zone"]) for p in stage.pages] == [(10, "b"), (31, "a")]


@pytest.mark.parametrize(("begins", "resolves"), [(0, 10), (20, 20)])
def test_maintenance_that_is_added_while_a_situation_fires_resolves_it(begins, resolves):
    stage = Stage()
    stage.alerts(stage.where(host="h1"), 10)
    event(stage, "maintenance", begins, 100, match={"labels": {"host": "h1"}})
    stage.until(50)
    (last,) = stage.latest
    assert (last["status"], int(minute_of(last))) == ("resolved", resolves)
    assert last["reason"].startswith("Under maintenance")


def test_an_alert_that_a_shard_raises_as_maintenance_ends_is_not_lost():
    stage = Stage()
    event(stage, "maintenance", 0, 30)
    stage.alerts(stage.where(host="h1"), 29.9)
    stage.until(100)
    assert [body["status"] for body in stage.latest] == ["firing"]


def test_maintenance_on_a_part_of_a_fault_leaves_it_firing():
    stage = Stage()
    stage.off(stage.where("latency", zone="a"), 10)
    event(stage, "maintenance", 0, 100, match={"labels": {"host": "h0"}})
    assert stage.correlator.firing == 1


def test_withdrawn_maintenance_suppresses_nothing():
    stage = Stage()
    event(stage, "maintenance", 0, 100, id="m")
    stage.change(type="delete_event", id="m")
    stage.off(stage.where("latency", zone="a"), 10)
    assert len(stage.pages) == 1


def test_the_events_just_before_are_listed():
    stage = Stage()
    event(stage, "deploy", 0, 1, title="long ago")
    event(stage, "deploy", 195, 196, title="elsewhere", match={"labels": {"zone": "b"}})
    event(stage, "deploy", 190, 191, title="v2", match={"labels": {"zone": "a"}})
    event(stage, "deploy", 300, 301, title="planned")
    stage.off(stage.where("latency", zone="a"), 200)
    assert [listed["title"] for listed in stage.pages[0]["events"]] == ["v2"]


def test_a_false_alarm_resolves_reaches_the_members_and_stays_quiet_while_it_lasts():
    stage = Stage()
    members = stage.where("latency", zone="a")
    stage.off(members, 10)
    feedback(stage, "false_alarm")
    stage.stay_off(members, 11, 200)
    stage.until(400)
    assert [body["status"] for body in stage.on("situations")] == ["firing", "resolved"]
    assert {(e["type"], e["verdict"]) for e in stage.on("events")} == {("feedback", "false_alarm")}
    assert {e["incident"] for e in stage.on("events")} == {f"incident of {m}" for m in members}
    assert [(n["kind"], n["sequence"]) for n in stage.on("notices")] == [("situation_feedback", 1)]


def test_the_like_of_a_false_alarm_pages_only_if_it_is_worse_elsewhere_or_taken_back():
    stage = Stage()
    members = stage.where("latency", zone="a")
    stage.off(members, 10)
    stage.until(200)
    feedback(stage, "false_alarm")
    stage.off(members, 300)
    assert len(stage.pages) == 1
    stage.off(stage.where("latency", zone="b"), 500)
    stage.stay_off(members, 700, 730)
    feedback(stage, None, page=0)
    stage.off(members, 1000)
    assert [minute_of(page, "started_at") for page in stage.pages] == [10, 500, 700, 1000]
    assert stage.on("events")[-1]["type"] == "delete_feedback"


def test_a_rule_pages_whatever_was_said_of_its_like():
    stage = Stage()
    series = stage.where("memory", host="h1")
    stage.stay_off(series, 0, 30)
    feedback(stage, "false_alarm")
    stage.alerts(series, 31, "full", severity="critical")
    assert [page["severity"] for page in stage.pages] == ["warning", "critical"]


def test_a_host_that_dies_just_after_a_false_alarm_pages():
    stage = Stage()
    stage.off(stage.where(host="h1"), 10)
    feedback(stage, "false_alarm")
    stage.alerts(stage.where(host="h1"), 20)
    assert [minute_of(page) for page in stage.pages] == [10, 20]


def test_earlier_situations_like_it_are_listed_with_their_feedback():
    stage = Stage()
    stage.off(stage.where("latency", zone="a"), 10)
    feedback(stage, "real")
    stage.off(stage.where("cpu", zone="a"), 200)
    stage.off(stage.where("latency", zone="b"), 400)
    stage.off(stage.where("latency", zone="a"), 600)
    similar = [(s["labels"]["zone"], s["verdict"]) for s in stage.pages[-1]["similar"]]
    assert similar == [("a", "real"), ("b", None)]


def test_feedback_on_an_unknown_situation_is_logged(caplog):
    stage = Stage()
    stage.change(type="situation_feedback", situation="nothing", verdict="real")
    assert stage.messages == []
    assert "unknown situation 'nothing'" in caplog.text
