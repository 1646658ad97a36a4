"""Reading assigned partitions in batches."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import filterfalse, groupby
from operator import itemgetter
from typing import Any

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition
from numpy.typing import NDArray

from stream_detector.config.root import Config
from stream_detector.stream.kafka.clients import (
    OWN_TOPICS,
    consumer_config,
    raise_if_lasting,
    topic_name,
)
from stream_detector.stream.kafka.partition import Partition

Numbers = NDArray[np.int64]

_NONE = np.empty(0, np.int64)
_IDLE_WAIT_S = 0.2
_LOG_EVERY_S = 60.0
# Messages are taken apart this many at a time, while they are still in the processor's cache.
_RECORDS_IN_CACHE = 1500

logger = logging.getLogger(__name__)


@dataclass
class FetchedRecords:
    """What one read brought from one partition, in columns."""

    payloads: Sequence[bytes | None] = field(default_factory=list)
    # All the records' keys if the reader keeps them, and else only the first's.
    keys: list[bytes | None] = field(default_factory=list)
    # The offset to read next. It can lie well past the last record: transactions use offsets too.
    position: int = -1
    # Whether the broker had nothing committed beyond `position`.
    at_stable_end: bool = False
    # The offset that was asked for is not in the partition, so reading has stopped.
    out_of_range: bool = False
    _offsets: list[Numbers] = field(default_factory=list)
    _times: list[Numbers] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        payloads: Sequence[bytes | None],
        keys: list[bytes | None],
        offsets: Numbers,
        record_ms: Numbers,
        position: int,
    ) -> "FetchedRecords":
        """Records that are in columns already."""
        return cls(payloads, keys, position, _offsets=[offsets], _times=[record_ms])

    @property
    def offsets(self) -> Numbers:
        """Each record's offset."""
        return np.concatenate([_NONE, *self._offsets])

    @property
    def record_ms(self) -> Numbers:
        """Each record's own time, or a negative number."""
        return np.concatenate([_NONE, *self._times])

    def add(self, records: list[Any], keep_keys: bool) -> None:
        """Take Kafka messages apart, without running any Python code for each."""
        count, first, last = len(records), records[0].offset(), records[-1].offset()
        if keep_keys or not self.keys:
            self.keys += map(Message.key, records if keep_keys else records[:1])
        assert isinstance(self.payloads, list)
        self.payloads += map(Message.value, records)
        times = map(itemgetter(1), map(Message.timestamp, records))
        self._times.append(np.fromiter(times, np.int64, count))
        if last - first == count - 1:
            self._offsets.append(np.arange(first, last + 1, dtype=np.int64))
        else:
            self._offsets.append(np.array(list(map(Message.offset, records)), np.int64))
        self.position, self.at_stable_end = max(self.position, last + 1), False


Fetched = dict[Partition, FetchedRecords]


class Reader:
    """A consumer without a group. It takes one call at a time."""

    def __init__(self, config: Config, most_records: int, keep_keys: bool = False) -> None:
        self._keep_keys = keep_keys
        self._own = {topic_name(config, topic) for topic in OWN_TOPICS}
        self._most_records = most_records
        # Whether the last `gather` left no record waiting.
        self.is_drained = True
        self._logged_at: dict[str, float] = {}
        properties = {
            "auto.offset.reset": "error",
            "enable.partition.eof": True,
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 5,
            "fetch.error.backoff.ms": 100,
            "fetch.max.bytes": 16 * 2**20,
            "queued.max.messages.kbytes": 16 * 1024,
            "queued.min.messages": 50_000,
        }
        self._consumer = Consumer(consumer_config(config, properties))

    def add(self, positions: Mapping[Partition, int | None]) -> None:
        """Start reading at `positions`. None is the beginning."""
        if positions:
            self._consumer.incremental_assign(
                [
                    TopicPartition(*partition, OFFSET_BEGINNING if offset is None else offset)
                    for partition, offset in positions.items()
                ]
            )

    def remove(self, partitions: Collection[Partition]) -> None:
        """Stop reading `partitions`."""
        if partitions:
            self._consumer.incremental_unassign(
                [TopicPartition(*partition) for partition in partitions]
            )

    def known_end(self, partition: Partition) -> int | None:
        """Where `partition` ended when the broker last said so."""
        _, end = self._consumer.get_watermark_offsets(TopicPartition(*partition), cached=True)
        return end if end >= 0 else None

    def read(self) -> Fetched:
        """Wait briefly for a record, and give it with those that have come with it."""
        runs: Fetched = defaultdict(FetchedRecords)
        if (first := self._consumer.poll(_IDLE_WAIT_S)) is not None:
            self._sort([first], runs)
            self._take(self._most_records, runs)
        return runs

    async def gather(self) -> Fetched:
        """As `read`, for the event loop.

        Only the waiting has a thread. The rest would just take turns with the event loop for the
        interpreter, and the two would spoil each other's caches.
        """
        runs: Fetched = defaultdict(FetchedRecords)
        self.is_drained = True
        if not (taken := self._take(1, runs)):
            if (first := await asyncio.to_thread(self._consumer.poll, _IDLE_WAIT_S)) is None:
                return runs
            self._sort([first], runs)
        taken += self._take(self._most_records - taken, runs)
        self.is_drained = taken < self._most_records
        return runs

    def take_waiting(self) -> Fetched:
        """The records that have come, without waiting for any."""
        runs: Fetched = defaultdict(FetchedRecords)
        self.is_drained = self._take(self._most_records, runs) < self._most_records
        return runs

    def close(self) -> None:
        """Drop the connections."""
        self._consumer.close()

    def _take(self, most: int, runs: Fetched) -> int:
        """Add up to `most` of the messages that are waiting. Gives their number."""
        taken = 0
        while messages := self._consumer.consume(min(most - taken, _RECORDS_IN_CACHE), 0):
            self._sort(messages, runs)
            taken += len(messages)
        return taken

    def _sort(self, messages: list[Any], runs: Fetched) -> None:
        """Records come in long stretches of one partition."""
        events = list(filter(Message.error, messages))
        records = filterfalse(Message.error, messages) if events else messages
        for topic, of_topic in groupby(records, Message.topic):
            for partition, stretch in groupby(of_topic, Message.partition):
                runs[Partition(topic or "", partition or 0)].add(list(stretch), self._keep_keys)
        for event in events:
            self._add_event(runs, event)

    def _add_event(self, runs: Fetched, event: Any) -> None:
        error, partition = event.error(), Partition(event.topic(), event.partition())
        if error.code() == KafkaError._PARTITION_EOF:
            if event.offset() >= runs[partition].position:
                runs[partition].position, runs[partition].at_stable_end = event.offset(), True
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            runs[partition].out_of_range = True
        else:
            # One input topic that may not be read is no reason to stop judging the others.
            if not partition.topic or partition.topic in self._own:
                raise_if_lasting(error)
            subject, now = partition.topic or "from Kafka", time.monotonic()
            if now - self._logged_at.get(subject, -_LOG_EVERY_S) >= _LOG_EVERY_S:
                logger.warning("Reading %s: %s", subject, error.str())
                self._logged_at[subject] = now
