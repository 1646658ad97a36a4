import pytest
from confluent_kafka.admin import ConfigResource

from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.topics import ensure_topics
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
