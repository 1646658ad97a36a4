"""The demo's two ends of Kafka: generated values in, and the worker's messages out."""

from collections.abc import Iterable
from typing import Any

import orjson
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from stream_detector.config.root import Config
from stream_detector.core.messages import Message, Topic
from stream_detector.stream.kafka.clients import (
    client_config,
    consumer_config,
    raise_if_lasting,
    topic_name,
)

_REQUEST_S = 2


class Feeder:
    """Writes records to topics of one partition, and rides out a broker that is away."""

    def __init__(self, config: Config, topics: Iterable[str]) -> None:
        self._config, self._topics = config, set(topics)
        settings = client_config(config) | {"log_level": 0}
        self._admin = AdminClient(settings)
        self._producer = Producer(settings | {"max.in.flight": 1, "compression.type": "lz4"})

    def is_ready(self) -> bool:
        """Whether the broker answers and has the topics. Asks it for those that are missing."""
        replicas = self._config.kafka.replication_factor or -1
        try:
            missing = self._topics - self._admin.list_topics(timeout=_REQUEST_S).topics.keys()
            wanted = [NewTopic(topic, 1, replicas) for topic in missing]
            for creation in self._admin.create_topics(wanted).values() if wanted else ():
                creation.result()
        except KafkaException as failure:
            raise_if_lasting(failure.args[0])
            return False
        return True

    def send(self, topic: str, key: bytes, record: bytes) -> None:
        """Queue a record. Those that the broker has not taken in five minutes are dropped."""
        self._producer.produce(topic, record, key)
        self._producer.poll(0)

    def close(self) -> None:
        """Give what is queued a moment to leave."""
        self._producer.flush(_REQUEST_S)


class Follower:
    """Reads some of a worker's output topics from their beginning."""

    def __init__(self, config: Config, topics: Iterable[Topic]) -> None:
        self._topics = {topic_name(config, topic): topic for topic in topics}
        quick: dict[str, Any] = {"log_level": 0, "fetch.wait.max.ms": 100}
        self._consumer = Consumer(consumer_config(config) | quick)
        shards = range(config.kafka.shards)
        self._consumer.assign(
            [TopicPartition(name, n, OFFSET_BEGINNING) for name in self._topics for n in shards]
        )

    def read(self) -> list[Message]:
        """What has come since the last call."""
        return [
            Message(self._topics[record.topic() or ""], orjson.loads(record.value() or b""))
            for record in self._consumer.consume(1000, 0)
            if not record.error()
        ]

    def close(self) -> None:
        """Let go of the broker."""
        self._consumer.close()
