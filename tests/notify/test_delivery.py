"""Who is sent which alerts, and when. Each test is a timeline that starts at NOON."""

import email.utils
import time
import zipfile
from pathlib import Path

import pytest
from prometheus_client import REGISTRY

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from tests.support.outputs import NOON, alert, anomaly
from tests.support.parts import free_port

YESTERDAY = NOON - DAY_MS


@pytest.fixture
def line(timeline, hook):
    return timeline(webhooks={"hook": {"url": hook.url}})


def figure(name, receiver="webhooks.hook"):
    labels = {"receiver": receiver} if receiver else {}
    return REGISTRY.get_sample_value(f"stream_detector_{name}", labels)


def test_an_alert_is_sent_after_a_short_wait_and_its_end_once(line, hook):
    line.publish(alert("i1", NOON))
    line.run(5)
    assert hook.alerts == []
    line.run(1)
    assert hook.alerts == [("i1", "firing")]
    line.publish(alert("i1", NOON), alert("i1", NOON, line.now))
    line.run(100)
    assert hook.alerts == [("i1", "firing"), ("i1", "resolved")]


def test_two_thousand_series_failing_over_a_minute_make_a_few_notifications(line, hook):
    for second in range(0, 60, 3):
        line.publish(*(alert(f"i{second}-{n}", line.now, labels={"n": f"{n}"}) for n in range(100)))
        line.run(3)
    line.run(60)
    assert len(hook.alerts) == len(set(hook.alerts)) == 2000
    assert len(hook.requests) == 3


def test_a_storm_larger_than_one_search_is_delivered_whole(line, hook):
    line.publish(*(alert(f"i{n}", NOON) for n in range(10_500)))
    line.run(60, step_s=5)
    assert len(hook.alerts) == len(set(hook.alerts)) == 10_500
    assert max(len(body["alerts"]) for body in hook.taken) == 1000


