"""Sending a batch of values to Kafka as native JSON records."""

import re
from collections.abc import Callable, Iterable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from stream_detector.config.root import Config
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.series import Series
from stream_detector.ingest.encoder import encode
from stream_detector.stream.kafka.clients import REQUEST_TIMEOUT_S, client_config, producer_config

_ILLEGAL = re.compile(r"[^A-Za-z0-9._-]")
_MAX_TOPIC_LENGTH = 249
_ROWS_AT_ONCE = 20_000
_PRODUCER = {
    "compression.type": "lz4",
    "linger.ms": 20,
    "delivery.timeout.ms": 120_000,
    "delivery.report.only.error": True,
}


def check_topic(topic: str) -> None:
    """Refuse a name that Kafka would."""
    if _ILLEGAL.search(topic) or len(topic) > _MAX_TOPIC_LENGTH or topic in ("", ".", ".."):
        raise InputError(
            f"{topic!r:.60} is no topic name: use up to 249 letters, digits, '.', '_' and '-'"
        )


def metric_topic(metric: str) -> str:
    """A metric's own topic. Each record names its metric, so a changed character loses nothing."""
    return f"metrics.{_ILLEGAL.sub('_', metric)}"[:_MAX_TOPIC_LENGTH]


def publish(
    config: Config,
    batch: Batch,
    topic: str | None = None,
    on_sent: Callable[[int], object] = lambda count: None,
) -> list[str]:
    """Send every row, keyed by series, and wait until Kafka has them all. Returns the topics.

    Records carry the time of sending, since Kafka would soon delete those with a value's old time.
    """
    keys = batch.keys
    topics = [topic or metric_topic(Series.from_key(keys[n]).metric) for n in range(len(keys))]
    record_keys = [b"%016x" % series_id for series_id in keys.ids.tolist()]
    used = sorted({topics[series] for series in set(batch.series.tolist())})
    _create_missing(config, used)
    sender = _Sender(config)
    for first in range(0, len(batch), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        records = encode(batch.take(rows))
        for series, record in zip(batch.series[rows].tolist(), records, strict=True):
            sender.send(topics[series], record_keys[series], record)
        sender.wait(0)
        on_sent(len(records))
    sender.finish()
    return used


class _Sender:
    def __init__(self, config: Config) -> None:
        self._failure: str | None = None
        self._producer = Producer(producer_config(config, _PRODUCER | {"on_delivery": self._note}))

    def _note(self, error: KafkaError | None, record: Message) -> None:
        if error and self._failure is None:
            self._failure = f"{record.topic()}: {error.str()}"

    def send(self, topic: str, key: bytes, record: bytes) -> None:
        while True:
            try:
                return self._producer.produce(topic, record, key)
            except BufferError:
                self.wait(0.05)
            except KafkaException as failure:
                self._failure = f"{topic}: {failure.args[0].str()}"
                self.wait(0)

    def wait(self, seconds: float) -> None:
        self._producer.poll(seconds)
        if self._failure:
            self._producer.purge()
            raise RunError(
                f"Kafka did not take every value ({self._failure}). "
                "Publishing again is safe: workers drop the values that they already have."
            )

    def finish(self) -> None:
        while self._producer.flush(0.5):  # in short waits, so that Ctrl-C works
            self.wait(0)
        self.wait(0)


def _create_missing(config: Config, topics: Iterable[str]) -> None:
    """Create topics with the broker's defaults, as not every broker does so by itself."""
    causes: list[str] = []
    settings: dict[str, Any] = {
        "error_cb": lambda error: causes.append(error.str()),
        "log_level": 0,
    }
    admin = AdminClient(client_config(config, settings))
    try:
        existing = admin.list_topics(timeout=REQUEST_TIMEOUT_S).topics
    except KafkaException as failure:
        admin.poll(0)
        cause = causes[0] if causes else failure.args[0].str()
        raise RunError(f"cannot reach Kafka at {config.broker}: {cause}") from None
    replicas = config.kafka.replication_factor or -1
    wanted = [NewTopic(topic, -1, replicas) for topic in topics if topic not in existing]
    for topic, creation in (admin.create_topics(wanted) if wanted else {}).items():
        try:
            creation.result()
        except KafkaException as failure:
            if failure.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise RunError(
                    f"cannot create the topic {topic}: {failure.args[0].str()}. "
                    "Create it, or name an existing one with --topic."
                ) from None
