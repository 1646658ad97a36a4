"""The worker's writes that need no transaction: ticks, and what arrives over HTTP."""

import asyncio
from collections.abc import Sequence

from confluent_kafka import KafkaError, KafkaException, Producer

from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.clients import producer_config
from stream_detector.stream.kafka.partition import Partition

_DELIVERY_TIMEOUT_MS = 15_000


class Submitter:
    """A producer for the event loop. Its answers arrive while `run` runs."""

    def __init__(self, config: Config) -> None:
        properties = {
            "allow.auto.create.topics": False,
            "compression.type": "lz4",
            "message.timeout.ms": _DELIVERY_TIMEOUT_MS,
            "queue.buffering.max.kbytes": 128 * 1024,
        }
        self._settings = producer_config(config, properties)
        self._producer = Producer(self._settings)
        self._has_failed = False

    async def run(self) -> None:
        """Collect the broker's answers, until cancelled."""
        try:
            while True:
                await asyncio.to_thread(self._producer.poll, 0.5)
                if self._has_failed:
                    await self._replace_producer()
        finally:
            self._producer.purge(blocking=False)

    def offer(self, place: Partition, record: bytes) -> None:
        """Write `record` if that can be done: a tick that is dropped is made up for by the next."""
        try:
            self._producer.produce(place.topic, record, None, place.partition, self._note)
        except KafkaException:
            self._has_failed = True
        except BufferError:
            pass

    async def send(self, topic: str, records: Sequence[bytes]) -> None:
        """Write `records` in order. Returns once Kafka has them all; else a RunError."""
        loop = asyncio.get_running_loop()
        answers: list[KafkaError | None] = []
        answered = asyncio.Event()

        def delivered(error: KafkaError | None, _: object) -> None:
            self._note(error, None)
            answers.append(error)
            if len(answers) == len(records):
                loop.call_soon_threadsafe(answered.set)

        try:
            for record in records:
                self._producer.produce(topic, record, partition=0, on_delivery=delivered)
        except BufferError:
            raise RunError(f"too much is waiting to be written to {topic}") from None
        except KafkaException as failure:
            raise RunError(f"Kafka did not take it: {failure.args[0].str()}") from None
        if records:
            await answered.wait()
        if error := next(filter(None, answers), None):
            raise RunError(f"Kafka did not take it: {error.str()}")

    def _note(self, error: KafkaError | None, _: object) -> None:
        self._has_failed |= error is not None

    async def _replace_producer(self) -> None:
        """A producer that has lost a partition's leader can stay without one for good."""
        failed, self._producer = self._producer, Producer(self._settings)
        failed.purge(blocking=False)
        await asyncio.to_thread(failed.flush, _DELIVERY_TIMEOUT_MS / 1000)
        self._has_failed = False
