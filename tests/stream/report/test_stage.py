"""The report agent on Apache Kafka: crashes, lost disks and changes of leader."""

import asyncio
import contextlib
import threading

import pytest
from confluent_kafka import OFFSET_END, Producer, TopicPartition

from stream_detector.config.base import validated
from stream_detector.config.root import Config
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.times import DAY_MS
from stream_detector.notify.notifier import wall_clock_ms
from stream_detector.notify.outbox import Outbox
from stream_detector.stream.kafka.topics import ensure_topics
from stream_detector.stream.report.stage import ReportStage
from tests.support.kafka import Broker, Kafka
from tests.support.outputs import alert, anomaly
from tests.support.parts import wait_for
from tests.support.receivers import Hook


class Agent:
    """A worker's report agent, on an event loop of its own."""

    def __init__(self, config, path, leading=True, behind=False):
        self.reporting, self.leading, self.behind = ReportStage(config, path), leading, behind
        self.log = self.reporting.log

    def incidents(self):
        return sorted(incident["id"] for incident in self.log.incidents().items)

    def _run(self):
        with contextlib.suppress(asyncio.CancelledError):
            self.runner.get_loop().run_until_complete(self.task)
        self.runner.close()

    def __enter__(self):
        self.runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        work = self.reporting.run(lambda: self.leading, lambda: self.behind)
        self.task = self.runner.get_loop().create_task(work)
        self.thread = threading.Thread(target=self._run)
        self.thread.start()
        return self

    def __exit__(self, *_):
        if not self.task.done():
            self.task.get_loop().call_soon_threadsafe(self.task.cancel)
        self.thread.join()
        self.reporting.close()
        assert self.task.cancelled(), self.task.exception()


@pytest.fixture
def configure(kafka, name, hook):
    def configure(**report):
        quick = {"group_wait": "0s", "group_interval": "0s", "max_backoff": "1s", "settle": "6s"}
        report = quick | {"webhooks": {"hook": {"url": hook.url}}} | report
        table = {"name": name, "broker": kafka.address, "kafka": {"shards": 2}, "report": report}
        config = validated(Config, table)
        ensure_topics(config)
        return config

    return configure


@pytest.fixture
def emit(kafka, name):
    def emit(*messages):
        for message in messages:
            kafka.send(f"{name}.{message.topic}", [message.encode()], partition=lambda _: 0)

    return emit


def await_receipt(kafka, name, incident):
    def arrived():
        return incident in str(kafka.read(f"{name}.deliveries"))

    wait_for(arrived, "the receipt")


def test_a_lost_disk_is_refilled_and_nothing_is_lost_or_repeated(
    configure, emit, hook, kafka, name, tmp_path
):
    config, now = configure(), wall_clock_ms()
    with Agent(config, tmp_path / "lost.db"):
        emit(anomaly(now, "taken"), alert("taken", now))
        await_receipt(kafka, name, "taken")
        hook.status = 500
        emit(alert("missed", now), alert("missed", now, now))
        wait_for(lambda: len(hook.requests) > 1, "a failed try")
    hook.status = 200
    emit(alert("taken", now, now))
    with Agent(config, tmp_path / "new.db") as agent:
        wait_for(lambda: len(hook.alerts) >= 4, "the rest")
        wait_for(lambda: agent.log.messages("anomalies").items, "the anomaly")
        assert agent.incidents() == ["missed", "taken"]
    assert hook.alerts == [
        ("taken", "firing"),
        ("missed", "firing"),
        ("missed", "resolved"),
        ("taken", "resolved"),
    ]


def test_only_the_leader_notifies_and_the_next_goes_on_where_it_stopped(
    configure, emit, hook, kafka, name, tmp_path
):
    config, now = configure(), wall_clock_ms()
    with Agent(config, tmp_path / "a.db") as a, Agent(config, tmp_path / "b.db", False) as b:
        emit(alert("first", now))
        await_receipt(kafka, name, "first")
        a.leading, b.leading = False, True
        terms = f"{name}.deliveries"
        wait_for(lambda: len({r.key() for r in kafka.records(terms)}) == 2, "the second term")
        emit(alert("second", now))
        await_receipt(kafka, name, "second")
        wait_for(lambda: a.incidents() == b.incidents() == ["first", "second"], "both logs")
    assert hook.alerts == [("first", "firing"), ("second", "firing")]


def test_another_workers_backlog_holds_back_old_alerts(
    configure, emit, hook, kafka, name, tmp_path
):
    config, yesterday = configure(), wall_clock_ms() - DAY_MS

    def backlogs():
        return sum(record["kind"] == "backlog" for record in kafka.read(f"{name}.deliveries"))

    with Agent(config, tmp_path / "b.db", leading=False, behind=True) as other:
        wait_for(backlogs, "word of the backlog")
        with Agent(config, tmp_path / "a.db"):
            emit(alert("ends", yesterday), alert("goes on", yesterday))
            enough = backlogs() + 4
            wait_for(lambda: backlogs() >= enough, "longer than `settle`")
            emit(alert("ends", yesterday, yesterday))
            assert hook.alerts == []
            other.behind = False
            await_receipt(kafka, name, "webhooks.hook', 'alerts")
    assert hook.alerts == [("goes on", "firing")]


