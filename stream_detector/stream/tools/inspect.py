"""Reading the first records of a topic, without joining a group or committing anything."""

import time

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from stream_detector.config.root import Config
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.text import suggestion
from stream_detector.stream.kafka.clients import REQUEST_TIMEOUT_S, consumer_config

_MOST_WAIT_S = 30.0
_MOST_BYTES = 32 * 2**20


def sample_records(config: Config, topic: str, count: int, latest: bool) -> list[Message]:
    """Up to `count` records from the start of a topic's partitions, or from their end."""
    causes: list[KafkaError] = []
    own = {"enable.partition.eof": True, "error_cb": causes.append, "log_level": 0}
    consumer = Consumer(consumer_config(config, own | {"auto.offset.reset": "earliest"}))
    try:
        known = consumer.list_topics(timeout=REQUEST_TIMEOUT_S).topics
        if topic not in known:
            raise InputError(
                f"there is no file {topic!r:.100}, nor such a topic at {config.broker}"
                + suggestion(topic, known)
            )
        places = [TopicPartition(topic, n, OFFSET_BEGINNING) for n in known[topic].partitions]
        for place in places if latest else ():
            first, end = consumer.get_watermark_offsets(place, REQUEST_TIMEOUT_S)
            place.offset = max(first, end - max(count // len(places), 1))
        consumer.assign(places)
        return _read(consumer, len(places), count)
    except KafkaException as failure:
        consumer.poll(0)
        cause = (causes[0] if causes else failure.args[0]).str()
        raise RunError(f"cannot read the topic {topic} at {config.broker}: {cause}") from None
    finally:
        consumer.close()


def _read(consumer: Consumer, partitions: int, count: int) -> list[Message]:
    records: list[Message] = []
    ended: set[int | None] = set()
    size, deadline_s = 0, time.monotonic() + _MOST_WAIT_S
    while len(ended) < partitions and len(records) < count and size < _MOST_BYTES:
        if time.monotonic() > deadline_s:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        if (record := consumer.poll(0.2)) is None:
            continue
        if (error := record.error()) is None:
            records += [record] * (record.value() is not None)  # a tombstone holds nothing
            size += len(record)
        elif error.code() == KafkaError._PARTITION_EOF:
            ended.add(record.partition())
        else:
            raise KafkaException(error)
    return records
