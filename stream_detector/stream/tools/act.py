"""Connects a monitored host to Kafka: commands in, outcomes out."""

import contextlib
import functools
import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from stream_detector.act.commands import Command
from stream_detector.act.host import Host
from stream_detector.act.journal import Journal
from stream_detector.config.root import Config
from stream_detector.core.messages import stable_id
from stream_detector.stream.kafka.clients import consumer_config, producer_config, topic_name

_POLL_S = 0.2
_REQUEST_S = 3
_LOOK_AGAIN_S = 30

_log = logging.getLogger(__name__)


def act(config: Config, stop: threading.Event, show: Callable[[bytes], None]) -> None:
    """Carry out commands until `stop` is set. `show` gets each outcome as it is sent."""
    # A dry run has a journal of its own, so that it takes nothing from a real one beside it.
    role = "act-dry-run" if config.act.dry_run else "act"
    identity = f"{config.name}.{role}.{stable_id(config.act.host)}"
    warn = _Warnings(config.broker)
    # librdkafka's own log would repeat a refused connection twenty times a second.
    quiet = {"log_level": 0, "error_cb": warn}
    producing = producer_config(config, quiet | {"allow.auto.create.topics": False})
    consuming = consumer_config(
        config,
        quiet | {"group.id": identity, "auto.offset.reset": "earliest", "enable.auto.commit": True},
    )
    inbox_topic, outbox_topic = topic_name(config, "commands"), topic_name(config, "notices")
    with (
        contextlib.closing(Journal(config.state_dir / f"{identity}.sqlite")) as journal,
        contextlib.closing(_Outbox(producing, outbox_topic, journal, show)) as outbox,
        contextlib.closing(_Inbox(consuming, inbox_topic, warn)) as inbox,
    ):
        host = Host(config.act, journal, lambda: time.time_ns() // 1_000_000)
        while not stop.is_set():
            outbox.send()
            if not inbox.is_open():
                stop.wait(1)
            elif command := inbox.admit_next(host):
                host.carry_out(command)


class _Warnings:
    """Logs each kind of Kafka error at most once a minute."""

    def __init__(self, broker: str) -> None:
        self._broker = broker
        self._quiet_until_s: dict[tuple[str, int], float] = {}

    def __call__(self, error: KafkaError, doing: str = "connecting") -> None:
        kind = doing, error.code()
        if time.monotonic() >= self._quiet_until_s.get(kind, 0):
            self._quiet_until_s[kind] = time.monotonic() + 60
            _log.warning("%s at %s: %s", doing, self._broker, error.str())


class _Inbox:
    """All partitions of `NAME.commands`.

    The group only keeps the position, which saves a host that lost its journal from repeats.
    """

    def __init__(self, client: dict[str, Any], topic: str, warn: _Warnings) -> None:
        self._topic = topic
        self._warn = functools.partial(warn, doing=f"waiting for {topic}")
        self._consumer = Consumer(client)
        self._partitions: set[int] = set()
        self._look_at_s = 0.0

    def is_open(self) -> bool:
        """Whether there is anything to read from. Looks for new partitions now and then."""
        if not self._partitions or time.monotonic() >= self._look_at_s:
            self._look_at_s = time.monotonic() + _LOOK_AGAIN_S
            try:
                self._assign_new()
            except KafkaException as failure:
                self._warn(failure.args[0])
        return bool(self._partitions)

    def admit_next(self, host: Host) -> Command | None:
        """Offer the host one record, and move past it once the host's journal has it."""
        record = self._consumer.poll(_POLL_S)
        if record is None:
            return None
        if error := record.error():
            self._warn(error)
            return None
        place = f"{self._topic}[{record.partition()}] offset {record.offset()}"
        command = host.admit(record.value() or b"", place)
        self._consumer.store_offsets(record)
        if command:
            self._consumer.commit(message=record, asynchronous=True)
        return command

    def close(self) -> None:
        self._consumer.close()

    def _assign_new(self) -> None:
        found = self._consumer.list_topics(self._topic, _REQUEST_S).topics[self._topic]
        if found.error:
            raise KafkaException(found.error)
        if new := set(found.partitions) - self._partitions:
            self._consumer.incremental_assign([TopicPartition(self._topic, n) for n in new])
            self._partitions |= new
            _log.info("reading %s", self._topic)


class _Outbox:
    """Sends the journal's notices until Kafka has them, without ever holding up a command."""

    def __init__(
        self, client: dict[str, Any], topic: str, journal: Journal, show: Callable[[bytes], None]
    ) -> None:
        self._producer = Producer(client)
        self._topic, self._journal, self._show = topic, journal, show
        # When each unconfirmed notice is to be sent again: never, while it is on its way.
        self._due_s: dict[str, float] = {}

    def send(self) -> None:
        self._producer.poll(0)
        for command_id, notice in self._journal.unreported():
            if command_id not in self._due_s:
                self._show(notice)
            if time.monotonic() >= self._due_s.get(command_id, 0):
                self._due_s[command_id] = math.inf
                done = functools.partial(self._delivered, command_id)
                try:
                    self._producer.produce(self._topic, notice, command_id, on_delivery=done)
                except KafkaException as failure:
                    done(failure.args[0], None)

    def close(self) -> None:
        self.send()
        self._producer.flush(_REQUEST_S)

    def _delivered(self, command_id: str, error: KafkaError | None, _record: object) -> None:
        if error:
            _log.warning("an outcome has not reached %s yet: %s", self._topic, error.str())
            self._due_s[command_id] = time.monotonic() + _LOOK_AGAIN_S
        else:
            self._journal.revise(command_id, None)
            del self._due_s[command_id]
