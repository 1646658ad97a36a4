"""What a worker knows of the Kafka cluster: its own topics, and the input that it finds there."""

import re
import time
from collections.abc import Collection
from concurrent.futures import Future
from typing import Any, NamedTuple

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.clients import (
    OWN_TOPICS,
    REQUEST_TIMEOUT_S,
    OwnTopic,
    client_config,
    topic_name,
)
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.progress import Progress
from stream_detector.stream.kafka.topics import check_topics, ensure_topics
from stream_detector.stream.kafka.writer import MOST_RECORD_BYTES, Writer


class TopicInfo(NamedTuple):
    """A topic as it is now. A topic that is deleted and created again gets another `id`."""

    name: str
    id: str
    partitions: int
    offline: frozenset[Partition] = frozenset()

    @property
    def sources(self) -> list[Partition]:
        """Its partitions."""
        return [Partition(self.name, number) for number in range(self.partitions)]


class KafkaAdmin:
    """Questions to the broker block, and raise KafkaException while it is away."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.progress = Progress(config)
        # The largest key and value, together, that all of the product's topics take.
        self.record_bytes = MOST_RECORD_BYTES
        settings = client_config(config)
        settings["error_cb"] = self._on_error
        self._admin = AdminClient(settings)
        self._own: dict[str, TopicInfo] = {}
        self._errors: list[KafkaError] = []

    def prepare(self) -> None:
        """Create the product's topics, or check that they fit the configuration."""
        ensure_topics(self.config, self._admin)
        own = self._describe([topic_name(self.config, topic) for topic in OWN_TOPICS])
        check_topics(self._admin, self.config, {topic.name: topic.partitions for topic in own})
        self._own = {topic.name: topic for topic in own}

    def writer(self, role: str, compression: str = "lz4") -> Writer:
        """A producer with the transactional id `NAME.<role>`. Fence it before it writes."""
        return Writer(self.config, role, self.progress, compression)

    def topic_id(self, topic: OwnTopic) -> str:
        """The id of one of the product's topics."""
        return self._own[topic_name(self.config, topic)].id

    def source(self, topic: OwnTopic, shard: int) -> Partition:
        """The partition of one of the product's topics that `shard` uses."""
        found = self._own[topic_name(self.config, topic)]
        return Partition(found.name, shard % found.partitions)

    def inputs(self) -> list[TopicInfo]:
        """The topics to read: events, submitted values, and all others that match `topics`."""
        pattern = re.compile(self.config.topics)
        names = [
            name
            for name in self.topic_names()
            if pattern.search(name) and name not in self._own and not name.startswith("__")
        ]
        found = {topic.name: topic for topic in self._describe([*self._own, *names])}
        for name, known in self._own.items():
            if found[name].id != known.id:
                raise RunError(f"{name} was deleted and created again while this worker ran")
        own = [topic_name(self.config, "events"), topic_name(self.config, "submitted")]
        return [found[name] for name in own + sorted(names)]

    def topic_names(self) -> list[str]:
        """Every topic that this client may know of."""
        return list(self._admin.list_topics(timeout=REQUEST_TIMEOUT_S).topics)

    def sources_of(self, names: list[str]) -> list[Partition]:
        """The partitions of the topics `names`."""
        return [source for topic in self._describe(names) for source in topic.sources]

    def delete_topics(self, names: list[str]) -> None:
        """Delete topics, and wait until they are gone."""
        for deletion in self._admin.delete_topics(names).values():
            deletion.result()
        while set(names).intersection(self.topic_names()):
            time.sleep(0.2)

    def ends(self, sources: Collection[Partition]) -> dict[Partition, int]:
        """The offset after the last committed record of each of `sources`."""
        if not sources:
            return {}
        answers = self._admin.list_offsets(
            {TopicPartition(*source): OffsetSpec.latest() for source in sources},
            isolation_level=IsolationLevel.READ_COMMITTED,
            request_timeout=REQUEST_TIMEOUT_S,
        )
        return {
            Partition(at.topic, at.partition): end.result().offset for at, end in answers.items()
        }

    def running_workers(self) -> int:
        """How many members the workers' group has."""
        name = self.config.name
        answer = self._admin.describe_consumer_groups([name], request_timeout=REQUEST_TIMEOUT_S)
        try:
            return len(answer[name].result().members)
        except KafkaException as failure:
            if failure.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND:
                return 0
            raise

    def connection_errors(self) -> list[KafkaError]:
        """What has gone wrong with the connections since the last call."""
        self._admin.poll(0)
        errors, self._errors = self._errors, []
        return errors

    def _on_error(self, error: KafkaError) -> None:
        self._errors.append(error)

    def _describe(self, names: list[str]) -> list[TopicInfo]:
        if not names:
            return []
        answers = self._admin.describe_topics(
            TopicCollection(names), request_timeout=REQUEST_TIMEOUT_S
        )
        return [_topic_info(name, answers[name]) for name in names]


def _topic_info(name: str, answer: Future[Any]) -> TopicInfo:
    try:
        topic = answer.result()
    except KafkaException as failure:
        error = failure.args[0]
        raise KafkaException(KafkaError(error.code(), f"{name}: {error.str()}")) from None
    offline = frozenset(
        Partition(name, part.id) for part in topic.partitions if part.leader is None
    )
    return TopicInfo(name, str(topic.topic_id), len(topic.partitions), offline)
