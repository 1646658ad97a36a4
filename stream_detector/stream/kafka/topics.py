"""Creating the product's own topics, and checking that those which exist fit."""

import logging
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from stream_detector.config.root import Config
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.times import HOUR_MS, format_duration
from stream_detector.stream.kafka.clients import (
    OUTPUTS,
    REQUEST_TIMEOUT_S,
    OwnTopic,
    client_config,
    topic_name,
)

# This is under the million bytes that a broker and librdkafka take by default.
MOST_RECORD_BYTES = 900_000
LEAST_MESSAGE_BYTES = 128 * 1024
# Room for the headers of a batch, and for compression that makes random data a little larger.
_BATCH_OVERHEAD_BYTES = 8 * 1024
_USUAL_REPLICAS = 3

_REFUSED_SETTINGS = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG)
_FORBIDDEN = (
    *_REFUSED_SETTINGS,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.INVALID_REPLICATION_FACTOR,
)
# Managed services refuse some settings. These are given up one after the other.
_OPTIONAL_SETTINGS = ("segment.", "min.insync.replicas", "retention.ms")
# With the wrong cleanup policy, these would lose state or refuse records that have no key.
_STRICT_POLICY: tuple[OwnTopic, ...] = (
    "values",
    "state",
    "evidence",
    "correlator",
    "sources",
    "rejected",
    "notices",
)
# A recovery replays these from the last checkpoint.
_REPLAYED: tuple[OwnTopic, ...] = ("values", "evidence")

logger = logging.getLogger(__name__)


class TopicPlan(NamedTuple):
    """What one topic has to be like."""

    partitions: int
    settings: Mapping[str, str]


