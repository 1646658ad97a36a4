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
    names: tuple[tuple[Partition, str], ...]

    @property
    def partitions(self) -> list[Partition]:
        """The partitions without their names."""
        return [partition for partition, _ in self.names]

    @property
    def topic_ids(self) -> dict[Partition, str]:
        """The id of each partition's topic."""
        return {partition: name.rpartition(":")[0] for partition, name in self.names}


def plan_feeds(config: Config, topics: Iterable[TopicInfo]) -> list[Feed]:
    """One feed a readable topic, so that its order can be kept with any number of workers.

    A topic that `kafka.spread_topics` matches has a feed for each partition instead. The topics
    of a ratio, a derivation or a histogram share a feed. Events fall to shard 0.
    """
    shards, spread = config.kafka.shards, config.kafka.spread_topics
    events = topic_name(config, "events")
    leaders = _feed_leaders(config)
    groups: dict[tuple[str, int], list[tuple[Partition, str]]] = defaultdict(list)
    for topic in topics:
        is_spread = bool(spread and topic.name != events and re.search(spread, topic.name))
        name = _with_buckets(topic.name)
        for partition in topic.all_partitions if topic.readable else ():
            group = partition if is_spread else (leaders.get(name, name), 0)
            groups[group].append((partition, position_name(topic, partition)))
    return [
        Feed(0 if name == events else (zlib.crc32(name.encode()) + turn) % shards, tuple(names))
        for (name, turn), names in groups.items()
    ]


def _feed_leaders(config: Config) -> dict[str, str]:
    """For each topic whose metric is combined with others, the topic that names their feed.

    It follows from the settings alone, so that a feed never moves while workers run.
    """
    combined = [[table.match.metric, table.per] for table in config.metrics if table.per]
    combined += [sorted(table.inputs) for table in config.derive]
    leaders: dict[str, str] = {}
    for metrics in combined:
        names = [_with_buckets(_METRIC_TOPIC + metric) for metric in metrics]
        joined = [leaders.setdefault(name, name) for name in names]
        leaders = {name: joined[0] if old in joined else old for name, old in leaders.items()}
    return leaders


def _with_buckets(topic: str) -> str:
    """A histogram's sum is read with its buckets."""
    is_sum = topic.startswith(_METRIC_TOPIC) and topic.endswith("_sum")
    return topic.removesuffix("_sum") + "_bucket" if is_sum else topic


def position_name(topic: TopicInfo, place: Partition) -> str:
    """It has the topic's id, because an offset means nothing in a new topic of the same name."""
    return f"{topic.id}:{place.partition}"
