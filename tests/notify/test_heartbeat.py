"""The heartbeat reaches its receiver only while everything works."""

import asyncio

import pytest

from stream_detector.config.base import validated
from stream_detector.config.report import ReportSettings
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.times import MINUTE_MS, parse_time
from stream_detector.notify.heartbeat import ErrorAnnouncer
from tests.support.outputs import NOON, alert
from tests.support.receivers import Hook
from tests.support.situations import heartbeat, situation


@pytest.fixture
def table(hook):
    return {"switch": {"url": hook.url, "send": "heartbeats"}}


@pytest.fixture
def line(timeline, table):
    return timeline(webhooks=table)


def arrives(line, hook, lag_ms=0):
    before = len(hook.taken)
    line.publish(heartbeat(line.now - lag_ms))
    line.run(60, step_s=20)
    return len(hook.taken) - before


def test_a_receiver_of_heartbeats_switches_them_on(table):
    assert ReportSettings().heartbeat_every is None
    assert validated(ReportSettings, {"webhooks": table}).heartbeat_every == MINUTE_MS
    chosen = {"webhooks": table, "heartbeat_every": "5s"}
    assert validated(ReportSettings, chosen).heartbeat_every == 5000


def test_each_heartbeat_is_sent_once_and_nothing_else(timeline, table, hook):
    line = timeline(disk="d", webhooks=table)
    line.publish(alert("i1", NOON), situation("s", NOON))
    assert [arrives(line, hook) for _ in range(2)] == [1, 1]
    timeline(line.now, "d", webhooks=table).run(2)
    assert [body["summary"] for body in hook.taken] == ["Heartbeat: detector is watching"] * 2
    assert hook.taken[0]["heartbeats"][0]["timestamp"] == "2026-03-10T12:00:00Z"


def test_a_shard_that_is_far_behind_stops_it(line, hook, caplog, problems):
    assert not arrives(line, hook, lag_ms=6 * MINUTE_MS)
    assert "gets no heartbeat: the detector is 6m behind" in caplog.text
    assert arrives(line, hook)
    assert problems() == {}


def test_an_error_stops_it_and_a_warning_does_not(line, hook):
    PROBLEMS.report("input_blocked", "metrics", "metrics is blocked.")
    assert not arrives(line, hook)
    PROBLEMS.report("input_blocked", "metrics", "metrics is slow.", "warning")
    assert arrives(line, hook)


def test_an_error_on_another_worker_stops_it(line, hook, caplog):
    PROBLEMS.report("input_blocked", "metrics", "metrics is blocked.")
    asyncio.run(ErrorAnnouncer(line.outbox).step(line.now))
    PROBLEMS.reset()
    assert [arrives(line, hook) for _ in range(2)] == [0, 1]
    assert "gets no heartbeat: metrics is blocked." in caplog.text


def test_a_page_that_cannot_be_sent_stops_it(timeline, table, hook):
    with Hook() as pager:
        line = timeline(webhooks=table | {"pager": {"url": pager.url, "send": "situations"}})
        pager.status = 401
        line.publish(situation("s", NOON))
        line.run(1)
        assert not arrives(line, hook)
        pager.status = 200
        line.run(60, step_s=20)
        assert arrives(line, hook)


def test_it_goes_on_after_its_own_receiver_has_failed(line, hook, problems):
    hook.status = 404
    assert (arrives(line, hook), problems()) == (0, {"heartbeat_missed": "warning"})
    hook.status = 200
    assert arrives(line, hook)


def test_alertmanager_gets_an_alert_that_lapses_after_three_missed_beats(timeline, hook):
    line = timeline(alertmanagers={"main": {"urls": [hook.url], "send": "heartbeats"}})
    assert arrives(line, hook)
    ((posted,),) = hook.taken
    assert posted["labels"] == {
        "alertname": "heartbeat",
        "detector": "detector",
        "severity": "none",
    }
    assert parse_time(posted["endsAt"]) == NOON + 3 * MINUTE_MS
