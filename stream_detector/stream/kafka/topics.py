"""Creating the product's own topics, and checking that those which exist fit."""

from collections.abc import Mapping
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from stream_detector.config.root import Config
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.times import HOUR_MS
from stream_detector.stream.kafka.clients import (
    OUTPUTS,
    REQUEST_TIMEOUT_S,
    client_config,
    topic_name,
)

_FORBIDDEN = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.POLICY_VIOLATION,
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.INVALID_CONFIG,
)


class TopicPlan(NamedTuple):
    """What one topic has to be like."""

    partitions: int
    settings: Mapping[str, str]


def plan_topics(config: Config) -> dict[str, TopicPlan]:
    """Every topic of the product's own, by name."""
    kafka = config.kafka
    log = {"cleanup.policy": "delete", "retention.ms": str(kafka.retention)}
    output = {"cleanup.policy": "delete", "retention.ms": str(kafka.output_retention)}
    # Small segments, because Kafka compacts only those that are closed.
    state = {
        "cleanup.policy": "compact",
        "segment.bytes": str(64 * 2**20),
        "segment.ms": str(6 * HOUR_MS),
    }
    return {
        topic_name(config, "values"): TopicPlan(kafka.shards, log),
        topic_name(config, "state"): TopicPlan(kafka.shards, state),
        topic_name(config, "events"): TopicPlan(1, log),
        topic_name(config, "submitted"): TopicPlan(1, log),
        topic_name(config, "sources"): TopicPlan(1, state),
        topic_name(config, "correlator"): TopicPlan(1, state),
        topic_name(config, "evidence"): TopicPlan(1, log),
        topic_name(config, "situations"): TopicPlan(1, output),
        topic_name(config, "deliveries"): TopicPlan(1, output),
        **{topic_name(config, topic): TopicPlan(kafka.shards, output) for topic in OUTPUTS},
    }


def ensure_topics(config: Config, admin: AdminClient | None = None) -> None:
    """Create the topics that are missing. Raises KafkaException while the broker is away."""
    if admin is None:
        admin = AdminClient(client_config(config))
    plans = plan_topics(config)
    existing = admin.list_topics(timeout=REQUEST_TIMEOUT_S).topics
    _create(admin, config, {name: plan for name, plan in plans.items() if name not in existing})


def check_topics(admin: AdminClient, config: Config, partitions: Mapping[str, int]) -> None:
    """Refuse topics that would misplace series or lose state. `partitions` counts them by name."""
    log, state = topic_name(config, "values"), topic_name(config, "state")
    for name in (log, state):
        if partitions[name] != config.kafka.shards:
            raise InputError(
                f"kafka.shards is {config.kafka.shards}, but {name} has {partitions[name]}"
                f" partitions. Set it to {partitions[name]}, or change the number with"
                " `stream-detector state export` and `import`"
            )
    wanted = [ConfigResource(ConfigResource.Type.TOPIC, name) for name in (log, state)]
    for topic, answer in admin.describe_configs(wanted, request_timeout=REQUEST_TIMEOUT_S).items():
        needed = plan_topics(config)[topic.name].settings["cleanup.policy"]
        if (policy := answer.result()["cleanup.policy"].value) != needed:
            raise RunError(f"{topic.name} needs cleanup.policy={needed}, and has {policy}")


def _create(admin: AdminClient, config: Config, plans: Mapping[str, TopicPlan]) -> None:
    if not plans:
        return
    replicas = config.kafka.replication_factor or -1
    wanted = [
        NewTopic(name, plan.partitions, replicas, config=dict(plan.settings))
        for name, plan in plans.items()
    ]
    refused: dict[str, str] = {}
    for name, creation in admin.create_topics(wanted, request_timeout=REQUEST_TIMEOUT_S).items():
        try:
            creation.result()
        except KafkaException as failure:
            error = failure.args[0]
            if error.code() in _FORBIDDEN:
                refused[name] = error.str()
            elif error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise
    if refused:
        commands = "\n".join(_command(config, name, plans[name]) for name in refused)
        cause = next(iter(refused.values()))
        raise RunError(f"the broker would not create topics ({cause}). Create them:\n{commands}")


def _command(config: Config, name: str, plan: TopicPlan) -> str:
    settings = " ".join(f"--config {key}={value}" for key, value in plan.settings.items())
    return (
        f"  kafka-topics.sh --bootstrap-server {config.broker} --create --topic {name}"
        f" --partitions {plan.partitions} {settings}"
    )
