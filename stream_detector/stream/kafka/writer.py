"""Writing to Kafka in transactions, which also shuts out a shard's earlier owner."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.stream import meters
from stream_detector.stream.kafka.clients import (
    SOCKET_TIMEOUT_S,
    producer_config,
    raise_if_lasting,
    topic_name,
)
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.progress import Position, Progress

_TRANSACTION_TIMEOUT_S = 120
_COORDINATOR_TIMEOUT_S = 20
_WATCH_EVERY_S = 0.5
_GRACE_S = 2
_ATTEMPTS = 3
_NO_TRANSACTIONS = (
    KafkaError._UNSUPPORTED_FEATURE,
    KafkaError.UNSUPPORTED_VERSION,
    KafkaError.UNSUPPORTED_FOR_MESSAGE_FORMAT,
)
_NO_COORDINATOR = (
    "No transaction coordinator answers, so nothing is judged. A cluster of fewer than three"
    " brokers has one only with a lower transaction.state.log.replication.factor and"
    " transaction.state.log.min.isr"
)

logger = logging.getLogger(__name__)

Positions = Mapping[Partition, int | Position]


class OutgoingRecord(NamedTuple):
    """One record to write."""

    topic: str
    partition: int
    key: bytes | None
    value: bytes | None


class WriteError(Exception):
    """A transaction failed or has an unknown outcome, so the state must be read back from Kafka."""


class Writer:
    """A transactional producer. It cannot be used again after a WriteError."""

    def __init__(self, config: Config, role: str, progress: Progress, compression: str) -> None:
        self._progress, self._first_topic = progress, topic_name(config, "values")
        self._name = f"{config.name}.{role}"
        self._transactions = meters.TRANSACTIONS.labels(role.partition(".")[0])
        properties = {
            "transactional.id": self._name,
            "transaction.timeout.ms": _TRANSACTION_TIMEOUT_S * 1000,
            # Nothing else takes a record back from a frozen leader, to be sent to the next one.
            "message.timeout.ms": SOCKET_TIMEOUT_S * 1000,
            "compression.type": compression,
            "queue.buffering.max.kbytes": 16 * 1024,
            "linger.ms": 1,
            "max.in.flight": 5,  # A request that is lost only makes its transaction fail.
            "retry.backoff.ms": 10,
            # A writer that has lost all brokers is replaced, and need not find them itself.
            "metadata.recovery.strategy": "none",
            "allow.auto.create.topics": False,
        }
        self._producer = Producer(producer_config(config, properties))
        self._turn = asyncio.Lock()
        self._closed = threading.Event()
        self._deadline = 0.0

    async def fence(self) -> None:
        """Settle the earlier owner's open transaction, and make the broker refuse its writes."""
        await self._in_thread(self._fence)

    async def commit(self, records: Iterable[OutgoingRecord], read: Positions) -> int:
        """Write all of `records` and the `read` positions, or nothing. Gives the last offset.

        `records` is iterated in another thread. If it is a sequence, a transaction that the
        broker aborts is tried again.
        """
        async with self._turn:
            last_offset: int = await self._in_thread(self._transact, records, read)
        self._transactions.inc()
        return last_offset

    def close(self) -> None:
        """Give up what is under way."""
        self._closed.set()
        self._producer.purge(blocking=False)

    async def _in_thread(self, call: Callable[..., Any], *arguments: Any) -> Any:
        """Call in a thread that can be abandoned: librdkafka does not always keep to a timeout."""
        outcome: Future[Any] = Future()

        def work() -> None:
            try:
                outcome.set_result(call(*arguments))
            except Exception as error:
                outcome.set_exception(error)

        self._allow(_TRANSACTION_TIMEOUT_S)
        threading.Thread(target=work, name="transaction", daemon=True).start()
        done = asyncio.wrap_future(outcome)
        # The failure of an abandoned call is of no interest, and asyncio would log it.
        done.add_done_callback(asyncio.Future.exception)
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
        """Set the deadline of the next call, and give its timeout."""
        self._check_open()
        self._deadline = time.monotonic() + seconds + _GRACE_S
        return seconds

    def _fence(self) -> None:
        # Connecting first saves half a second: without a connection, librdkafka waits for a timer.
        self._producer.list_topics(self._first_topic, self._allow(SOCKET_TIMEOUT_S))
        try:
            self._init_transactions(_COORDINATOR_TIMEOUT_S)
        except KafkaException as failure:
            if not failure.args[0].retriable():
                raise
            PROBLEMS.report("transactions", "coordinator", _NO_COORDINATOR)
            self._init_transactions(_TRANSACTION_TIMEOUT_S)
        PROBLEMS.clear("transactions", "coordinator")

    def _init_transactions(self, timeout_s: float) -> None:
        try:
            self._producer.init_transactions(self._allow(timeout_s))
        except KafkaException as failure:
            if failure.args[0].code() in _NO_TRANSACTIONS:
                raise RunError(
                    "the broker has no transactions, which exactly-once processing needs:"
                    f" {failure.args[0].str()}"
                ) from None
            raise

    def _transact(self, records: Iterable[OutgoingRecord], read: Positions) -> int:
        for _ in range(_ATTEMPTS - 1 if isinstance(records, Sequence) else 0):
            try:
                return self._attempt(records, read)
            except KafkaException as failure:
                error = failure.args[0]
                raise_if_lasting(error)
                # Producing in a transaction that has already failed gives _STATE.
                if not (error.txn_requires_abort() or error.code() == KafkaError._STATE):
                    raise
                logger.warning("A transaction of %s is tried again: %s", self._name, error.str())
                # This fails if a new owner has fenced the writer meanwhile.
                self._producer.abort_transaction(self._allow(_TRANSACTION_TIMEOUT_S))
        return self._attempt(records, read)

    def _attempt(self, records: Iterable[OutgoingRecord], read: Positions) -> int:
        producer, last_offset = self._producer, -1

        def delivered(_: object, record: Message) -> None:
            nonlocal last_offset
            last_offset = max(last_offset, record.offset() or 0)

        producer.begin_transaction()
        for record in records:
            self._produce(record, delivered)
        if read:
            self._send_offsets(read)
        producer.commit_transaction(self._allow(_TRANSACTION_TIMEOUT_S))
        return last_offset

    def _send_offsets(self, read: Positions) -> None:
        offsets = [
            (at if isinstance(at, Position) else Position(at)).encode(partition)
            for partition, at in read.items()
        ]
        group, timeout_s = self._progress.group, self._allow(SOCKET_TIMEOUT_S)
        try:
            self._producer.send_offsets_to_transaction(offsets, group, timeout_s)
        except KafkaException as failure:
            if failure.args[0].code() != KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise
            # The right to read one input was just withdrawn. That must not stop the others.
            self._closed.set()
            raise WriteError(failure.args[0].str()) from None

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
