"""One situation is one page, at every kind of receiver."""

import json
import re

import pytest

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.notify.notifier import wall_clock_ms
from tests.support.outputs import NOON, alert, anomaly
from tests.support.parts import wait_for
from tests.support.receivers import Alertmanager, Hook, Mailbox, PagerDuty
from tests.support.situations import member, situation

HOST = {
    "series": 5,
    "labels": {"host": "h-1"},
    "members": [member(host="h-1", zone="b", team="shop")],
}
ZONE = {
    "series": 42,
    "members": [
        member(m, zone="b", host=f"h-{n}") for n, m in enumerate(["cpu", "io", "io", "rx"])
    ],
}


def table(hook, **more):
    return {"hook": {"url": hook.url, "send": "situations", **more}}


@pytest.fixture
def line(timeline, hook):
    return timeline(webhooks=table(hook))


def live_through(line):
    """A fault starts on a host, spreads to a zone, gets worse and ends. Yields after each stage."""
    start, worse = line.now, {"severity": "critical", **ZONE}
    for sequence, fields in enumerate([HOST, ZONE, worse, worse | {"ended_ms": start}]):
        line.publish(situation("s", start, sequence, at=line.now, **fields))
        line.run(1)
        yield sequence


def test_a_webhook_gets_the_start_a_rise_in_severity_and_the_end_at_once(line, hook):
    line.publish(alert("i1", NOON))
    assert [len(hook.requests) for _ in live_through(line)] == [1, 1, 2, 3]
    line.run(100, step_s=10)
    assert hook.situations == [("s", "firing"), ("s", "updated"), ("s", "resolved")]
    assert [body["summary"] for body in hook.taken] == [
        "Warning: 5 series at host=h-1 (latency)",
        "Now critical: 42 series at zone=b (cpu, io, …)",
        "Resolved: 42 series at zone=b (cpu, io, …)",
    ]
    assert hook.taken[0]["situations"][0]["url"] == "https://page.example/#/situations/s"
    assert hook.alerts == []


def test_each_tenfold_growth_is_sent_once_and_is_no_new_page_in_alertmanager(timeline, hook):
    with Hook() as alertmanager:
        main = {"urls": [alertmanager.url], "send": "situations"}
        line = timeline(webhooks=table(hook), alertmanagers={"main": main})
        for sequence, series in enumerate([2, 19, 200, 20, 1999, 2000]):
            line.publish(situation("s", NOON, sequence, series=series))
            line.run(1)
    assert [body["summary"].partition(" series")[0] for body in hook.taken] == [
        "Warning: 2",
        "Warning, spreading: 200",
        "Warning, spreading: 2,000",
    ]
    assert len({str(each["labels"]) for body in alertmanager.taken for each in body}) == 1


def test_a_receiver_that_does_not_ask_for_situations_keeps_getting_alerts(timeline, hook):
    line = timeline(disk="d", webhooks={"hook": {"url": hook.url}})
    line.publish(alert("i1", NOON), situation("open", NOON), situation("past", NOON))
    line.publish(situation("past", NOON, 1, ended_ms=NOON))
    line.run()
    assert (hook.alerts, "situations" in hook.taken[0]) == ([("i1", "firing")], False)
    hook.requests.clear()
    timeline(NOON + HOUR_MS, "d", webhooks=table(hook)).run(2)
    assert hook.situations == [("open", "firing")]


@pytest.mark.parametrize(
    ("wishes", "requests"),
    [
        ({"match": {"labels": {"team": "shop"}}}, [1, 1, 2, 3]),
        ({"match": "rx"}, [0, 1, 2, 3]),
        ({"match": "other"}, [0, 0, 0, 0]),
        ({"min_severity": "critical"}, [0, 0, 1, 2]),
        ({"send_resolved": False}, [1, 1, 2, 2]),
    ],
)
def test_a_receiver_is_told_from_when_the_situation_concerns_it(timeline, hook, wishes, requests):
    line = timeline(webhooks=table(hook, **wishes))
    assert [len(hook.requests) for _ in live_through(line)] == requests


def test_the_end_is_sent_even_if_the_member_that_matched_is_no_longer_listed(timeline, hook):
    line = timeline(webhooks=table(hook, match="rx"))
    line.publish(situation("s", NOON, series=5), situation("s", NOON, 1, **ZONE))
    line.run(1)
    line.publish(situation("s", NOON, 2, ended_ms=NOON))
    line.run(1)
    assert hook.situations[-1] == ("s", "resolved")


