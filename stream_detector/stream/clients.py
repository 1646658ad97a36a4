"""What every confluent-kafka client of the product is made from, and the names of its topics."""

import logging
from typing import Any, Literal, get_args

from stream_detector.config.root import Config
from stream_detector.messages import Topic

OwnTopic = Topic | Literal["values", "events", "submitted", "state"]

OUTPUTS: tuple[Topic, ...] = get_args(Topic)
OWN_TOPICS: tuple[OwnTopic, ...] = (*OUTPUTS, "values", "events", "submitted", "state")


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
        "logger": logging.getLogger("librdkafka"),
    }
    files = {"ca": kafka.ca_file, "certificate": kafka.cert_file, "key": kafka.key_file}
    settings |= {f"ssl.{kind}.location": str(path) for kind, path in files.items() if path}
    if kafka.sasl_mechanism:
        settings["sasl.mechanism"] = kafka.sasl_mechanism
        settings["sasl.username"] = kafka.username
        settings["sasl.password"] = kafka.read_password()
    return settings
