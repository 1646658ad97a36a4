import zlib

from stream_detector.config.root import Config
from stream_detector.stream.kafka.admin import TopicInfo
from stream_detector.stream.route.feeds import plan_feeds


def plan(partitions, **settings):
    """The shard of each feed, by its partitions as text."""
    topics = [TopicInfo(name, f"id-{name}", count) for name, count in partitions.items()]
    return {
        " ".join(f"{topic}/{number}" for topic, number in feed.partitions): feed.shard
        for feed in plan_feeds(Config(name="x", **settings), topics)
    }


def home(topic):
    return zlib.crc32(topic.encode()) % 8


def test_a_topic_is_one_feed_and_events_fall_to_shard_0():
    assert plan({"x.events": 1, "a": 2}) == {"x.events/0": 0, "a/0 a/1": home("a")}


def test_the_partitions_of_a_spread_topic_fall_to_different_shards():
    feeds = plan({"x.events": 2, "hot": 8, "a": 2}, kafka={"spread_topics": "hot|events"})
    assert sorted(feeds.pop(f"hot/{number}") for number in range(8)) == list(range(8))
    assert feeds == {"x.events/0 x.events/1": 0, "a/0 a/1": home("a")}


def test_a_ratios_two_topics_share_the_feed_of_its_dividend():
    ratio = {"match": "errors", "per": "requests", "dimensions": ["host"]}
    feeds = plan({"metrics.errors": 1, "metrics.requests": 1}, metrics=[ratio])
    assert feeds == {"metrics.errors/0 metrics.requests/0": home("metrics.errors")}
    assert plan({"metrics.requests": 1}, metrics=[ratio]) == {
        "metrics.requests/0": home("metrics.errors")
    }


def test_ratios_with_one_divisor_share_a_feed():
    ratios = [{"match": name, "per": "c", "dimensions": ["host"]} for name in "ab"]
    feeds = plan({f"metrics.{name}": 1 for name in "abcd"}, metrics=ratios)
    assert list(feeds) == ["metrics.a/0 metrics.b/0 metrics.c/0", "metrics.d/0"]


def test_a_histograms_sum_is_read_with_its_buckets():
    feeds = plan({"metrics.t_bucket": 1, "metrics.t_sum": 1})
    assert feeds == {"metrics.t_bucket/0 metrics.t_sum/0": home("metrics.t_bucket")}
