"""What every confluent-kafka client of the product is made from, and the names of its topics."""

import functools
import logging
import time
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeVar, get_args

from confluent_kafka import KafkaError, KafkaException, Producer

from stream_detector.config.kafka import KafkaSettings
from stream_detector.config.root import Config
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.messages import Topic
from stream_detector.stream.kafka.tokens import token_source

T = TypeVar("T")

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
SOCKET_TIMEOUT_S = 10

# What brokers answer for a moment while a topic is created, moved or deleted.
TOPIC_IN_FLUX = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.NOT_LEADER_FOR_PARTITION)

# And while a group's coordinator moves to another broker.
_COORDINATOR_IN_FLUX = (
    KafkaError.NOT_COORDINATOR,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
)

# The errors that neither waiting nor trying again will mend.
_LASTING = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.UNSUPPORTED_FOR_MESSAGE_FORMAT,
    KafkaError.UNSUPPORTED_VERSION,
    KafkaError._UNSUPPORTED_FEATURE,
)


def topic_name(config: Config, topic: OwnTopic) -> str:
    """The full name of one of the product's own topics."""
    return f"{config.name}.{topic}"


def client_config(config: Config, own: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The properties of a client: address and login, then its `own`, then `[kafka.client]`.

    The result can hold a password, so it must never be logged.
    """
    raw = {name: value.get_secret_value() for name, value in config.kafka.client.items()}
    for name, value in raw.items():
        _check_property(name, value)
    common = {
        "bootstrap.servers": config.broker,
        "client.id": config.name,
        "reconnect.backoff.max.ms": 2000,
        # A frozen broker keeps its connections open, and only a timeout gets a client away from it.
        "socket.timeout.ms": SOCKET_TIMEOUT_S * 1000,
        "socket.connection.setup.timeout.ms": SOCKET_TIMEOUT_S * 1000,
        "topic.metadata.refresh.interval.ms": 30_000,
        "logger": logging.getLogger("librdkafka"),
    }
    return {**common, **_login(config.kafka), **(own or {}), **raw}


def producer_config(config: Config, own: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The properties of a producer whose batches fit every topic that a worker accepts."""
    # A new topic may refuse one request and take the next, which would lose the first.
    common = {"batch.size": BATCH_BYTES, "enable.idempotence": True, "max.in.flight": 1}
    return client_config(config, {**common, **(own or {})})


def consumer_config(config: Config, own: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The properties of a consumer that is given its partitions, and commits nothing itself."""
    common = {
        "group.id": f"{config.name}.progress",
        "enable.auto.commit": False,
        "enable.auto.offset.store": False,
        "isolation.level": "read_committed",
    }
    return client_config(config, {**common, **(own or {})})


def _login(kafka: KafkaSettings) -> dict[str, Any]:
    protocol = "ssl" if kafka.tls else "plaintext"
    login: dict[str, Any] = {
        "security.protocol": f"sasl_{protocol}" if kafka.sasl_mechanism else protocol
    }
    files = {"ca": kafka.ca_file, "certificate": kafka.cert_file, "key": kafka.key_file}
    login |= {f"ssl.{kind}.location": str(path) for kind, path in files.items() if path}
    if source := token_source(kafka):
        if not source.has_token:
            source.get()  # A failure in the callback would not name its cause.
        login["sasl.mechanism"] = "OAUTHBEARER"
        login["oauth_cb"] = lambda _: (*source.get(), "", kafka.oauth_extensions)
    elif kafka.sasl_mechanism:
        login["sasl.mechanism"] = kafka.sasl_mechanism
        login["sasl.username"] = kafka.username
        login["sasl.password"] = kafka.read_password()
    return login


@functools.cache
def _check_property(name: str, value: str) -> None:
    """Only librdkafka knows its properties. A client without brokers connects to nothing."""
    try:
        Producer({"log_level": 0, name: value})
    except (KafkaException, TypeError, ValueError) as failure:
        error = failure.args[0]
        cause = error.str() if isinstance(error, KafkaError) else error
        raise InputError(f"kafka.client: {name:.100}: {cause}") from None


def ask_coordinator(request: Callable[[], T]) -> T:
    """Make a blocking request about a group, and repeat it while the coordinator is moving."""
    deadline_s = time.monotonic() + SOCKET_TIMEOUT_S
    while True:
        try:
            return request()
        except KafkaException as failure:
            if failure.args[0].code() not in _COORDINATOR_IN_FLUX or time.monotonic() > deadline_s:
                raise
            time.sleep(0.2)


def raise_if_lasting(error: KafkaError) -> None:
    """Raise a RunError if an operator has to mend `error`."""
    if error.code() in _LASTING:
        raise RunError(f"the broker refuses: {error.str()} ({error.name()})")
