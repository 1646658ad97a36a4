"""What every confluent-kafka client of the product is made from, and the names of its topics."""

import logging
from typing import Any, Literal, get_args

from confluent_kafka import KafkaError

from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.core.messages import Topic

_Single = Literal[
    "situations", "evidence", "correlator", "events", "submitted", "sources", "deliveries"
]
OwnTopic = Topic | _Single | Literal["values", "state"]

# The topics of messages that have a partition for each shard.
OUTPUTS: tuple[Topic, ...] = tuple(t for t in get_args(Topic) if t not in get_args(_Single))
OWN_TOPICS: tuple[OwnTopic, ...] = (*OUTPUTS, *get_args(_Single), "values", "state")

# A broker's size limit holds for a batch of records, and for a larger record that goes alone.
BATCH_BYTES = 100_000
REQUEST_TIMEOUT_S = 5

# What brokers answer for a moment while a topic is created, moved or deleted.
TOPIC_IN_FLUX = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.NOT_LEADER_FOR_PARTITION)

# What neither waiting nor trying again will mend.
_LASTING = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError._UNSUPPORTED_FEATURE,
)


def topic_name(config: Config, topic: OwnTopic) -> str:
    """The full name of one of the product's own topics."""
    return f"{config.name}.{topic}"


def client_config(config: Config) -> dict[str, Any]:
    """The address, TLS and SASL settings for a producer, consumer or admin client.

    The result can hold a password, so it must never be logged.
    """
    kafka = config.kafka
    protocol = "ssl" if kafka.tls else "plaintext"
    settings: dict[str, Any] = {
        "bootstrap.servers": config.broker,
        "client.id": config.name,
        "security.protocol": f"sasl_{protocol}" if kafka.sasl_mechanism else protocol,
        "reconnect.backoff.max.ms": 2000,
        "topic.metadata.refresh.interval.ms": 30_000,
        "logger": logging.getLogger("librdkafka"),
    }
    files = {"ca": kafka.ca_file, "certificate": kafka.cert_file, "key": kafka.key_file}
    settings |= {f"ssl.{kind}.location": str(path) for kind, path in files.items() if path}
    if kafka.sasl_mechanism:
        settings["sasl.mechanism"] = kafka.sasl_mechanism
        settings["sasl.username"] = kafka.username
        settings["sasl.password"] = kafka.read_password()
    return settings


def producer_config(config: Config) -> dict[str, Any]:
    """The settings of a producer whose batches fit every topic that a worker accepts."""
    return client_config(config) | {"batch.size": BATCH_BYTES, "enable.idempotence": True}


def consumer_config(config: Config) -> dict[str, Any]:
    """The settings of a consumer that is given its partitions, and commits nothing itself."""
    return client_config(config) | {
        "group.id": f"{config.name}.progress",
        "enable.auto.commit": False,
        "enable.auto.offset.store": False,
        "isolation.level": "read_committed",
    }


def raise_if_lasting(error: KafkaError) -> None:
    """Raise a RunError if an operator has to mend `error`."""
    if error.code() in _LASTING:
        raise RunError(f"the broker refuses: {error.str()} ({error.name()})")
