from concurrent.futures import Future

import pytest
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.topics import ensure_topics
from tests.support.kafka import Cluster, Kafka
from tests.support.parts import wait_for


def test_topics_are_created_with_their_compaction_and_retention(kafka, name):
    config = Config(name=name, broker=kafka.address, kafka={"shards": 3, "retention": "2d"})
    ensure_topics(config)
    ensure_topics(config)

    def settings(topic):
        assert wait_for(lambda: kafka.partitions(topic), topic) == [0, 1, 2]
        [found] = kafka.admin.describe_configs([ConfigResource("topic", topic)]).values()
        return {key: entry.value for key, entry in found.result().items()}

    assert settings(f"{name}.state")["cleanup.policy"] == "compact"
    assert settings(f"{name}.values")["retention.ms"] == "172800000"
    assert settings(f"{name}.alerts")["cleanup.policy"] == "delete"


def test_where_topics_cannot_be_created_the_commands_are_given(kafka, name):
    config = Config(name=name, broker=kafka.address, kafka={"replication_factor": 3})
    with pytest.raises(RunError) as refusal:
        ensure_topics(config)
    assert f"--topic {name}.state --partitions 8 --replication-factor 3 --config" in str(
        refusal.value
    )


class Service:
    """An admin client of a cluster of `brokers`, which refuses some topic settings."""

    def __init__(self, brokers, refused=()):
        self.brokers, self.refused, self.topics = range(brokers), set(refused), {}

    def list_topics(self, timeout):
        return self

    def create_topics(self, topics, request_timeout):
        answers = {topic.topic: Future() for topic in topics}
        for topic in topics:
            if self.refused & topic.config.keys():
                refusal = KafkaError(KafkaError.POLICY_VIOLATION)
                answers[topic.topic].set_exception(KafkaException(refusal))
            else:
                answers[topic.topic].set_result(self.topics.setdefault(topic.topic, topic))
        return answers


@pytest.mark.parametrize(("brokers", "replicas", "quorum"), [(1, 1, "1"), (2, 2, "1"), (5, 3, "2")])
def test_topics_get_up_to_three_replicas_and_a_quorum(brokers, replicas, quorum):
    ensure_topics(Config(), service := Service(brokers))
    assert {
        (topic.replication_factor, topic.config["min.insync.replicas"])
        for topic in service.topics.values()
    } == {(replicas, quorum)}


def test_three_real_brokers_hold_three_replicas_of_every_topic(tmp_path):
    with Cluster(tmp_path) as cluster:
        kafka, config = Kafka(cluster.address), Config(broker=cluster.address)
        ensure_topics(config)
        ensure_topics(Config(), planned := Service(3))
        for topic in planned.topics:
            wait_for(lambda topic=topic: kafka.partitions(topic), topic)
        topics = kafka.admin.list_topics(timeout=30).topics.values()
        assert {len(p.replicas) for topic in topics for p in topic.partitions.values()} == {3}
        state = ConfigResource("topic", f"{config.name}.state")
        settings = kafka.admin.describe_configs([state])[state].result()
        assert settings["min.insync.replicas"].value == "2"


def test_settings_that_a_service_refuses_are_left_out(caplog):
    ensure_topics(Config(name="x"), service := Service(3, ["segment.ms"]))
    assert service.topics["x.state"].config.keys() == {"cleanup.policy", "min.insync.replicas"}
    assert "retention.ms" in service.topics["x.values"].config
    assert "x.state was created without segment.bytes, segment.ms" in caplog.text

    ensure_topics(Config(name="x"), service := Service(3, ["segment.ms", "min.insync.replicas"]))
    assert service.topics["x.state"].config == {"cleanup.policy": "compact"}
    with pytest.raises(RunError, match="would not create topics"):
        ensure_topics(Config(), Service(3, ["cleanup.policy"]))


def test_existing_topics_are_checked(kafka, name):
    def prepare():
        try:
            cluster.prepare()
        except KafkaException:  # The broker takes a moment to learn of new topics.
            return None
        return {p.subject: p.text for p in PROBLEMS.current() if p.subject.startswith(name)}

    def change(topic, key, value):
        entry = ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource("topic", f"{name}.{topic}", incremental_configs=[entry])
        kafka.admin.incremental_alter_configs([resource])[resource].result()

    ensure_topics(Config(name=name, broker=kafka.address, kafka={"shards": 1}))
    settings = {"shards": 1, "replication_factor": 2}
    cluster = KafkaAdmin(Config(name=name, broker=kafka.address, kafka=settings))
    change("notices", "max.message.bytes", "262144")
    change("values", "retention.ms", "60000")
    change("alerts", "cleanup.policy", "compact")
    wait_for(lambda: len(prepare() or ()) == 3, "three warnings")
    warnings = prepare()
    assert "a retention of 1m, under twice kafka.checkpoint_every" in warnings[f"{name}.values"]
    assert "cleanup.policy=compact" in warnings[f"{name}.alerts"]
    assert "should have 2 replicas" in warnings[name]
    assert 250_000 < cluster.record_bytes < 262_144

    change("state", "max.message.bytes", "1000")
    with pytest.raises(RunError, match=r"state needs max\.message\.bytes=131072 or more"):
        wait_for(lambda: prepare() and None, "the refusal")
    PROBLEMS.reset()
