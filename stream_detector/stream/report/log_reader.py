"""Copies the output topics into the report log. Everything here blocks."""

from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient

from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.report.log import LOGGED_TOPICS, ReportLog
from stream_detector.report.records import TopicRecord
from stream_detector.stream.kafka.clients import OwnTopic, client_config, topic_name

_TOPICS: tuple[OwnTopic, ...] = (*LOGGED_TOPICS, "deliveries", "rejected")
_NOTIFIED: tuple[OwnTopic, ...] = ("alerts", "situations")
# A broken producer can cause rejections faster than they can be stored. Past this lag in one
# partition the reader skips to the newest, so that they never delay a page.
_MOST_REJECTED_LAG = 5000
_NEWEST_REJECTED = 100
_BATCH_RECORDS = 1000
_WAIT_S = 0.2
_ERROR_SHOWS_S = 60
_GAP_SHOWS_S = 3600
_REQUEST_TIMEOUT_S = 2


class LogReader:
    """Reads every partition, committed records only, from where the log left off.

    Making one raises KafkaException while the broker or a topic is missing.
    """

    def __init__(self, config: Config, log: ReportLog) -> None:
        self._log = log
        self._topics = {topic_name(config, topic): topic for topic in _TOPICS}
        ids, partitions = _describe(config, list(self._topics))
        del ids[topic_name(config, "rejected")]  # Making that one anew is no reason for a refill.
        self._origin = " ".join(f"{name}:{identity}" for name, identity in ids.items())
        self._consumer = Consumer(
            client_config(
                config,
                {
                    "group.id": f"{config.name}.report",  # Required, but never joined.
                    "enable.auto.commit": False,
                    "enable.partition.eof": True,
                    "auto.offset.reset": "error",
                    "isolation.level": "read_committed",
                    "queued.max.messages.kbytes": 8192,
                    "fetch.queue.backoff.ms": 20,
                },
            )
        )
        self._partitions = partitions
        self._unread: dict[tuple[str, int], int] = {}
        self._unfilled: set[tuple[str, int]] = set()
        self._fillings = 0
        self.terms: set[bytes] = set()  # The keys of the delivery records that are in the log.
        self.lag = 0
        self.alert_lag = 0
        self._assign()

    @property
    def filling(self) -> int:
        """0 until all alerts and situations are read; then 1, and one more after each refill."""
        return 0 if self._unfilled else self._fillings

    def read(self) -> None:
        """Store what has arrived."""
        records, keys, lost = [], set(), []
        messages: list[Any] = self._consumer.consume(_BATCH_RECORDS, _WAIT_S)
        for message in messages:
            place, error = (message.topic(), message.partition()), message.error()
            if error is None:
                self._unread[place] = message.offset() + 1
                records.append(self._record(place, message.offset(), message))
                if records[-1].topic == "deliveries":
                    keys.add(message.key())
            elif error.code() == KafkaError._PARTITION_EOF:
                self._unread.pop(place, None)
                self._unfilled.discard(place)
                # Transaction markers take offsets too, so the end can lie past the last record.
                records.append(self._record(place, message.offset() - 1))
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                if self._topics[place[0]] == "rejected":
                    self._consumer.incremental_unassign([TopicPartition(*place)])
                    self._consumer.incremental_assign([TopicPartition(*place, OFFSET_BEGINNING)])
                else:
                    lost.append(place)
            elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise RunError(f"the report log may not read {place[0]}: {error.str()}")
            else:
                text = f"The report log has trouble reading the output topics: {error.str()}"
                PROBLEMS.report("report_log", "reading", text, "warning", _ERROR_SHOWS_S)
        if records:
            self._log.add(records)
        self.terms |= keys
        if lost:
            self._start_over(lost)
        self._measure_lag()

    def close(self) -> None:
        """Leave the broker."""
        self._consumer.close()

    def _record(self, place: tuple[str, int], offset: int, message: Any = None) -> TopicRecord:
        content = (0, None) if message is None else (message.timestamp()[1], message.value())
        return TopicRecord(self._topics[place[0]], place[1], offset, *content)

    def _assign(self, afresh: bool = False) -> None:
        self._unfilled = {p for p in self._partitions if self._topics[p[0]] in _NOTIFIED}
        self._fillings += 1
        if afresh:
            self._log.empty()
        known = self._log.resume(self._origin)
        starts = [
            TopicPartition(name, number, known.get((self._topics[name], number), OFFSET_BEGINNING))
            for name, number in self._partitions
        ]
        self._consumer.assign(starts)
        self._unread.clear()

    def _start_over(self, lost: list[tuple[str, int]]) -> None:
        """Records that were never read are gone, and one of them may have ended an alert."""
        places = ", ".join(f"{name} partition {number}" for name, number in lost)
        text = (
            f"Kafka no longer holds the next record of {places}, so notifications may have been"
            " lost. The report log is refilled."
        )
        PROBLEMS.report("report_log", "gap", text, "warning", _GAP_SHOWS_S)
        self._assign(afresh=True)

    def _measure_lag(self) -> None:
        lags = dict.fromkeys(_TOPICS, 0)
        for (name, number), offset in self._unread.items():
            _, end = self._consumer.get_watermark_offsets(TopicPartition(name, number), cached=True)
            lags[self._topics[name]] += max(end - offset, 0)
            if self._topics[name] == "rejected" and end - offset > _MOST_REJECTED_LAG:
                self._unread[name, number] = end - _NEWEST_REJECTED
                self._consumer.seek(TopicPartition(name, number, end - _NEWEST_REJECTED))
        self.lag = sum(lags.values()) - lags["rejected"]
        self.alert_lag = sum(lags[topic] for topic in _NOTIFIED)


def _describe(config: Config, names: list[str]) -> tuple[dict[str, str], list[tuple[str, int]]]:
    """Each topic's id, which tells it from an earlier one of its name, and all partitions."""
    admin = AdminClient(client_config(config))
    asked = admin.describe_topics(TopicCollection(names), request_timeout=_REQUEST_TIMEOUT_S)
    try:
        topics = [asked[name].result() for name in names]
    except KafkaException as failure:
        if failure.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise RunError(f"the report log may not read {', '.join(names)}") from None
        raise
    ids = {topic.name: str(topic.topic_id) for topic in topics}
    return ids, [(topic.name, part.id) for topic in topics for part in topic.partitions]
