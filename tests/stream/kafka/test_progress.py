import pytest
from confluent_kafka import KafkaError, KafkaException, TopicPartition

from stream_detector.config.root import Config
from stream_detector.stream.kafka import progress
from stream_detector.stream.kafka.partition import Partition

ORDERS = Partition("orders", 0)


def answering(monkeypatch, *codes):
    """A `Progress` whose broker gives these errors in turn, and then the offset 7."""
    errors = [KafkaException(KafkaError(code)) for code in codes]

    class Consumer:
        def __init__(self, properties):
            self.consumer_group_metadata = lambda: None

        def committed(self, partitions, timeout):
            if errors:
                raise errors.pop(0)
            return [TopicPartition(*ORDERS, 7)]

    monkeypatch.setattr(progress, "Consumer", Consumer)
    return progress.Progress(Config())


def test_offsets_are_asked_for_again_while_the_coordinator_moves(monkeypatch):
    moving = KafkaError.NOT_COORDINATOR, KafkaError.COORDINATOR_LOAD_IN_PROGRESS
    assert answering(monkeypatch, *moving).committed([ORDERS]) == {ORDERS: 7}


def test_any_other_error_is_raised_at_once(monkeypatch):
    with pytest.raises(KafkaException, match="GROUP_AUTHORIZATION_FAILED"):
        answering(monkeypatch, KafkaError.GROUP_AUTHORIZATION_FAILED).committed([ORDERS])
