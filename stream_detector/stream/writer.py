"""Writing to Kafka in transactions, which also shuts out a shard's earlier owner."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from confluent_kafka import KafkaException, Message, Producer, TopicPartition

from stream_detector.config.root import Config
from stream_detector.stream.clients import (
    REQUEST_TIMEOUT_S,
    client_config,
    raise_if_lasting,
    topic_name,
)
from stream_detector.stream.progress import Progress
from stream_detector.stream.rejects import Source

# Under the million bytes that a broker takes by default.
MOST_RECORD_BYTES = 900_000

_TRANSACTION_TIMEOUT_MS = 120_000
_ATTEMPT_S = 1.0
_OFFSETS_TIMEOUT_S = 10.0


class Record(NamedTuple):
    """One record to write."""

    topic: str
    partition: int
    key: bytes | None
    value: bytes | None


class WriteError(Exception):
    """A transaction may or may not have happened: only Kafka can now say what the shard is."""


class Writer:
    """A transactional producer. It is spent after a WriteError."""

    def __init__(self, config: Config, role: str, progress: Progress, compression: str) -> None:
        self._progress, self._first_topic = progress, topic_name(config, "values")
        self._producer = Producer(
            client_config(config)
            | {
                "transactional.id": f"{config.name}.{role}",
                "transaction.timeout.ms": _TRANSACTION_TIMEOUT_MS,
                "compression.type": compression,
                "queue.buffering.max.kbytes": 16 * 1024,
                "retry.backoff.ms": 10,
                "allow.auto.create.topics": False,
            }
        )
        self._turn = asyncio.Lock()
        self._closed = threading.Event()

    async def fence(self) -> None:
        """Settle the earlier owner's open transaction, and make the broker refuse its writes."""
        await self._in_thread(self._fence)

    async def commit(self, records: Iterable[Record], read: Mapping[Source, int]) -> int:
        """Write all of `records` and the `read` positions, or nothing. Gives the last offset.

        `records` is iterated in another thread.
        """
        async with self._turn:
            last_offset: int = await self._in_thread(self._transact, records, read)
        return last_offset

    def close(self) -> None:
        """Give up what is under way."""
        self._closed.set()
        self._producer.purge(blocking=False)

    async def _in_thread(self, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return await asyncio.to_thread(call, *arguments)
        except KafkaException as failure:
            self._closed.set()
            raise_if_lasting(failure.args[0])
            raise WriteError(failure.args[0].str()) from None

    def _fence(self) -> None:
        # Connecting first saves half a second: without a connection, librdkafka waits for a timer.
        self._producer.list_topics(self._first_topic, REQUEST_TIMEOUT_S)
        self._retry(self._producer.init_transactions)

    def _transact(self, records: Iterable[Record], read: Mapping[Source, int]) -> int:
        producer, last_offset = self._producer, -1

        def delivered(_: object, record: Message) -> None:
            nonlocal last_offset
            last_offset = max(last_offset, record.offset() or 0)

        self._check_open()
        producer.begin_transaction()
        for record in records:
            self._produce(record, delivered)
        if read:
            offsets = [TopicPartition(*source, offset) for source, offset in read.items()]
            # One attempt: after a broker's restart, librdkafka never ends one that is resumed.
            producer.send_offsets_to_transaction(offsets, self._progress.group, _OFFSETS_TIMEOUT_S)
        self._retry(producer.commit_transaction)
        return last_offset

    def _produce(self, record: Record, delivered: Callable[[object, Message], None]) -> None:
        topic, partition, key, value = record
        while True:
            self._check_open()
            try:
                return self._producer.produce(topic, value, key, partition, on_delivery=delivered)
            except BufferError:
                self._producer.poll(0.05)

    def _retry(self, call: Callable[[float], None]) -> None:
        """Short attempts, so that a thread never outlasts `close` by much."""
        deadline = time.monotonic() + _TRANSACTION_TIMEOUT_MS / 1000
        while True:
            self._check_open()
            try:
                return call(_ATTEMPT_S)
            except KafkaException as failure:
                if not failure.args[0].retriable() or time.monotonic() > deadline:
                    raise

    def _check_open(self) -> None:
        if self._closed.is_set():
            raise WriteError("the shard was given up")