def test_a_workers_error_reaches_the_others(configure, hook, tmp_path):
    def last_error(agent):
        return Outbox(agent.log.database, config.report, print).last_error()[1]

    config = configure(webhooks={"switch": {"url": hook.url, "send": "heartbeats"}})
    PROBLEMS.report("input_blocked", "metrics", "metrics is blocked.")
    with Agent(config, tmp_path / "a.db", leading=False) as troubled:
        wait_for(lambda: last_error(troubled), "the announcement")
    PROBLEMS.reset()
    with Agent(config, tmp_path / "b.db") as leader:
        assert wait_for(lambda: last_error(leader), "the error") == "metrics is blocked."


def test_a_receiver_that_hangs_delays_no_other(configure, emit, hook, tmp_path):
    with Hook() as hung:
        hung.answering.clear()
        hooks = {"hung": {"url": hung.url, "timeout": "1h"}, "hook": {"url": hook.url}}
        with Agent(configure(webhooks=hooks), tmp_path / "log.db"):
            emit(alert("first", wall_clock_ms()))
            wait_for(lambda: hung.requests, "the request that hangs")
            emit(alert("second", wall_clock_ms()))
            wait_for(lambda: len(hook.alerts) == 2, "both alerts")
            assert len(hung.requests) == 1


def test_an_aborted_transaction_is_neither_logged_nor_sent(configure, hook, kafka, name, tmp_path):
    config = configure()
    producer = Producer(kafka.settings | {"transactional.id": name})
    producer.init_transactions(120)
    for incident in ("aborted", "committed"):
        producer.begin_transaction()
        producer.produce(f"{name}.alerts", alert(incident, wall_clock_ms()).encode(), partition=0)
        producer.flush(120)
        (producer.abort_transaction if incident == "aborted" else producer.commit_transaction)(120)
    with Agent(config, tmp_path / "log.db") as agent:
        assert wait_for(lambda: hook.alerts, "the alert") == [("committed", "firing")]
        assert agent.incidents() == ["committed"]


def test_a_gap_in_the_topics_is_reported_and_leaves_no_alert_open_for_ever(
    configure, emit, kafka, name, tmp_path, caplog
):
    config, now = configure(webhooks={}), wall_clock_ms()
    with Agent(config, tmp_path / "log.db") as agent:
        emit(alert("eaten", now))
        wait_for(agent.incidents, "the alert")
    emit(alert("eaten", now, now))
    (deletion,) = kafka.admin.delete_records(
        [TopicPartition(f"{name}.alerts", 0, OFFSET_END)]
    ).values()
    deletion.result()
    emit(alert("later", now))
    with Agent(config, tmp_path / "log.db") as agent:
        wait_for(lambda: agent.incidents() == ["later"], "the log to be refilled")
    assert f"no longer holds the next record of {name}.alerts partition 0" in caplog.text


def test_a_flood_of_rejections_is_skipped_and_their_loss_refills_nothing(
    configure, emit, kafka, name, tmp_path, caplog
):
    config, topic = configure(webhooks={}), f"{name}.rejected"

    def reject(cause, count):
        body = {"schema": 1, "topic": "metrics", "cause": cause, "payload": "?"}
        kafka.send(topic, [body] * count, partition=lambda _: 0)

    def counts(agent):
        return {each["cause"]: each["count"] for each in agent.log.rejections()}

    reject("unreadable", 20_000)
    reject("future", 1)
    with Agent(config, tmp_path / "log.db") as agent:
        wait_for(lambda: "future" in counts(agent), "the last rejection")
        assert counts(agent)["unreadable"] < 10_000
    reject("unreadable", 1)
    (deletion,) = kafka.admin.delete_records([TopicPartition(topic, 0, OFFSET_END)]).values()
    deletion.result()
    reject("refused", 1)
    with Agent(config, tmp_path / "log.db") as agent:
        wait_for(lambda: "refused" in counts(agent), "the rejection after the gap")
        assert "future" in counts(agent)
    assert "refilled" not in caplog.text


def test_with_the_broker_down_receivers_are_still_served(name, hook, tmp_path):
    report = {
        "max_backoff": "1s",
        "alertmanagers": {"main": {"urls": [hook.url], "resend_every": "1s"}},
    }
    with Broker(tmp_path) as broker:
        table = {"name": name, "broker": broker.address, "kafka": {"shards": 1}, "report": report}
        config, kafka = validated(Config, table), Kafka(broker.address)
        ensure_topics(config)
        with Agent(config, tmp_path / "log.db") as agent:
            hook.status = 500
            kafka.send(f"{name}.alerts", [alert("before", wall_clock_ms()).encode()])
            wait_for(lambda: hook.requests, "a failed try")
            broker.stop()
            hook.status = 200
            wait_for(lambda: len(hook.taken) >= 3, "the alert, and reminders of it")
            broker.start()
            await_receipt(kafka, name, "before")
            kafka.send(f"{name}.alerts", [alert("after", wall_clock_ms()).encode()])
            await_receipt(kafka, name, "after")
            assert agent.incidents() == ["after", "before"]
