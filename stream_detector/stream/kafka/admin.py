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
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AclOperation,
    AdminClient,
    OffsetSpec,
)

from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.clients import (
    OWN_TOPICS,
    REQUEST_TIMEOUT_S,
    OwnTopic,
    ask_coordinator,
    client_config,
    topic_name,
)
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.progress import Progress
from stream_detector.stream.kafka.topics import (
    MOST_RECORD_BYTES,
    check_partitions,
    check_replicas,
    check_settings,
    ensure_topics,
)
from stream_detector.stream.kafka.writer import Writer

_GONE = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED)


class TopicInfo(NamedTuple):
    """A topic as it is now. A topic that is deleted and created again gets another `id`."""

    name: str
    id: str
    partitions: int
    offline: frozenset[Partition] = frozenset()
    replicas: int = 1
    readable: bool = True

    @property
    def all_partitions(self) -> list[Partition]:
        """Its partitions."""
        return [Partition(self.name, number) for number in range(self.partitions)]


class KafkaAdmin:
    """Questions to the broker block, and raise KafkaException while it is away."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.progress = Progress(config)
        # The largest key and value, together, that all of the product's topics take.
        self.record_bytes = MOST_RECORD_BYTES
        self._errors: list[KafkaError] = []
        self._admin = AdminClient(client_config(config, {"error_cb": self._on_error}))
        self._own: dict[str, TopicInfo] = {}
        self._missing_since: float | None = None

    def prepare(self) -> None:
        """Create the product's topics, or check that they fit the configuration."""
        ensure_topics(self.config, self._admin)
        own = self.describe([topic_name(self.config, topic) for topic in OWN_TOPICS])
        check_partitions(self.config, {topic.name: topic.partitions for topic in own})
        self._own = {topic.name: topic for topic in own}
        self.check_topics()

    def check_topics(self) -> None:
        """Check the settings of the product's topics, which an operator can change at any time."""
        replicas = {topic.name: topic.replicas for topic in self.describe(list(self._own))}
        self.record_bytes = check_settings(self.config, self._admin, replicas)
        brokers = self._admin.describe_cluster(request_timeout=REQUEST_TIMEOUT_S).result().nodes
        check_replicas(self.config, replicas, len(brokers))

    def writer(self, role: str, compression: str = "lz4") -> Writer:
        """A producer with the transactional id `NAME.<role>`. Fence it before it writes."""
        return Writer(self.config, role, self.progress, compression)

    def topic_id(self, topic: OwnTopic) -> str:
        """The id of one of the product's topics."""
        return self._own[topic_name(self.config, topic)].id

    def partition(self, topic: OwnTopic, shard: int) -> Partition:
        """The partition of one of the product's topics that `shard` uses."""
        found = self._own[topic_name(self.config, topic)]
        return Partition(found.name, shard % found.partitions)

    def inputs(self) -> list[TopicInfo]:
        """The topics to read: events, submitted values, and all others that match `topics`.

        Raises a RunError if one of the product's own topics has been deleted.
        """
        pattern, existing = re.compile(self.config.topics), self.topic_names()
        self._check_none_deleted(existing)
        names = [
            name
            for name in existing
            if pattern.search(name) and name not in self._own and not name.startswith("__")
        ]
        answers = self._request_descriptions([*self._own, *names])
        found = {name: _topic_info(name, answers[name]) for name in self._own}
        for name, known in self._own.items():
            if found[name].id != known.id:
                raise RunError(f"{name} was deleted and created again while this worker ran")
        inputs = [found[topic_name(self.config, topic)] for topic in ("events", "submitted")]
        for name in sorted(names):
            try:
                inputs.append(_topic_info(name, answers[name]))
            except KafkaException as failure:
                if failure.args[0].code() not in _GONE:
                    raise
        return inputs

    def topic_names(self) -> list[str]:
        """Every topic that this client may know of."""
        return list(self._admin.list_topics(timeout=REQUEST_TIMEOUT_S).topics)

    def describe(self, names: list[str]) -> list[TopicInfo]:
        """The topics `names`, as they are now."""
        answers = self._request_descriptions(names)
        return [_topic_info(name, answers[name]) for name in names]

    def sources_of(self, names: list[str]) -> list[Partition]:
        """The partitions of the topics `names`."""
        return [each for topic in self.describe(names) for each in topic.all_partitions]

    def leader_address(self, partition: Partition) -> tuple[str, int]:
        """The host and port of the leader of `partition`."""
        topic = self._request_descriptions([partition.topic])[partition.topic].result()
        [leader] = [part.leader for part in topic.partitions if part.id == partition.partition]
        if leader is None:
            raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))
        return leader.host, leader.port

    def delete_topics(self, names: list[str]) -> None:
        """Delete topics, and wait until they are gone."""
        for deletion in self._admin.delete_topics(names).values():
            deletion.result()
        while set(names).intersection(self.topic_names()):
            time.sleep(0.2)

    def ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """The offset after the last committed record of each of `partitions`."""
        answers = self._request_ends(partitions, IsolationLevel.READ_COMMITTED)
        return {partition: end.result().offset for partition, end in answers.items()}

    def known_ends(self, partitions: Collection[Partition]) -> dict[Partition, tuple[int, int]]:
        """The last stable offset and the high watermark of the `partitions` whose leaders answer.

        The first lies below the second while a producer has a transaction open.
        """
        stable = self._request_ends(partitions, IsolationLevel.READ_COMMITTED)
        high = self._request_ends(partitions, IsolationLevel.READ_UNCOMMITTED)
        return {
            partition: (end.result().offset, high[partition].result().offset)
            for partition, end in stable.items()
            if not end.exception() and not high[partition].exception()
        }

    def running_workers(self) -> int:
        """How many members the workers' group has."""
        name = self.config.name

        def count() -> int:
            answer = self._admin.describe_consumer_groups([name], request_timeout=REQUEST_TIMEOUT_S)
            return len(answer[name].result().members)

        try:
            return ask_coordinator(count)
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

    def _check_none_deleted(self, existing: list[str]) -> None:
        """It takes a while to be sure: a broker that has just started can leave a topic out."""
        if not (missing := sorted(self._own.keys() - set(existing))):
            self._missing_since = None
        elif self._missing_since is None:
            self._missing_since = time.monotonic()
        elif time.monotonic() - self._missing_since > self.config.kafka.blocked_after / 3000:
            raise RunError(
                f"{', '.join(missing)} was deleted while this worker ran, or may no longer be"
                " described. A worker that starts creates the topics that are missing"
            )

    def _request_descriptions(self, names: list[str]) -> dict[str, Future[Any]]:
        if not names:
            return {}
        return self._admin.describe_topics(
            TopicCollection(names),
            include_authorized_operations=True,
            request_timeout=REQUEST_TIMEOUT_S,
        )

    def _request_ends(
        self, partitions: Collection[Partition], isolation: IsolationLevel
    ) -> dict[Partition, Future[Any]]:
        if not partitions:
            return {}
        answers = self._admin.list_offsets(
            {TopicPartition(*partition): OffsetSpec.latest() for partition in partitions},
            isolation_level=isolation,
            request_timeout=REQUEST_TIMEOUT_S,
        )
        return {Partition(at.topic, at.partition): end for at, end in answers.items()}


def _topic_info(name: str, answer: Future[Any]) -> TopicInfo:
    try:
        topic = answer.result()
    except KafkaException as failure:
        error = failure.args[0]
        raise KafkaException(KafkaError(error.code(), f"{name}: {error.str()}")) from None
    offline = frozenset(
        Partition(name, part.id) for part in topic.partitions if part.leader is None
    )
    replicas = min((len(part.replicas) for part in topic.partitions), default=1)
    # Not every broker says what a client may do.
    rights = topic.authorized_operations
    readable = not rights or AclOperation.READ in rights or AclOperation.ALL in rights
    return TopicInfo(name, str(topic.topic_id), len(topic.partitions), offline, replicas, readable)
