"""How far the workers have read: the offsets of the consumer group `NAME.progress`.

They are committed in the transaction that writes what came of the records.
"""

from collections.abc import Collection

from confluent_kafka import Consumer, KafkaException, TopicPartition

from stream_detector.config.root import Config
from stream_detector.stream.kafka.clients import REQUEST_TIMEOUT_S, consumer_config
from stream_detector.stream.kafka.partition import Partition


class Progress:
    """Looks committed offsets up. Its calls block, and may come from any thread."""

    def __init__(self, config: Config) -> None:
        self._consumer = Consumer(consumer_config(config))
        self.group = self._consumer.consumer_group_metadata()

    def committed(self, sources: Collection[Partition]) -> dict[Partition, int]:
        """The next offset to read, for those of `sources` that have one."""
        if not sources:
            return {}
        wanted = [TopicPartition(*source) for source in sources]
        found = self._consumer.committed(wanted, REQUEST_TIMEOUT_S)
        for answer in found:
            if answer.error:
                raise KafkaException(answer.error)
        return {Partition(at.topic, at.partition): at.offset for at in found if at.offset >= 0}

    def bounds(self, source: Partition) -> tuple[int, int]:
        """The first offset that `source` still holds, and the one after its last."""
        first, end = self._consumer.get_watermark_offsets(
            TopicPartition(*source), REQUEST_TIMEOUT_S
        )
        return first, end
