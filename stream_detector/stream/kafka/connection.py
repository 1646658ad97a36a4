"""Whether the broker answers, and what is reported while it does not."""

import asyncio
import logging
from collections.abc import Callable
from typing import TypeVar

from confluent_kafka import KafkaError, KafkaException

from stream_detector.core.errors import RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.stream import meters
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.clients import TOPIC_IN_FLUX, raise_if_lasting

T = TypeVar("T")

_MOST_FAILURES_IN_FLUX = 10

logger = logging.getLogger(__name__)


class BrokerMonitor:
    """Makes the worker's regular requests, and concludes from them whether the broker `is_up`."""

    def __init__(self, cluster: KafkaAdmin) -> None:
        self.is_up = False
        meters.BROKER_UP.set_function(lambda: self.is_up)
        self._cluster, self._address = cluster, cluster.config.broker
        self._has_answered = self._was_reported = False
        self._failures = 0

    async def request(self, call: Callable[[], T]) -> T:
        """Make a blocking `call`. Raises KafkaException, or RunError if waiting will not help."""
        try:
            answer = await self._in_thread(call)
        except KafkaException as failure:
            self._note_failure(failure.args[0])
            raise
        if self._was_reported:
            logger.info("The broker at %s answers", self._address)
            PROBLEMS.clear("broker", self._address)
        self.is_up = self._has_answered = True
        self._was_reported, self._failures = False, 0
        return answer

    async def _in_thread(self, call: Callable[[], T]) -> T:
        """Every request has a timeout of seconds, so a client that takes minutes is broken."""
        text = "The Kafka client has stopped answering, so silence is not detected"
        alarm = asyncio.get_running_loop().call_later(
            self._cluster.config.kafka.stall_timeout / 1000,
            lambda: PROBLEMS.report("stalled", "watermarks", text, "stuck"),
        )
        try:
            return await asyncio.to_thread(call)
        finally:
            alarm.cancel()
            PROBLEMS.clear("stalled", "watermarks")

    def _note_failure(self, error: KafkaError) -> None:
        self._failures += 1
        if error.code() in TOPIC_IN_FLUX and self._failures <= _MOST_FAILURES_IN_FLUX:
            logger.debug("A topic is being created, moved or deleted: %s", error.str())
            return
        raise_if_lasting(error)
        for cause in self._cluster.connection_errors():
            if cause.code() == KafkaError._AUTHENTICATION and not self._has_answered:
                raise RunError(f"cannot log in to the broker at {self._address}: {cause.str()}")
            if cause.code() != KafkaError._ALL_BROKERS_DOWN:
                error = cause
        self.is_up, self._was_reported = False, True
        text = f"Waiting for the broker at {self._address}: {error.str()}"
        PROBLEMS.report("broker", self._address, text)
