"""How far the workers have read: the offsets of the consumer group `NAME.progress`.

They are committed in the transaction that writes what came of the records.
"""

from collections.abc import Collection
from typing import NamedTuple

from confluent_kafka import Consumer, KafkaException, TopicPartition

from stream_detector.config.root import Config
from stream_detector.stream.kafka.clients import REQUEST_TIMEOUT_S, ask_coordinator, consumer_config
from stream_detector.stream.kafka.partition import Partition

_METADATA_VERSION = "1"
_MOST_METADATA_CHARACTERS = 500


class Position(NamedTuple):
    """The next offset to read, with what the offset's metadata holds.

    `topic_id` is the id of the topic that the offset belongs to, or empty if that is not known.
    `blocked` tells the other workers why reading cannot go on from here.
    """

    offset: int
    topic_id: str = ""
    blocked: str = ""

    @classmethod
    def decode(cls, offset: int, metadata: str | None) -> "Position":
        """Offsets that other tools or earlier releases committed have no such metadata."""
        version, *fields = (metadata or "").split(" ", 2)
        return cls(offset, *fields) if version == _METADATA_VERSION else cls(offset)

    def encode(self, partition: Partition) -> TopicPartition:
        """The position as librdkafka commits it."""
        metadata = f"{_METADATA_VERSION} {self.topic_id} {self.blocked}"
        # A C string in ASCII is sure to fit the broker's limit, and not to be cut short.
        plain = metadata[:_MOST_METADATA_CHARACTERS].encode("ascii", "replace").replace(b"\0", b"?")
        return TopicPartition(*partition, self.offset, plain.decode())

    def belongs_to(self, topic_id: str) -> bool:
        """False if the topic has been deleted and created again since the offset was committed."""
        return self.topic_id in ("", topic_id)


class Progress:
    """Looks committed offsets up. Its calls block, and may come from any thread."""

    def __init__(self, config: Config) -> None:
        self._consumer = Consumer(consumer_config(config))
        self._observer = Consumer(consumer_config(config, {"isolation.level": "read_uncommitted"}))
        self.group = self._consumer.consumer_group_metadata()

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """The offsets of `positions`."""
        return {partition: at.offset for partition, at in self.positions(partitions).items()}

    def positions(self, partitions: Collection[Partition]) -> dict[Partition, Position]:
        """Where to go on, for those `partitions` that have an offset. Waits for open commits."""
        return ask_coordinator(lambda: _look_up(self._consumer, partitions))

    def last_positions(self, partitions: Collection[Partition]) -> dict[Partition, Position]:
        """As `positions`, but without waiting: a transaction that is still open is left out."""
        return ask_coordinator(lambda: _look_up(self._observer, partitions))

    def bounds(self, partition: Partition) -> tuple[int, int]:
        """The first offset that `partition` still holds, and the one after its last."""
        # A consumer that reads nothing does not learn by itself that a leader has moved.
        self._consumer.list_topics(partition.topic, REQUEST_TIMEOUT_S)
        first, end = self._consumer.get_watermark_offsets(
            TopicPartition(*partition), REQUEST_TIMEOUT_S
        )
        return first, end


def _look_up(consumer: Consumer, partitions: Collection[Partition]) -> dict[Partition, Position]:
    if not partitions:
        return {}
    wanted = [TopicPartition(*partition) for partition in partitions]
    found = consumer.committed(wanted, REQUEST_TIMEOUT_S)
    for answer in found:
        if answer.error:
            raise KafkaException(answer.error)
    return {
        Partition(at.topic, at.partition): Position.decode(at.offset, at.metadata)
        for at in found
        if at.offset >= 0
    }
