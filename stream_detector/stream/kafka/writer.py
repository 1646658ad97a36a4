"""Writing to Kafka in transactions, which also shuts out a shard's earlier owner."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple

from confluent_kafka import KafkaException, Message, Producer, TopicPartition

from stream_detector.config.root import Config
from stream_detector.stream.kafka.clients import (
    client_config,
    raise_if_lasting,
    topic_name,
)
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.progress import Progress

# Under the million bytes that a broker takes by default.
MOST_RECORD_BYTES = 900_000

_TRANSACTION_TIMEOUT_S = 120
_STEP_TIMEOUT_S = 10
_WATCH_EVERY_S = 0.5


class OutgoingRecord(NamedTuple):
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
                "transaction.timeout.ms": _TRANSACTION_TIMEOUT_S * 1000,
                "compression.type": compression,
                "queue.buffering.max.kbytes": 16 * 1024,
                "retry.backoff.ms": 10,
                # A writer that has lost all brokers is replaced, and need not find them itself.
                "metadata.recovery.strategy": "none",
                "allow.auto.create.topics": False,
            }
        )
        self._turn = asyncio.Lock()
        self._closed = threading.Event()
        self._deadline = 0.0

    async def fence(self) -> None:
        """Settle the earlier owner's open transaction, and make the broker refuse its writes."""
        await self._in_thread(self._fence)

    async def commit(self, records: Iterable[OutgoingRecord], read: Mapping[Partition, int]) -> int:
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
        """In a thread that can be left behind: librdkafka does not always keep to a timeout."""
        outcome: Future[Any] = Future()

        def work() -> None:
            try:
                outcome.set_result(call(*arguments))
            except Exception as error:
                outcome.set_exception(error)

        self._allow(_TRANSACTION_TIMEOUT_S)
        threading.Thread(target=work, name="transaction", daemon=True).start()
        done = asyncio.wrap_future(outcome)
        done.add_done_callback(asyncio.Future.exception)  # of no interest, once it is left behind
        while not (await asyncio.wait([done], timeout=_WATCH_EVERY_S))[0]:
            self._check_open()
            if time.monotonic() > self._deadline:
                self.close()
                raise WriteError("the broker did not answer in time")
        try:
            return done.result()
        except KafkaException as failure:
            self._closed.set()
            raise_if_lasting(failure.args[0])
            raise WriteError(failure.args[0].str()) from None

    def _allow(self, seconds: float) -> float:
        """Give the next call so long."""
        self._check_open()
        self._deadline = time.monotonic() + seconds + _WATCH_EVERY_S
        return seconds

    def _fence(self) -> None:
        # Connecting first saves half a second: without a connection, librdkafka waits for a timer.
        self._producer.list_topics(self._first_topic, self._allow(_STEP_TIMEOUT_S))
        self._producer.init_transactions(self._allow(_TRANSACTION_TIMEOUT_S))

    def _transact(self, records: Iterable[OutgoingRecord], read: Mapping[Partition, int]) -> int:
        producer, last_offset = self._producer, -1

        def delivered(_: object, record: Message) -> None:
            nonlocal last_offset
            last_offset = max(last_offset, record.offset() or 0)

        producer.begin_transaction()
        for record in records:
            self._produce(record, delivered)
        if read:
            offsets = [TopicPartition(*source, offset) for source, offset in read.items()]
            group = self._progress.group
            producer.send_offsets_to_transaction(offsets, group, self._allow(_STEP_TIMEOUT_S))
        producer.commit_transaction(self._allow(_TRANSACTION_TIMEOUT_S))
        return last_offset

    def _produce(
        self, record: OutgoingRecord, delivered: Callable[[object, Message], None]
    ) -> None:
        topic, partition, key, value = record
        while True:
            self._check_open()
            try:
                return self._producer.produce(topic, value, key, partition, on_delivery=delivered)
            except BufferError:
                self._producer.poll(0.05)

    def _check_open(self) -> None:
        if self._closed.is_set():
            raise WriteError("the shard was given up")