def plan_topics(config: Config, replicas: int = 1) -> dict[str, TopicPlan]:
    """Every topic of the product's own, by name."""
    kafka = config.kafka
    # With three replicas or more, a write survives the loss of a broker, and goes on without it.
    quorum = {"min.insync.replicas": "2" if replicas >= _USUAL_REPLICAS else "1"}
    log = {"cleanup.policy": "delete", "retention.ms": str(kafka.retention), **quorum}
    output = {"cleanup.policy": "delete", "retention.ms": str(kafka.output_retention), **quorum}
    # The segments are small, because Kafka compacts only those that are closed.
    state = {
        "cleanup.policy": "compact",
        "segment.bytes": str(64 * 2**20),
        "segment.ms": str(6 * HOUR_MS),
        **quorum,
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


def replication_factor(config: Config, brokers: int) -> int:
    """How many replicas the product's topics should have in a cluster of `brokers`."""
    return config.kafka.replication_factor or max(1, min(_USUAL_REPLICAS, brokers))


def ensure_topics(config: Config, admin: AdminClient | None = None) -> None:
    """Create the topics that are missing. Raises KafkaException while the broker is away."""
    if admin is None:
        admin = AdminClient(client_config(config))
    cluster = admin.list_topics(timeout=REQUEST_TIMEOUT_S)
    replicas = replication_factor(config, len(cluster.brokers))
    plans = plan_topics(config, replicas)
    missing = {name: plan for name, plan in plans.items() if name not in cluster.topics}
    refused = {
        name: error
        for name, error in _create(admin, missing, replicas).items()
        if not _create_with_fewer_settings(admin, name, plans[name], replicas, error)
    }
    if refused:
        commands = "\n".join(_command(config, name, plans[name], replicas) for name in refused)
        cause = next(iter(refused.values())).str()
        raise RunError(f"the broker would not create topics ({cause}). Create them:\n{commands}")


def check_partitions(config: Config, partitions: Mapping[str, int]) -> None:
    """Refuse topics that would misplace series. `partitions` counts them by name."""
    for name in (topic_name(config, "values"), topic_name(config, "state")):
        if partitions[name] != config.kafka.shards:
            raise InputError(
                f"kafka.shards is {config.kafka.shards}, but {name} has {partitions[name]}"
                f" partitions. Set it to {partitions[name]}, or change the number with"
                " `stream-detector state export` and `import`"
            )


def check_replicas(config: Config, replicas: Mapping[str, int], brokers: int) -> None:
    """Warn of topics with too few `replicas`."""
    wanted = replication_factor(config, brokers)
    if few := sorted(name for name, count in replicas.items() if count < wanted):
        text = (
            f"{', '.join(few)} should have {wanted} replicas, and have as few as"
            f" {min(replicas.values())}: a broker that fails stops the workers, and can lose their"
            " state. Add replicas with kafka-reassign-partitions.sh, or set"
            " kafka.replication_factor"
        )
        PROBLEMS.report("topic_replicas", config.name, text, "warning")
    else:
        PROBLEMS.clear("topic_replicas", config.name)


def check_settings(config: Config, admin: AdminClient, replicas: Mapping[str, int]) -> int:
    """Refuse settings that cannot work, and warn of those that risk data.

    Gives the size of the largest key and value, together, that all the topics take.
    """
    record_bytes, warnings = MOST_RECORD_BYTES, {}
    strict = {topic_name(config, topic) for topic in _STRICT_POLICY}
    plans = plan_topics(config)
    for name, found in _read_settings(admin, list(plans)).items():
        needed = plans[name].settings["cleanup.policy"]
        risks = list(_risks(config, name, found, replicas[name]))
        if (policy := found.get("cleanup.policy", needed)) != needed:
            if name in strict:
                raise RunError(f"{name} needs cleanup.policy={needed}, and has {policy}")
            risks.append(f"cleanup.policy={policy}, which drops messages and refuses unkeyed ones")
        if "max.message.bytes" in found:
            if (limit := int(found["max.message.bytes"])) < LEAST_MESSAGE_BYTES:
                raise RunError(
                    f"{name} needs max.message.bytes={LEAST_MESSAGE_BYTES} or more, and has {limit}"
                )
            record_bytes = min(record_bytes, limit - _BATCH_OVERHEAD_BYTES)
        if risks:
            warnings[name] = f"{name} has {'; and '.join(risks)}"
    PROBLEMS.replace("topic_settings", warnings, "warning")
    return record_bytes


def _risks(config: Config, name: str, found: Mapping[str, str], replicas: int) -> Iterator[str]:
    if replicas >= _USUAL_REPLICAS and found.get("min.insync.replicas") == "1":
        yield "min.insync.replicas=1, so one broker's failure can lose acknowledged records"
    if name not in {topic_name(config, topic) for topic in _REPLAYED}:
        return
    consequence = "so records can be deleted that a recovery has to replay"
    if 0 <= int(found.get("retention.ms", -1)) < 2 * config.kafka.checkpoint_every:
        retention = format_duration(int(found["retention.ms"]))
        yield f"a retention of {retention}, under twice kafka.checkpoint_every, {consequence}"
    if int(found.get("retention.bytes", -1)) >= 0:
        yield f"retention.bytes={found['retention.bytes']}, {consequence}"


def _read_settings(admin: AdminClient, names: list[str]) -> dict[str, dict[str, str]]:
    """Each topic's settings. A service may leave some out."""
    wanted = [ConfigResource(ConfigResource.Type.TOPIC, name) for name in names]
    answers = admin.describe_configs(wanted, request_timeout=REQUEST_TIMEOUT_S)
    settings = {}
    for topic, answer in answers.items():
        try:
            entries = answer.result().items()
        except KafkaException as failure:
            if failure.args[0].code() != KafkaError._UNSUPPORTED_FEATURE:
                raise
            logger.warning("The broker does not show the settings of %s", topic.name)
            continue
        settings[topic.name] = {key: entry.value for key, entry in entries if entry.value}
    return settings


def _create(
    admin: AdminClient, plans: Mapping[str, TopicPlan], replicas: int
) -> dict[str, KafkaError]:
    """Gives the topics that were refused, each with the cause."""
    if not plans:
        return {}
    wanted = [
        NewTopic(name, plan.partitions, replicas, config=dict(plan.settings))
        for name, plan in plans.items()
    ]
    refused = {}
    for name, creation in admin.create_topics(wanted, request_timeout=REQUEST_TIMEOUT_S).items():
        try:
            creation.result()
        except KafkaException as failure:
            error = failure.args[0]
            if error.code() in _FORBIDDEN:
                refused[name] = error
            elif error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise
    return refused


def _create_with_fewer_settings(
    admin: AdminClient, name: str, plan: TopicPlan, replicas: int, error: KafkaError
) -> bool:
    """Whether the topic, which was refused with `error`, could be created after all."""
    if error.code() not in _REFUSED_SETTINGS:
        return False
    alone = [(optional,) for optional in _OPTIONAL_SETTINGS]
    for prefixes in (*alone, _OPTIONAL_SETTINGS):
        kept = {key: value for key, value in plan.settings.items() if not key.startswith(prefixes)}
        dropped = ", ".join(key for key in plan.settings if key not in kept)
        if dropped and not _create(admin, {name: plan._replace(settings=kept)}, replicas):
            logger.warning("%s was created without %s: %s", name, dropped, error.str())
            return True
    return False


def _command(config: Config, name: str, plan: TopicPlan, replicas: int) -> str:
    settings = " ".join(f"--config {key}={value}" for key, value in plan.settings.items())
    return (
        f"  kafka-topics.sh --bootstrap-server {config.broker} --create --topic {name}"
        f" --partitions {plan.partitions} --replication-factor {replicas} {settings}"
    )
