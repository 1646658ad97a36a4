"""The report agent: every worker keeps the log, and the one that leads also notifies."""

import asyncio
import logging
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from confluent_kafka import KafkaException, Producer

from stream_detector.config.addresses import advertised_url
from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.core.times import MINUTE_MS
from stream_detector.notify.heartbeat import ErrorAnnouncer
from stream_detector.notify.notifier import make_jobs, make_receivers, notify, repeat, wall_clock_ms
from stream_detector.notify.outbox import Outbox
from stream_detector.notify.render import Sender
from stream_detector.report.log import ReportLog
from stream_detector.stream.kafka.clients import producer_config, topic_name
from stream_detector.stream.report.log_reader import LogReader
from stream_detector.stream.tasks import first_failure, until, whenever

_POLL_S = 0.1
_RETRY_S = 1
_PRUNE_EVERY_S = 300
_RENEW_EVERY_S = 1800
_FLUSH_S = 5
_BACKLOG_ALERTS = 100

_log = logging.getLogger(__name__)


class ReportStage:
    """The log at `log_path`, and the receivers. Making one needs no broker."""

    def __init__(self, config: Config, log_path: Path) -> None:
        sender = Sender(config.name, config.report.page_url or advertised_url(config))
        self._config = config
        # An alert may outlive its receipt in Kafka, and must not then be taken for unsent.
        patience_ms = min(config.report.give_up_after, config.kafka.output_retention)
        self._settings = config.report.model_copy(update={"give_up_after": patience_ms})
        self._receivers = make_receivers(config.report, sender)
        self.log = ReportLog(log_path, config.report)
        self._outbox = Outbox(self.log.database, self._settings, self._publish)
        # Other workers may have started, and raised alerts, a little sooner than this one.
        self._since_ms = wall_clock_ms() - MINUTE_MS
        self._thread = ThreadPoolExecutor(1, "report")
        self._reader: LogReader | None = None
        self._producer: Producer | None = None
        self._refusal: str | None = None
        self._term = b""

    @property
    def lag(self) -> int:
        """Records of the output topics that are not yet in the log."""
        return self._reader.lag if self._reader else 0

    async def run(self, leading: Callable[[], bool], behind: Callable[[], bool]) -> None:
        """Work until cancelled, through outages of the broker. Any exception is fatal.

        `leading` says whether this is the one worker that notifies, and `behind` whether it has a
        backlog of values, or cannot tell.
        """
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_log())
                tasks.create_task(self._prune())
                if self._receivers:
                    tasks.create_task(self._announce_backlogs(behind))
                    tasks.create_task(self._follow_the_lead(leading, behind))
                if any(receiver.sends == "heartbeats" for receiver in self._receivers):
                    tasks.create_task(self._announce_errors())
        except ExceptionGroup as failures:
            raise first_failure(failures) from None

    def close(self) -> None:
        """Hand the last receipts to Kafka, and let go of the broker and the log."""
        self._thread.shutdown()
        if self._producer is not None and (unsent := self._producer.flush(_FLUSH_S)):
            _log.warning("%d receipts did not reach Kafka; notifications may be repeated", unsent)
        if self._reader:
            self._reader.close()
        self.log.close()

    async def _keep_log(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                await loop.run_in_executor(self._thread, self._exchange)
            except KafkaException as failure:
                if failure.args[0].fatal():
                    raise RunError(
                        f"the report agent lost Kafka: {failure.args[0].str()}"
                    ) from None
                _log.debug("the report log waits for Kafka: %s", failure)
                await asyncio.sleep(_RETRY_S)

    def _exchange(self) -> None:
        if self._receivers and self._producer is None:
            patient = {"message.timeout.ms": 0, "linger.ms": 0}
            self._producer = Producer(producer_config(self._config, patient))
        if self._producer is not None:
            self._producer.poll(0)
        if self._refusal:
            topic = topic_name(self._config, "deliveries")
            raise RunError(f"Kafka refused a record of {topic}: {self._refusal}")
        self._reader = self._reader or LogReader(self._config, self.log)
        self._reader.read()

    def _publish(self, value: bytes) -> None:
        """Queue a delivery record. It never waits, so receivers are served with the broker down."""
        assert self._producer is not None
        topic = topic_name(self._config, "deliveries")
        try:
            self._producer.produce(topic, value, self._term, 0, on_delivery=self._check_delivery)
        except BufferError:
            _log.warning("too many receipts wait for Kafka; a notification may be repeated")

    def _check_delivery(self, error: Any, _message: Any) -> None:
        if error is not None:
            self._refusal = error.str()

    async def _prune(self) -> None:
        while True:
            await asyncio.sleep(_PRUNE_EVERY_S)
            loop = asyncio.get_running_loop()
            while await loop.run_in_executor(self._thread, self.log.prune, wall_clock_ms()):
                pass

    async def _announce_errors(self) -> None:
        await until(lambda: self._producer is not None)
        await repeat(ErrorAnnouncer(self._outbox))

    async def _announce_backlogs(self, behind: Callable[[], bool]) -> None:
        """Report after each third of `settle` spent behind, so that a short lag is no backlog."""
        third_ms = self._settings.settle // 3
        since_ms = wall_clock_ms()
        while True:
            await asyncio.sleep(_POLL_S)
            now_ms = wall_clock_ms()
            if self._reader is None or not behind():
                since_ms = now_ms
            elif now_ms - since_ms >= third_ms:
                since_ms = now_ms
                await asyncio.to_thread(self._outbox.note_backlog, now_ms)

    async def _follow_the_lead(
        self, leading: Callable[[], bool], behind: Callable[[], bool]
    ) -> None:
        await until(lambda: self._reader is not None)
        reader = self._reader
        assert reader is not None

        def is_behind() -> bool:
            return behind() or reader.alert_lag > _BACKLOG_ALERTS

        # A log that is being refilled has lost its receipts, so each filling begins a new term.
        await whenever(lambda: leading() and reader.filling, lambda: self._lead(reader, is_behind))

    async def _lead(self, reader: LogReader, behind: Callable[[], bool]) -> None:
        # Once a record of this term has come back, so has every receipt of earlier leaders.
        self._term = uuid.uuid4().hex.encode()
        await asyncio.to_thread(self._outbox.note_receivers, self._receivers, self._since_ms)
        await until(lambda: self._term in reader.terms)
        jobs = make_jobs(self._receivers, self._outbox, self._settings, behind, wall_clock_ms())
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(notify(jobs))
            while True:  # Renewed, so that the topic's retention never drops the only record.
                await asyncio.sleep(_RENEW_EVERY_S)
                await asyncio.to_thread(
                    self._outbox.note_receivers, self._receivers, self._since_ms
                )
