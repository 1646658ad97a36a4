"""Writes operators' changes to `NAME.events`."""

from collections.abc import Sequence

from confluent_kafka import KafkaError, KafkaException, Producer

from stream_detector.config.root import Config
from stream_detector.controls import Announcement, Change, check_size, encode_control
from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.clients import client_config, topic_name

_TIMEOUT_S = 15


def send_changes(config: Config, changes: Sequence[Change | Announcement]) -> None:
    """Return once Kafka has all of `changes`, in their order."""
    records = [encode_control(change) for change in changes]
    for change, record in zip(changes, records, strict=True):
        check_size(change, record)
    topic = topic_name(config, "events")
    errors: list[KafkaError | None] = []
    causes: list[KafkaError] = []
    options = {
        "enable.idempotence": True,
        # A mistyped NAME must fail, and not make a topic that nobody reads.
        "allow.auto.create.topics": False,
        "topic.metadata.propagation.max.ms": 2000,
        "message.timeout.ms": _TIMEOUT_S * 1000,
        "error_cb": causes.append,
        "log_level": 0,
    }
    try:
        producer = Producer(client_config(config) | options)
        for record in records:
            producer.produce(topic, record, partition=0, on_delivery=lambda e, _: errors.append(e))
        producer.flush()
    except KafkaException as failure:
        errors.append(failure.args[0])
    if error := next(filter(None, errors), None):
        count = sum(each is None for each in errors)
        sent = f" ({count} of {len(records)} were sent)" if count else ""
        raise RunError(f"{topic} at {config.broker}: {_cause(error, causes, config.name)}{sent}")


def _cause(error: KafkaError, causes: list[KafkaError], name: str) -> str:
    if error.code() in (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC):
        return f"no such topic; has a worker named {name!r} run there?"
    if error.code() == KafkaError._MSG_TIMED_OUT:
        return f"not confirmed in {_TIMEOUT_S} s" + (f": {causes[0].str()}" if causes else "")
    return error.str()
