"""Which shard routes which input. A feed is the partitions that are read and merged together."""

import re
import zlib
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from stream_detector.config.root import Config
from stream_detector.stream.kafka.admin import TopicInfo
from stream_detector.stream.kafka.clients import topic_name
from stream_detector.stream.kafka.partition import Partition

_METRIC_TOPIC = "metrics."


class Feed(NamedTuple):
    """Partitions, each with the name under which a checkpoint keeps its position."""

    shard: int
    sources: tuple[tuple[Partition, str], ...]


def plan_feeds(config: Config, topics: Iterable[TopicInfo]) -> list[Feed]:
    """One feed a topic, so that its order can be kept with any number of workers.

    A topic that `kafka.spread_topics` matches has a feed for each partition instead. The two
    topics of a ratio share a feed. Events fall to shard 0.
    """
    shards, spread = config.kafka.shards, config.kafka.spread_topics
    events = topic_name(config, "events")
    dividends = {
        _METRIC_TOPIC + t.per: _METRIC_TOPIC + t.match.metric for t in config.metrics if t.per
    }
    groups: dict[tuple[str, int], list[tuple[Partition, str]]] = defaultdict(list)
    for topic in topics:
        is_spread = bool(spread and topic.name != events and re.search(spread, topic.name))
        for source in topic.sources:
            group = source if is_spread else (dividends.get(topic.name, topic.name), 0)
            groups[group].append((source, position_name(topic, source)))
    return [
        Feed(0 if name == events else (zlib.crc32(name.encode()) + turn) % shards, tuple(sources))
        for (name, turn), sources in groups.items()
    ]


def position_name(topic: TopicInfo, source: Partition) -> str:
    """By the topic's id, because an offset means nothing in a new topic of the same name."""
    return f"{topic.id}:{source.partition}"
