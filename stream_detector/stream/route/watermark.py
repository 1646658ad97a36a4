"""Watching the cluster: which input there is, and up to when the whole group has routed it."""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Mapping

from confluent_kafka import KafkaError, KafkaException

from stream_detector.controls import Tick
from stream_detector.core.problems import PROBLEMS, Level
from stream_detector.core.times import MINUTE_MS, SECOND_MS, format_duration
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.clients import topic_name
from stream_detector.stream.kafka.connection import BrokerMonitor
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.progress import Position
from stream_detector.stream.route.blocked import BlockedInputs, InputSample
from stream_detector.stream.route.feeds import Feed, plan_feeds

_PAUSE_S = 1.0
_CHECK_TOPICS_EVERY_S = 60.0
# With a longer gap between two ticks, input has not flowed unbroken.
_MOST_GAP_MS = 15 * SECOND_MS
_BACKLOG_AFTER_MS = MINUTE_MS
_REMEMBERED_TICKS = 3600

# For each shard of this worker, the offsets that it has routed, by their checkpoint names.
OwnShards = Mapping[int, Mapping[str, int]]

logger = logging.getLogger(__name__)


def now_ms() -> int:
    """The wall clock."""
    return time.time_ns() // 1_000_000


class WatermarkTracker:
    """Samples the input about once a second, and ticks when a sample has been routed.

    A blocked partition is not waited for. The tick names it, and `PROBLEMS` has the cause.
    """

    def __init__(self, cluster: KafkaAdmin) -> None:
        self.feeds: list[Feed] = []
        # Whether the events that waited when this worker started are in the log.
        self.events_routed = False
        # How many shards, of all workers, routed records between the last two samples.
        self.routing_shards = 0
        self._cluster, self._broker = cluster, BrokerMonitor(cluster)
        self._blocked = BlockedInputs(cluster.config.kafka)
        self._sample = InputSample(0, [], [], {}, {})
        # The sample that the next tick waits for, and the partitions that were blocked in it.
        self._goal: tuple[InputSample, frozenset[Partition]] | None = None
        self._tick: Tick | None = None
        self._complete_ticks_ms: deque[int] = deque(maxlen=_REMEMBERED_TICKS)
        self._topics_checked_at = time.monotonic()
        self._reported: set[str] = set()

    @property
    def broker_up(self) -> bool:
        """Whether the broker answered the last request."""
        return self._broker.is_up

    @property
    def is_catching_up(self) -> bool:
        """Whether an input that was blocked has a backlog, which ticks do not wait for."""
        return bool(self._blocked.excluded - self._blocked.blockages.keys())

    def lag(self, shards: Collection[int]) -> int:
        """How many input records wait for `shards` to route them."""
        feeds = (feed for feed in self.feeds if feed.shard in shards)
        return sum(sum(map(self._sample.unread, feed.partitions)) for feed in feeds)

    def complete_until(self, ticked_ms: int) -> int:
        """The time of the last tick, up to `ticked_ms`, that left no input out. 0 if none did."""
        return next((at_ms for at_ms in reversed(self._complete_ticks_ms) if at_ms <= ticked_ms), 0)

    async def wait_for_broker(self) -> None:
        """Return once the product's topics are there."""
        while True:
            with contextlib.suppress(KafkaException):
                return await self._broker.request(self._cluster.prepare)
            await asyncio.sleep(_PAUSE_S)

    async def run(
        self, on_tick: Callable[[Tick], None], own_shards: Callable[[], OwnShards | None]
    ) -> None:
        """Call `on_tick` whenever the input up to a later moment is known to be in the log.

        `own_shards` gives None while this worker is not ready.
        """
        while True:
            try:
                sample, was_cut_off = await self._broker.request(self._take_sample)
            except KafkaException:
                self._start_over()
            else:
                if was_cut_off:
                    self._start_over()
                sample = _with_own_progress(sample, own_shards() or {})
                self._follow(sample, own_shards())
                if tick := self._advance(sample):
                    on_tick(tick)
                self._report_backlog(sample)
            await asyncio.sleep(_PAUSE_S if self.events_routed else _PAUSE_S / 4)

    def _take_sample(self) -> tuple[InputSample, bool]:
        """It blocks. Also gives whether all brokers were out of reach since the last sample."""
        cluster, began_ms = self._cluster, now_ms()
        errors = cluster.connection_errors()
        topics = cluster.inputs()
        if time.monotonic() - self._topics_checked_at >= _CHECK_TOPICS_EVERY_S:
            cluster.check_topics()
            self._topics_checked_at = time.monotonic()
        ids = {p: topic.id for topic in topics if topic.readable for p in topic.all_partitions}
        offline = {partition for topic in topics for partition in topic.offline}
        ends = cluster.known_ends(ids.keys() - offline)
        positions = cluster.progress.last_positions(ids)
        routed = {p: at for p, at in positions.items() if at.belongs_to(ids[p])}
        sample = InputSample(began_ms, topics, plan_feeds(cluster.config, topics), ends, routed)
        return sample, any(error.code() == KafkaError._ALL_BROKERS_DOWN for error in errors)

    def _start_over(self) -> None:
        self._goal = self._tick = None
        self._blocked.restart_clocks()

    def _follow(self, sample: InputSample, own_shards: Collection[int] | None) -> None:
        last, self._sample = self._sample, sample
        if sample.feeds != self.feeds:
            self._log_new_topics(sample)
            self.feeds = list(sample.feeds)
        self.routing_shards = len(
            {
                feed.shard
                for feed in sample.feeds
                if any(sample.routed_offset(p) > last.routed_offset(p) for p in feed.partitions)
            }
        )
        self._blocked.update(sample, own_shards)
        self._report_blockages()

    def _advance(self, sample: InputSample) -> Tick | None:
        """The tick for the latest sample that has been routed, if there is a new one."""
        tick, goals = None, (self._goal, (sample, self._blocked.excluded))
        self._goal = None
        for goal, was_blocked in filter(None, goals):
            blocked = was_blocked | self._blocked.excluded
            behind = {partition.topic for partition in _behind(goal, sample) - blocked}
            self.events_routed |= topic_name(self._cluster.config, "events") not in behind
            if behind:
                self._goal = goal, was_blocked
                break
            last = self._tick
            is_unbroken = last and goal.time_ms - last.now <= _MOST_GAP_MS
            since_ms = last.since if last and is_unbroken else goal.time_ms
            masks = tuple(sorted({partition.mask for partition in blocked}))
            tick = self._tick = Tick(now=goal.time_ms, since=since_ms, blocked=masks)
        if tick and not tick.blocked:
            self._complete_ticks_ms.append(tick.now)
        return tick

    def _report_blockages(self) -> None:
        """A topic whose partitions are all blocked for one cause is one problem."""
        counts = {topic.name: topic.partitions for topic in self._sample.topics}
        groups: dict[tuple[str, str, Level], list[Partition]] = defaultdict(list)
        for partition, (cause, level) in self._blocked.blockages.items():
            if level:
                groups[partition.topic, cause, level].append(partition)
        reported = set()
        for (topic, cause, level), partitions in groups.items():
            for subject in [topic] if len(partitions) == counts[topic] else map(str, partitions):
                text = f"The input {subject} is not watched: {cause}"
                PROBLEMS.report("input_blocked", subject, text, level)
                reported.add(subject)
        for subject in self._reported - reported:
            PROBLEMS.clear("input_blocked", subject)
        self._reported = reported

    def _report_backlog(self, sample: InputSample) -> None:
        backlogs = {}
        if self._goal and (age_ms := sample.time_ms - self._goal[0].time_ms) >= _BACKLOG_AFTER_MS:
            age = format_duration(age_ms // MINUTE_MS * MINUTE_MS)
            for partition in _behind(self._goal[0], sample) - self._blocked.excluded:
                backlogs[partition.topic] = (
                    f"The input {partition.topic} is over {age} behind."
                    " Silence is not detected until it has caught up"
                )
        PROBLEMS.replace("input_lag", backlogs, "warning")

    def _log_new_topics(self, sample: InputSample) -> None:
        config = self._cluster.config
        known = {partition.topic for feed in self.feeds for partition in feed.partitions}
        found = {topic.name for topic in sample.topics}
        own = {topic_name(config, "events"), topic_name(config, "submitted")}
        readable = {topic.name for topic in sample.topics if topic.readable}
        if new := sorted(readable - known - own):
            more = f" and {len(new) - 10} more" if len(new) > 10 else ""
            logger.info("Found input: %s%s", ", ".join(new[:10]), more)
        elif found == own:
            logger.info("No topic matches %s yet", config.topics)


def _with_own_progress(sample: InputSample, shards: OwnShards) -> InputSample:
    """Some brokers do not commit the offsets of a transaction that holds no records."""
    newer = {
        partition: Position(offset)
        for feed in sample.feeds
        for partition, name in feed.names
        if (offset := shards.get(feed.shard, {}).get(name, 0)) > sample.routed_offset(partition)
    }
    return sample._replace(routed={**sample.routed, **newer})


def _behind(goal: InputSample, sample: InputSample) -> set[Partition]:
    """The partitions that `sample` has not routed as far as they went in `goal`."""
    same = {t.id for t in goal.topics}.intersection(t.id for t in sample.topics)
    # A topic that has been deleted since, or made again, has nothing left of that moment.
    names = {topic.name for topic in goal.topics if topic.id in same}
    return {
        partition
        for partition, (stable_end, _) in goal.ends.items()
        if partition.topic in names and sample.routed_offset(partition) < stable_end
    }
