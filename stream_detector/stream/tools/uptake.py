"""Following what running workers make of published values.

All of it is a courtesy: without workers, or without the right to ask, nothing is learned.
"""

import contextlib
import time
from collections.abc import Collection

import orjson
from confluent_kafka import Consumer, KafkaException, TopicPartition

from stream_detector.config.root import Config
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.clients import consumer_config, topic_name
from stream_detector.stream.kafka.partition import Partition

_MOST_WAIT_S = 15.0
# A shard gives its notices at the next tick of the clock, and those come every second.
_NOTICE_WAIT_S = 3.0


class Uptake:
    """Make one before publishing, so that it sees only the notices that come after."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._admin = KafkaAdmin(config)
        self._notice_ends: dict[Partition, int] = {}
        with contextlib.suppress(KafkaException):
            if self._admin.running_workers():
                notices = self._admin.sources_of([topic_name(config, "notices")])
                self._notice_ends = self._admin.ends(notices)

    def wait_until_routed(self, topics: list[str]) -> bool:
        """Whether workers have read all that `topics` hold, within a few seconds."""
        if not self._notice_ends:
            return False
        deadline_s = time.monotonic() + _MOST_WAIT_S
        with contextlib.suppress(KafkaException):
            ends = self._admin.ends(self._admin.sources_of(topics))
            while time.monotonic() < deadline_s:
                read = self._admin.progress.committed(ends)
                if all(read.get(partition, 0) >= end for partition, end in ends.items()):
                    return True
                time.sleep(0.1)
        return False

    def skipped(self, topics: list[str], metrics: Collection[str]) -> list[str]:
        """What the workers say, within a few seconds, of values of `metrics` that they skipped."""
        if not self._notice_ends:
            return []
        self.wait_until_routed(topics)
        consumer = Consumer(consumer_config(self._config))
        consumer.assign([TopicPartition(*place, end) for place, end in self._notice_ends.items()])
        records = consumer.consume(10_000, _NOTICE_WAIT_S)
        consumer.close()
        notices = [
            orjson.loads(record.value() or b"{}") for record in records if not record.error()
        ]
        return [
            notice["text"]
            for notice in notices
            if notice.get("kind") == "values_skipped" and notice["metric"] in metrics
        ]