def test_a_failing_receiver_is_tried_ever_less_often_and_loses_nothing(line, hook, caplog):
    sent, failed = figure("notifications_sent_total"), figure("notifications_failed_total")
    hook.status = 503
    line.publish(alert("i1", NOON))
    line.run(250)
    times = [int(request.headers["webhook-timestamp"]) - NOON // 1000 for request in hook.requests]
    assert times == [5, 6, 8, 12, 20, 36, 68, 128, 188, 248]
    assert len({request.headers["webhook-id"] for request in hook.requests}) == 1
    assert figure("notifications_failed_total") - failed == 10
    assert (figure("pending_alerts"), figure("oldest_pending_alert_seconds")) == (1, 249)
    assert "webhooks.hook: it answered HTTP 503" in caplog.text

    line.publish(alert("i1", NOON, line.now))
    line.now += 2 * DAY_MS
    hook.status = 200
    line.run(2)
    assert hook.alerts == [("i1", "firing"), ("i1", "resolved")]
    assert (figure("pending_alerts"), figure("notifications_sent_total") - sent) == (0, 1)


@pytest.mark.parametrize(
    ("status", "retry_after", "wait_s"),
    [
        (429, "90", 90),
        (503, "90", 90),
        (413, "90", 90),
        (429, "soon", 1),
        (408, "", 1),
        (504, "", 1),
    ],
)
def test_a_passing_failure_is_tried_again_when_the_receiver_says(
    line, hook, problems, status, retry_after, wait_s
):
    hook.status, hook.headers = status, {"Retry-After": retry_after}
    line.publish(alert("i1", NOON), alert("i2", NOON))
    line.run(5 + wait_s)
    assert len(hook.requests) == 1
    hook.status = 200
    line.run(1)
    assert (len(hook.requests), len(hook.alerts), problems()) == (2, 2, {})


def test_retry_after_may_be_a_date_by_the_receivers_own_clock(line, hook):
    hook.status = 429
    hook.headers = {"Retry-After": email.utils.formatdate(time.time() + 600, usegmt=True)}
    line.publish(alert("i1", NOON))
    line.run(500, step_s=20)
    assert len(hook.requests) == 1
    line.run(140, step_s=20)
    assert len(hook.requests) == 2


def test_giving_up_is_reported(line, hook, caplog, problems):
    hook.status = 500
    line.publish(alert("i1", NOON))
    line.run(6)
    line.now += 7 * DAY_MS
    hook.status = 200
    line.run(10)
    assert hook.alerts == []
    assert caplog.text.count("giving up on the alerts (1)") == 1
    assert problems() == {"notification_dropped": "error"}


def test_each_receiver_has_its_own_progress_and_keeps_it_over_a_restart(timeline, hook):
    dead = f"http://127.0.0.1:{free_port()}"
    line = timeline(disk="d", webhooks={"a": {"url": dead}, "b": {"url": f"{hook.url}/b"}})
    line.publish(alert("i1", NOON), alert("i1", NOON, NOON))
    line.run()
    mended = {"a": {"url": f"{hook.url}/a"}, "b": {"url": f"{hook.url}/b"}}
    timeline(line.now + DAY_MS, "d", webhooks=mended).run()
    assert [request.path for request in hook.requests] == ["/b", "/a"]


def test_an_alert_is_sent_even_if_retention_has_just_emptied_the_log(line, hook):
    line.publish(alert("i1", NOON), alert("i1", NOON, NOON))
    line.run()
    line.now += 31 * DAY_MS
    line.log.prune(line.now)
    line.publish(alert("i2", line.now))
    line.run()
    assert hook.alerts[2:] == [("i2", "firing")]


def test_a_new_receiver_gets_what_is_open_but_not_what_is_past(timeline, hook):
    timeline(disk="d").publish(alert("open", NOON), alert("past", NOON), alert("past", NOON, NOON))
    timeline(NOON + HOUR_MS, "d", webhooks={"new": {"url": hook.url}}).run()
    assert hook.alerts == [("open", "firing")]


def test_a_receiver_gets_only_what_it_asks_for(timeline, hook):
    wishes = {"match": {"labels": {"team": "shop"}}, "min_severity": "warning"}
    line = timeline(webhooks={"hook": {"url": hook.url, "send_resolved": False, **wishes}})
    shop = {"labels": {"team": "shop"}}
    line.publish(alert("other", NOON), alert("slight", NOON, severity="info", **shop))
    line.publish(alert("long", NOON, **shop), alert("short", NOON, **shop))
    line.publish(alert("short", NOON, NOON, **shop))
    line.run()
    line.publish(alert("long", NOON, line.now, **shop))
    line.run()
    assert hook.alerts == [("long", "firing"), ("short", "firing")]


def test_history_pages_nobody(line, hook):
    line.publish(alert("ended", YESTERDAY), alert("left open", NOON - 300 * DAY_MS))
    line.run(20)
    line.publish(alert("ended", YESTERDAY, YESTERDAY + HOUR_MS))
    line.run(300, step_s=5)
    assert hook.alerts == []


@pytest.mark.parametrize("where", ["here", "on another worker"])
def test_an_old_alert_waits_for_as_long_as_its_end_may_be_in_the_backlog(line, hook, where):
    line.publish(alert("ends", YESTERDAY), alert("goes on", YESTERDAY))
    for _ in range(30):
        if where == "here":
            line.behind = True
        else:
            line.outbox.note_backlog(line.now)
        line.run(20, step_s=10)
    assert (hook.alerts, figure("held_alerts", None)) == ([], 2)
    line.behind = False
    line.publish(alert("ends", YESTERDAY, YESTERDAY + HOUR_MS))
    line.run(70)
    assert (hook.alerts, figure("held_alerts", None)) == ([("goes on", "firing")], 0)


def test_an_old_alert_waits_while_its_history_is_being_published(line, hook):
    line.publish(alert("i1", YESTERDAY))
    for step in range(30):
        line.publish(anomaly(YESTERDAY + step * 10 * MINUTE_MS))
        line.run(10, step_s=5)
    line.publish(alert("i1", YESTERDAY, YESTERDAY + 6 * HOUR_MS))
    line.run(100, step_s=5)
    assert hook.alerts == []


def test_an_old_alert_pages_as_soon_as_it_reaches_the_present(line, hook):
    line.behind = True
    line.publish(alert("i1", YESTERDAY))
    line.run(10)
    line.publish(anomaly(line.now - MINUTE_MS))
    line.run(6)
    assert hook.alerts == [("i1", "firing")]


def test_a_live_feed_that_is_always_late_still_pages(line, hook):
    line.publish(alert("i1", NOON - 3 * HOUR_MS))
    for _ in range(7):
        line.publish(anomaly(line.now - 3 * HOUR_MS))
        line.run(10)
    assert hook.alerts == [("i1", "firing")]


def test_a_daily_series_pages_even_if_the_receiver_is_dead_until_it_has_recovered(line, hook):
    hook.status = 500
    line.publish(alert("i1", YESTERDAY), anomaly(YESTERDAY))
    line.run(70)
    line.now += DAY_MS
    line.publish(alert("i1", YESTERDAY, NOON))
    hook.status = 200
    line.run(10)
    assert hook.alerts == [("i1", "firing"), ("i1", "resolved")]


def test_a_silence_pages_however_long_it_was_allowed_to_last(line, hook):
    line.publish(alert("i1", NOON - 31 * DAY_MS, rule="silence", value=None))
    line.run(70)
    assert hook.alerts == [("i1", "firing")]


@pytest.mark.parametrize("version", [1, 2])
def test_what_an_earlier_release_delivered_is_not_sent_again(timeline, hook, tmp_path, version):
    with zipfile.ZipFile(
        Path(__file__).parents[1] / f"report/format-{version}/report.zip"
    ) as sample:
        (tmp_path / "old.db").write_bytes(sample.read("report.sqlite"))
    line = timeline(NOON + HOUR_MS, "old", webhooks={"hook": {"url": hook.url}})
    line.publish(alert("sent", NOON, line.now, labels={"region": "eu"}))
    line.run(6)
    assert hook.alerts == [("unsent", "firing"), ("sent", "resolved")]
