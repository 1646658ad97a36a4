from stream_detector.config.kafka import KafkaSettings
from stream_detector.config.root import Config
from stream_detector.stream.kafka.admin import TopicInfo
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.progress import Position
from stream_detector.stream.route.blocked import BlockedInputs, InputSample
from stream_detector.stream.route.feeds import plan_feeds

TOPICS = [TopicInfo("a", "id", 2)]
FEEDS = plan_feeds(Config(kafka={"shards": 1}), TOPICS)


class Input:
    def __init__(self):
        self.blocked = BlockedInputs(KafkaSettings(blocked_after="30s", stall_timeout="5m"))

    def at(self, second, *partitions, own_shards=(0,)):
        """A partition is (routed, stable end, high watermark), or None. Gives levels by number."""
        known = {Partition("a", n): state for n, state in enumerate(partitions) if state}
        ends = {partition: state[1:] for partition, state in known.items()}
        routed = {partition: Position(state[0]) for partition, state in known.items()}
        self.blocked.update(InputSample(second * 1000, TOPICS, FEEDS, ends, routed), own_shards)
        return {p.partition: blockage.level for p, blockage in self.blocked.blockages.items()}

    @property
    def excluded(self):
        return sorted(partition.partition for partition in self.blocked.excluded)


def test_a_producer_that_keeps_committing_blocks_nothing():
    watched = Input()
    for second in range(0, 200, 20):
        assert watched.at(second, (second, second, second + 5), (0, 0, 0)) == {}


def test_a_transaction_that_stays_open_blocks_its_partition_alone():
    watched = Input()
    assert watched.at(0, (4, 4, 9), (1, 1, 1)) == {}
    assert watched.at(30, (4, 4, 20), (7, 7, 7)) == {0: "error"}


def test_a_partition_without_a_leader_is_left_out_at_once_and_reported_later():
    watched = Input()
    assert watched.at(0, None, (1, 1, 1)) == {0: None}
    assert watched.excluded == [0]
    assert watched.at(30, None, (1, 1, 1)) == {0: "error"}


def test_a_partition_that_was_blocked_is_left_out_until_it_has_caught_up():
    watched = Input()
    watched.at(0, None, (1, 1, 1))
    for second, routed, excluded in [(1, 0, [0]), (2, 900, [0]), (3, 1002, [])]:
        assert watched.at(second, (routed, 1000 + second, 1000 + second), (1, 1, 1)) == {}
        assert watched.excluded == excluded


def test_a_partition_that_waits_for_another_of_its_feed_is_not_blocked():
    watched = Input()
    for second in range(0, 600, 20):
        assert watched.at(second, (second, 999, 999), (0, 5, 5)) == {}


def test_a_feed_that_stands_still_is_blocked_and_then_its_owner_is_stuck():
    watched, state = Input(), [(0, 5, 5), (3, 3, 3)]
    assert watched.at(0, *state, own_shards=None) == {}
    assert watched.at(100, *state) == {}
    assert watched.at(130, *state) == {0: "error"}
    assert watched.at(400, *state, own_shards=()) == {0: "error"}
    assert watched.at(401, *state) == {0: "stuck"}


def test_the_time_that_the_broker_was_away_does_not_count():
    watched, state = Input(), [(0, 5, 5), (3, 3, 9)]
    watched.at(0, *state)
    watched.blocked.restart_clocks()
    assert watched.at(1000, *state) == {}
