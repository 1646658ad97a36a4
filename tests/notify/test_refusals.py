"""Receivers that will not take something. No page may be lost, or wait behind another."""

import random

import pytest
from prometheus_client import REGISTRY

from stream_detector.core.problems import PROBLEMS
from stream_detector.core.times import DAY_MS, HOUR_MS
from tests.support.outputs import NOON, alert
from tests.support.parts import free_port
from tests.support.receivers import Mailbox
from tests.support.situations import member, situation

TWO = ["a@example.com", "b@example.com"]


@pytest.fixture
def line(timeline, hook):
    return timeline(webhooks={"hook": {"url": hook.url}})


@pytest.fixture
def pages(timeline, hook):
    return timeline(webhooks={"hook": {"url": hook.url, "send": "situations"}})


def figure(name):
    return REGISTRY.get_sample_value(f"stream_detector_{name}", {"receiver": "webhooks.hook"})


def test_a_storm_that_is_too_large_is_split_and_a_critical_alert_goes_first(line, hook, problems):
    hook.status = lambda body: 413 if len(body) > 5000 else 200
    line.publish(*(alert(f"i{n}", NOON) for n in range(600)))
    line.run(6)
    before = len(hook.alerts)
    line.publish(alert("grave", line.now, severity="critical"))
    line.run(10)
    assert 0 < before < 600
    assert hook.alerts[before] == ("grave", "firing")
    assert len(hook.alerts) == len(set(hook.alerts)) == 601
    assert problems() == {}


@pytest.mark.parametrize("status", [400, 403, 413, 422])
def test_what_is_refused_is_set_aside_counted_and_shown(line, hook, problems, caplog, status):
    hook.status = lambda body: status if b'"incident":"bad"' in body else 200
    counted = figure("notifications_set_aside_total")
    line.publish(alert("bad", NOON), *(alert(f"i{n}", NOON) for n in range(200)))
    line.run(6)
    assert len(hook.alerts) == 200
    assert len(hook.requests) < 25
    assert problems() == {"notification_set_aside": "error"}
    assert f"bad anomaly, it answered HTTP {status}" in caplog.text

    hook.requests.clear()
    line.run(2 * 3600, step_s=60)
    assert 5 < len(hook.requests) < 15
    assert figure("notifications_set_aside_total") - counted == figure("set_aside_alerts") == 1
    assert (figure("pending_alerts"), problems()) == (0, {"notification_set_aside": "warning"})
    line.now += 7 * DAY_MS
    line.run(1)
    assert (figure("set_aside_alerts"), problems()) == (0, {})


@pytest.mark.parametrize("restart", [False, True])
def test_all_that_was_set_aside_is_sent_once_the_receiver_is_mended(
    timeline, hook, problems, restart
):
    table = {"disk": "d", "webhooks": {"hook": {"url": hook.url}}}
    line, hook.status = timeline(**table), 400
    line.publish(*(alert(f"i{n}", NOON) for n in range(5)))
    line.run(10)
    hook.status = 200
    line = timeline(line.now, **table) if restart else line
    line.run(300, step_s=5)
    assert sorted(hook.alerts) == [(f"i{n}", "firing") for n in range(5)]
    assert problems() == {}


def test_a_situation_that_is_too_large_goes_with_fewer_members(pages, hook):
    hook.status = lambda body: 413 if len(body) > 3000 else 200
    pages.publish(situation("s", NOON, members=[member(host=f"h-{n}") for n in range(50)]))
    pages.run(1)
    ((sent,),) = [body["situations"] for body in hook.taken]
    assert (sent["series"], len(sent["members"])) == (50, 3)


def test_a_situation_that_crashes_the_receiver_blocks_no_other(pages, hook):
    hook.status = lambda body: 500 if b'"situation":"bad"' in body else 200
    pages.publish(situation("bad", NOON), situation("good", NOON))
    pages.run(20)
    assert hook.situations == [("good", "firing")]


def test_a_message_that_cannot_be_put_into_words_stops_nothing(pages, hook, problems):
    pages.publish(situation("bad", NOON, events=[{}]), situation("good", NOON))
    pages.run(1)
    assert hook.situations == [("good", "firing")]
    assert problems() == {"notification_set_aside": "error"}


