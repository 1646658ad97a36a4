"""Reading assigned partitions in batches."""

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import filterfalse, groupby
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from stream_detector.config.root import Config
from stream_detector.stream.clients import OWN_TOPICS, consumer_config, raise_if_lasting, topic_name
from stream_detector.stream.rejects import Source

_IDLE_WAIT_S = 0.2

logger = logging.getLogger(__name__)


@dataclass
class Run:
    """What one read brought from one partition."""

    # Kafka messages. Their stubs allow None for every field, which a record never gives.
    records: list[Any] = field(default_factory=list)
    # The offset to read next. It can lie well past the last record: transactions use offsets too.
    position: int = -1
    # The offset that was asked for is not in the partition, so reading has stopped.
    out_of_range: bool = False


Runs = dict[Source, Run]


class Reader:
    """A consumer without a group. One call at a time; `read` blocks, so give it a thread."""

    def __init__(self, config: Config, most_records: int, gather_s: float) -> None:
        self._own = {topic_name(config, topic) for topic in OWN_TOPICS}
        self._most_records, self._gather_s = most_records, gather_s
        self._consumer = Consumer(
            consumer_config(config)
            | {
                "auto.offset.reset": "error",
                "enable.partition.eof": True,
                "fetch.wait.max.ms": 100,
                "fetch.queue.backoff.ms": 5,
                "fetch.error.backoff.ms": 100,
                "fetch.max.bytes": 16 * 2**20,
                "queued.max.messages.kbytes": 16 * 1024,
                "queued.min.messages": 50_000,
            }
        )

    def add(self, positions: Mapping[Source, int | None]) -> None:
        """Start reading at `positions`. None is the beginning."""
        if positions:
            self._consumer.incremental_assign(
                [
                    TopicPartition(*source, OFFSET_BEGINNING if offset is None else offset)
                    for source, offset in positions.items()
                ]
            )

    def remove(self, sources: Collection[Source]) -> None:
        """Stop reading `sources`."""
        if sources:
            self._consumer.incremental_unassign([TopicPartition(*source) for source in sources])

    def known_end(self, source: Source) -> int | None:
        """Where `source` ended when the broker last said so."""
        _, end = self._consumer.get_watermark_offsets(TopicPartition(*source), cached=True)
        return end if end >= 0 else None

    def read(self) -> Runs:
        """Wait briefly for a record, and then gather those that follow it closely."""
        first = self._consumer.poll(_IDLE_WAIT_S)
        if first is None:
            return {}
        messages: list[Any] = [first, *self._consumer.consume(self._most_records, self._gather_s)]
        runs: Runs = defaultdict(Run)
        # Records come in long stretches of one partition: no Python code runs for each.
        self._add_records(runs, filterfalse(Message.error, messages))
        if sum(len(run.records) for run in runs.values()) < len(messages):
            for event in filter(Message.error, messages):
                self._add_event(runs, event)
        return dict(runs)

    def close(self) -> None:
        """Drop the connections."""
        self._consumer.close()

    @staticmethod
    def _add_records(runs: Runs, records: Any) -> None:
        for topic, of_topic in groupby(records, Message.topic):
            for partition, of_partition in groupby(of_topic, Message.partition):
                run = runs[Source(topic or "", partition or 0)]
                run.records += of_partition
                run.position = run.records[-1].offset() + 1

    def _add_event(self, runs: Runs, event: Any) -> None:
        error, source = event.error(), Source(event.topic(), event.partition())
        if error.code() == KafkaError._PARTITION_EOF:
            runs[source].position = max(runs[source].position, event.offset())
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            runs[source].out_of_range = True
        else:
            # One input topic that may not be read is no reason to stop judging the others.
            if not source.topic or source.topic in self._own:
                raise_if_lasting(error)
            logger.warning("Reading %s: %s", source.topic or "from Kafka", error.str())
