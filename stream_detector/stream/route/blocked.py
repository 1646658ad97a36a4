"""Finding the input partitions that cannot be routed, so that they hold up no others."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from stream_detector.config.kafka import KafkaSettings
from stream_detector.core.problems import Level
from stream_detector.stream.kafka.admin import TopicInfo
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.progress import Position
from stream_detector.stream.route.feeds import Feed


class InputSample(NamedTuple):
    """The input at one moment. `ends` has last stable offsets and high watermarks, if known."""

    time_ms: int
    topics: Sequence[TopicInfo]
    feeds: Sequence[Feed]
    ends: Mapping[Partition, tuple[int, int]]
    routed: Mapping[Partition, Position]

    def routed_offset(self, partition: Partition) -> int:
        """The offset below which `partition` has been routed."""
        position = self.routed.get(partition)
        return position.offset if position else 0

    def unread(self, partition: Partition) -> int:
        """How many committed records wait to be routed."""
        stable_end, _ = self.ends.get(partition, (0, 0))
        return max(0, stable_end - self.routed_offset(partition))


class Blockage(NamedTuple):
    """Why a partition is blocked. Without a `level`, it is too recent to be reported."""

    cause: str
    level: Level | None


class BlockedInputs:
    """Follows samples of the input. It reads no clock, and asks no broker."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.blockages: dict[Partition, Blockage] = {}
        # The blocked partitions, and those that were blocked and have not caught up since.
        self.excluded: frozenset[Partition] = frozenset()
        self._settings = settings
        self._last: InputSample | None = None
        # When each condition that still holds was first seen.
        self._since_ms: dict[object, int] = {}
        self._last_since_ms: dict[object, int] = {}

    def update(self, sample: InputSample, own_shards: Collection[int] | None) -> None:
        """`own_shards` is None while this worker recovers, when standing still is no fault."""
        self._last_since_ms, self._since_ms = self._since_ms, {}
        blockages = {} if own_shards is None else dict(self._stalled_feeds(sample, own_shards))
        for topic in sample.topics:
            for partition in topic.all_partitions:
                if blockage := self._known_cause(sample, topic, partition):
                    blockages[partition] = blockage
        last, self._last = self._last or sample, sample
        catching_up = {
            partition
            for partition in self.excluded & sample.ends.keys()
            if sample.routed_offset(partition) < last.ends.get(partition, sample.ends[partition])[0]
        }
        self.blockages, self.excluded = blockages, frozenset(blockages.keys() | catching_up)

    def restart_clocks(self) -> None:
        """Call this when the broker was away: no single input is to blame for that time."""
        self._since_ms = {}

    def _known_cause(
        self, sample: InputSample, topic: TopicInfo, partition: Partition
    ) -> Blockage | None:
        patience_ms = self._settings.blocked_after
        if not topic.readable:
            return Blockage("this login may describe the topic, but not read it", "error")
        if partition not in sample.ends:
            lasts = self._age_ms(sample, ("offline", partition)) >= patience_ms
            return Blockage("it has no leader that answers", "error" if lasts else None)
        position = sample.routed.get(partition)
        if position and position.blocked:
            return Blockage(position.blocked, "error")
        stable_end, high = sample.ends[partition]
        if stable_end < high and self._age_ms(sample, (partition, stable_end)) >= patience_ms:
            return Blockage(f"a producer's transaction is open at offset {stable_end}", "error")
        return None

    def _stalled_feeds(
        self, sample: InputSample, own_shards: Collection[int]
    ) -> Iterator[tuple[Partition, Blockage]]:
        """A partition can wait for another of its feed, so only a whole feed can be stalled."""
        for feed in sample.feeds:
            if not (waiting := list(filter(sample.unread, feed.partitions))):
                continue
            age_ms = self._age_ms(sample, (feed, *map(sample.routed_offset, feed.partitions)))
            is_stuck = feed.shard in own_shards and age_ms >= self._settings.stall_timeout
            if is_stuck or age_ms >= self._settings.blocked_after:
                cause = f"its records wait, and the owner of shard {feed.shard} routes none"
                for partition in waiting:
                    yield partition, Blockage(cause, "stuck" if is_stuck else "error")

    def _age_ms(self, sample: InputSample, condition: object) -> int:
        since_ms = self._since_ms[condition] = self._last_since_ms.get(condition, sample.time_ms)
        return sample.time_ms - since_ms