def test_a_situation_that_a_dead_receiver_missed_is_still_delivered(line, hook):
    hook.status = 500
    list(live_through(line))
    hook.status = 200
    line.run(10)
    assert hook.situations == [("s", "firing"), ("s", "resolved")]


def test_mail_says_what_where_since_when_how_many_and_what_came_before(timeline):
    deploy = {"title": "Deploy of shop 1.4", "kind": "deploy", "start": "2026-03-10T11:58:00Z"}
    earlier = {"started_at": "2026-03-03T09:00:00Z", "verdict": "false_alarm"}
    with Mailbox() as mailbox:
        line = timeline(mail=mailbox.table(send="situations"))
        line.publish(
            situation("s", NOON, events=[deploy], similar=[earlier], rules=["slow"], **ZONE)
        )
        line.run(1)
        line.publish(situation("s", NOON, 1, ended_ms=NOON + 12 * MINUTE_MS, **ZONE))
        line.run(1)
    firing, resolved = mailbox.mails
    assert firing["Subject"] == "[detector] Warning: 42 series at zone=b (cpu, io, …)"
    assert firing.get_content().splitlines()[1:] == [
        "  latency is far above its usual level",
        "  • cpu{host=h-0}: 910 is 4 times the usual 220",
        "  • io{host=h-1}: 910 is 4 times the usual 220",
        "  • io{host=h-2}: 910 is 4 times the usual 220",
        "  • and 39 more",
        "  Rule: slow",
        "  Just before: Deploy of shop 1.4 (2026-03-10 11:58:00 UTC)",
        "  Seen before: 2026-03-03 09:00:00 UTC, marked as a false alarm",
        "  began 2026-03-10 12:00:00 UTC",
        "  https://page.example/#/situations/s",
    ]
    assert "began 2026-03-10 12:00:00 UTC, lasted 12m" in resolved.get_content()


def test_a_notification_does_not_repeat_itself(timeline):
    lone = {"members": [member("cpu", host="h-1")], "reason": "cpu{host=h-1}: 99 is high"}
    host = {"labels": {"cloud": "c", "host": "h-1"}, "reason": "cpu rose in 2 series at host=h-1."}
    with Mailbox() as mailbox:
        line = timeline(mail=mailbox.table(send="situations"))
        line.publish(situation("lone", NOON, **lone), situation("host", NOON, **host))
        line.run(1)
    assert mailbox.mails[0].get_content().splitlines()[:2] == [
        "Warning: cpu{host=h-1}",
        "  99 is high",
    ]
    assert mailbox.mails[1]["Subject"] == "[detector] Warning: 2 series at host=h-1 (latency)"


def test_slack_gets_a_situations_text_as_text(timeline, hook):
    text = "<!channel> `@here` <https://a.example|b>\n"
    members = [member(text, reason=text, a=text)] * 2
    line = timeline(webhooks=table(hook, format="slack"))
    line.publish(
        situation("s", NOON, labels={text: text}, members=members, reason=text, rules=[text])
    )
    line.run(1)
    (message,) = hook.taken
    link = "<https://page.example/#/situations/s|open the situation>"
    assert re.findall("<[^>]*>", json.dumps(message)) == [link, link]
    assert "@here" not in re.sub("`[^`]*`", "", message["text"])


def test_pagerduty_opens_one_alert_and_resolves_it(timeline):
    with PagerDuty() as service:
        line = timeline(pagerduty={"shop": {"url": service.url, "routing_key": service.KEY}})
        assert [len(service.open) for _ in live_through(line)] == [1, 1, 1, 0]
    ((first, worse),) = service.opened
    assert first["links"][0]["href"] == "https://page.example/#/situations/s"
    assert [worse["payload"][name] for name in ("summary", "source", "severity")] == [
        "42 series at zone=b (cpu, io, …): latency is far above its usual level",
        "zone=b",
        "critical",
    ]


def test_pagerduty_takes_alerts_of_any_length_and_those_that_it_missed(timeline):
    with PagerDuty() as service:
        shop = {"url": service.url, "routing_key": service.KEY, "send": "alerts"}
        line = timeline(pagerduty={"shop": shop})
        line.publish(alert("long", NOON, metric="地" * 2000, reason="地" * 2000, rule="地" * 300))
        line.publish(alert("long", NOON), alert("missed", NOON), alert("missed", NOON, NOON))
        line.run(1)
    assert (len(service.opened), len(service.open)) == (3, 2)


