"""The worker's writes that need no transaction: ticks, and what arrives over HTTP."""

import asyncio
import contextlib
from collections.abc import Sequence

from confluent_kafka import KafkaError, KafkaException, Producer

from stream_detector.config.root import Config
from stream_detector.errors import RunError
from stream_detector.stream.clients import client_config
from stream_detector.stream.rejects import Source

_DELIVERY_TIMEOUT_MS = 15_000


class Submitter:
    """A producer for the event loop. Its answers arrive while `run` runs."""

    def __init__(self, config: Config) -> None:
        self._producer = Producer(
            client_config(config)
            | {
                "enable.idempotence": True,
                "compression.type": "lz4",
                "message.timeout.ms": _DELIVERY_TIMEOUT_MS,
                "queue.buffering.max.kbytes": 128 * 1024,
            }
        )

    async def run(self) -> None:
        """Collect the broker's answers, until cancelled."""
        try:
            while True:
                await asyncio.to_thread(self._producer.poll, 0.5)
        finally:
            self._producer.purge(blocking=False)

    def offer(self, place: Source, record: bytes) -> None:
        """Write `record` if that can be done: a tick that is dropped is made up for by the next."""
        with contextlib.suppress(BufferError, KafkaException):
            self._producer.produce(place.topic, record, partition=place.partition)

    async def send(self, topic: str, records: Sequence[bytes]) -> None:
        """Write `records` in order. Returns once Kafka has them all; else a RunError."""
        loop = asyncio.get_running_loop()
        answers: list[KafkaError | None] = []
        answered = asyncio.Event()

        def delivered(error: KafkaError | None, _: object) -> None:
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