@pytest.mark.parametrize(("status", "at_once"), [(401, True), (404, True), (503, False)])
def test_a_receiver_that_takes_nothing_is_a_problem_until_it_does(
    pages, hook, problems, status, at_once
):
    hook.status = status
    pages.publish(situation("s", NOON))
    pages.run(5)
    assert bool(problems()) == at_once
    pages.run(60)
    assert problems() == {"receiver_failing": "error"}
    hook.status = 200
    pages.now += HOUR_MS
    pages.run(1)
    assert (hook.situations, problems()) == ([("s", "firing")], {})


def test_one_dead_alertmanager_of_two_is_only_a_warning(timeline, hook, problems):
    line = timeline(alertmanagers={"main": {"urls": [hook.url, f"http://127.0.0.1:{free_port()}"]}})
    line.publish(alert("i1", NOON))
    line.run(70)
    assert problems() == {"receiver_failing": "warning"}


@pytest.mark.parametrize("send", ["alerts", "situations"])
@pytest.mark.parametrize(("to", "max_backoff"), [(TWO, "1m"), (TWO[::-1], "1s")])
def test_an_address_that_is_put_off_gets_its_mail_later_and_the_others_once(
    timeline, send, to, max_backoff
):
    def fault(name):
        lone = {"members": [member(name)], "labels": {}}
        return alert(name, line.now, metric=name), situation(name, line.now, **lone)

    with Mailbox() as mailbox:
        mailbox.refusals = {TWO[1]: "451 try later"}
        line = timeline(mail=mailbox.table(to=to, send=send), max_backoff=max_backoff)
        line.publish(*fault("first"))
        line.run(80, step_s=10)
        line.publish(*fault("second"))
        line.run(6)
        subjects = ["[detector] Warning: first", "[detector] Warning: second"]
        assert (mailbox.subjects(TWO[0]), mailbox.subjects(TWO[1])) == (subjects, [])
        mailbox.refusals = {}
        line.run(200, step_s=20)
    assert mailbox.subjects(TWO[0]) == subjects
    late = mailbox.subjects(TWO[1])
    assert [" ".join(late).count(name) for name in ("first", "second")] == [1, 1]


def test_an_unknown_address_is_reported_and_mail_for_nobody_is_kept(timeline, problems):
    with Mailbox() as mailbox:
        mailbox.refusals = dict.fromkeys(TWO, "550 no such user")
        line = timeline(mail=mailbox.table(to=TWO))
        line.publish(alert("i1", NOON))
        line.run(6)
        assert problems() == {"receiver_failing": "error"}
        del mailbox.refusals[TWO[0]]
        line.run(100, step_s=5)
    assert (mailbox.recipients, problems()) == ([TWO[:1]], {"recipient_refused": "warning"})


def test_mail_that_is_too_large_is_split(timeline):
    with Mailbox(data_size_limit=2000) as mailbox:
        line = timeline(mail=mailbox.table())
        line.publish(*(alert(f"i{n}", NOON) for n in range(20)))
        line.run(6)
    assert sum(mail.get_content().count("/incidents/") for mail in mailbox.mails) == 20


@pytest.mark.parametrize("send", ["alerts", "situations"])
@pytest.mark.parametrize("seed", range(3))
def test_whatever_a_receiver_answers_each_start_and_end_arrives_once_and_in_order(
    timeline, hook, problems, send, seed
):
    chance, table = random.Random(seed), {"hook": {"url": hook.url, "send": send}}
    line, starts, ended = timeline(disk="d", webhooks=table), {}, set()
    answers = random.Random(seed)
    hook.status = lambda _: answers.choice([200, 200, 400, 401, 413, 429, 500])
    for number in range(25):
        starts[f"f{number}"] = line.now
        line.publish(alert(f"f{number}", line.now), situation(f"f{number}", line.now))
        if (name := chance.choice(list(starts))) not in ended:
            ended.add(name)
            line.publish(alert(name, starts[name], line.now))
            line.publish(situation(name, starts[name], 1, ended_ms=line.now))
        line.run(40, step_s=20)
        if chance.random() < 0.1:
            PROBLEMS.reset()
            line = timeline(line.now, "d", webhooks=table)
    hook.status = 200
    line.run(1800, step_s=180)
    taken = getattr(hook, send)
    for name in starts:
        statuses = [status for each, status in taken if each == name]
        assert statuses == ["firing", "resolved"][: 1 + (name in ended)], name
    assert problems() == {}