def test_alertmanager_pages_once_while_the_place_changes(timeline, hook, tmp_path):
    with Alertmanager(tmp_path / "a", hook.url) as alertmanager:
        main = {"urls": [alertmanager.url], "send": "situations", "resend_every": "1s"}
        line = timeline(wall_clock_ms() - 10_000, alertmanagers={"main": main})
        stages = live_through(line)
        next(stages)
        (first,) = alertmanager.alerts()
        assert first["labels"] == {
            "alertname": "situation",
            "detector": "detector",
            "situation": "s",
            "severity": "warning",
            "metric": "latency",
            **HOST["members"][0]["labels"],
        }
        next(stages)
        (spread,) = alertmanager.alerts()
        assert spread["fingerprint"] == first["fingerprint"]
        assert (spread["annotations"]["place"], spread["annotations"]["series"]) == ("zone=b", "42")
        next(stages)
        severities = sorted(each["labels"]["severity"] for each in alertmanager.alerts())
        assert severities == ["critical", "warning"]
        wait_for(lambda: hook.taken, "Alertmanager to page")
        next(stages)
        assert alertmanager.alerts() == []
        wait_for(lambda: hook.taken[-1]["status"] == "resolved", "Alertmanager to resolve")


def test_alertmanager_gets_only_the_severity_that_a_situation_has_by_then(timeline, hook):
    line = timeline(alertmanagers={"main": {"urls": [hook.url], "send": "situations"}})
    line.publish(situation("s", NOON), situation("s", NOON, 1, severity="critical"))
    line.run(1)
    assert {each["labels"]["severity"] for body in hook.taken for each in body} == {"critical"}


@pytest.mark.parametrize("age_ms", [30 * MINUTE_MS, DAY_MS])
def test_loaded_history_pages_only_for_what_is_still_going_on(line, hook, age_ms):
    then, line.behind = NOON - age_ms, True
    line.publish(situation("ends", then), situation("goes on", then))
    line.publish(situation("left open", NOON - 300 * DAY_MS))
    line.run(90, step_s=5)
    line.publish(situation("ends", then, 1, ended_ms=line.now - MINUTE_MS))
    line.behind = False
    assert hook.requests == []
    line.run(70, step_s=5)
    line.publish(situation("goes on", then, 1, ended_ms=then + MINUTE_MS))
    line.run(1)
    assert hook.situations == [("goes on", "firing"), ("goes on", "resolved")]


@pytest.mark.parametrize(
    ("age_ms", "step_ms", "has_ended", "pages"),
    [
        (30 * MINUTE_MS, MINUTE_MS, True, False),
        (30 * MINUTE_MS, MINUTE_MS, False, True),
        (2 * DAY_MS, MINUTE_MS, False, False),
        (2 * DAY_MS, DAY_MS, False, True),
    ],
)
def test_an_open_situation_in_history_is_judged_by_its_members(
    line, hook, age_ms, step_ms, has_ended, pages
):
    last = NOON - age_ms
    first = last - step_ms
    line.publish(situation("s", first, members=[member(incident="i1"), member("calm")]))
    line.publish(alert("i1", first), anomaly(first), anomaly(last))
    if has_ended:
        line.publish(alert("i1", first, last))
    line.run(100, step_s=10)
    assert bool(hook.requests) == pages


def test_an_old_situation_pages_when_a_members_anomalies_reach_the_present(line, hook):
    then, line.behind = NOON - DAY_MS, True
    line.publish(situation("s", then, members=[member(incident="i1")]), alert("i1", then))
    line.publish(anomaly(then), anomaly(NOON - MINUTE_MS))
    line.run(1)
    assert hook.situations == [("s", "firing")]


def test_an_old_situation_pages_as_soon_as_it_reaches_the_present(line, hook):
    line.behind = True
    line.publish(situation("s", NOON - DAY_MS), situation("s", NOON - DAY_MS, 1, at=NOON))
    line.run(1)
    assert hook.situations == [("s", "firing"), ("s", "updated")]


@pytest.mark.parametrize(("behind", "seconds"), [(False, 25), (True, 305)])
def test_a_late_source_or_a_worker_that_never_catches_up_still_pages(line, hook, behind, seconds):
    line.behind = behind
    line.publish(situation("s", NOON - 10 * MINUTE_MS))
    line.run(seconds, step_s=5)
    assert hook.situations == [("s", "firing")]
