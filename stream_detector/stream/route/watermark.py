"""Watching the cluster: which input there is, and up to when the whole group has routed it."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping

from confluent_kafka import KafkaError, KafkaException

from stream_detector.controls import Tick
from stream_detector.core.errors import RunError
from stream_detector.core.times import SECOND_MS
from stream_detector.stream import meters
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.clients import TOPIC_IN_FLUX, raise_if_lasting, topic_name
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.route.feeds import Feed, plan_feeds

_PAUSE_S = 1.0
_COMPLAIN_EVERY_S = 15.0
_MOST_LOOKS_IN_FLUX = 10
_UNKNOWN_END = 2**63
# With a longer gap between two ticks, input has not flowed unbroken.
_MOST_GAP_MS = 15 * SECOND_MS

logger = logging.getLogger(__name__)


def now_ms() -> int:
    """The wall clock."""
    return time.time_ns() // 1_000_000


class WatermarkTracker:
    """Looks at the cluster about once a second, and says so when the broker is away."""

    def __init__(self, cluster: KafkaAdmin) -> None:
        self.feeds: list[Feed] = []
        # Whether the events that waited when this worker started are in the log.
        self.events_routed = False
        self.broker_up = False
        meters.BROKER_UP.set_function(lambda: self.broker_up)
        self._cluster = cluster
        self._unread: dict[Partition, int] = {}
        # A moment, and where the input ended then.
        self._goal: tuple[int, Mapping[Partition, int]] | None = None
        self._tick: Tick | None = None
        self._failed_looks = 0
        self._complained_at: float | None = None

    def lag(self, shards: Mapping[int, object]) -> int:
        """How many input records wait for `shards` to route them."""
        return sum(
            self._unread.get(source, 0)
            for feed in self.feeds
            if feed.shard in shards
            for source, _ in feed.sources
        )

    async def wait_for_broker(self) -> None:
        """Return once the product's topics are there."""
        while not await self._ask(self._cluster.prepare):
            await asyncio.sleep(_PAUSE_S)

    async def run(self, on_tick: Callable[[Tick], None]) -> None:
        """Call `on_tick` whenever all input up to a later moment is known to be in the log."""
        while True:
            last = self._tick
            if not await self._ask(self._look):
                self._goal = self._tick = None
            elif self._tick and self._tick is not last:
                on_tick(self._tick)
            await asyncio.sleep(_PAUSE_S if self.events_routed else _PAUSE_S / 4)

    def _look(self) -> None:
        cluster, began_ms = self._cluster, now_ms()
        if any(e.code() == KafkaError._ALL_BROKERS_DOWN for e in cluster.connection_errors()):
            self._goal = self._tick = None
        topics = cluster.inputs()
        feeds = plan_feeds(cluster.config, topics)
        if feeds != self.feeds:
            self._announce(feeds)
            self.feeds = feeds
        ends = cluster.ends(
            [s for topic in topics for s in topic.sources if s not in topic.offline]
        )
        routed = cluster.progress.committed(ends)
        self._unread = {source: max(0, end - routed.get(source, 0)) for source, end in ends.items()}
        # No one can say that a partition without a leader has been read to its end.
        ends |= {source: _UNKNOWN_END for topic in topics for source in topic.offline}
        for goal in (self._goal, (began_ms, ends)):
            if goal and not self._reach(*goal, {source: routed.get(source, 0) for source in ends}):
                self._goal = None if _UNKNOWN_END in goal[1].values() else goal
                return
        self._goal = None

    def _reach(
        self, moment_ms: int, ends: Mapping[Partition, int], routed: dict[Partition, int]
    ) -> bool:
        """Tick at `moment_ms` if the input is routed up to `ends`. A deleted topic is."""
        behind = {source.topic for source, end in ends.items() if routed.get(source, end) < end}
        self.events_routed |= topic_name(self._cluster.config, "events") not in behind
        if behind:
            return False
        last = self._tick
        since_ms = last.since if last and moment_ms - last.now <= _MOST_GAP_MS else moment_ms
        self._tick = Tick(now=moment_ms, since=since_ms)
        return True

    def _announce(self, feeds: list[Feed]) -> None:
        config = self._cluster.config
        known, found = (
            {source.topic for feed in some for source, _ in feed.sources}
            for some in (self.feeds, feeds)
        )
        own = {topic_name(config, "events"), topic_name(config, "submitted")}
        if new := sorted(found - known - own):
            more = f" and {len(new) - 10} more" if len(new) > 10 else ""
            logger.info("Found input: %s%s", ", ".join(new[:10]), more)
        elif found == own:
            logger.info("No topic matches %s yet", config.topics)

    async def _ask(self, question: Callable[[], None]) -> bool:
        """Whether the broker answered."""
        try:
            await asyncio.to_thread(question)
        except KafkaException as failure:
            self._complain(failure.args[0])
            return False
        if self._complained_at is not None:
            logger.info("The broker at %s answers", self._cluster.config.broker)
        self._complained_at, self._failed_looks = None, 0
        self.broker_up = True
        return True

    def _complain(self, error: KafkaError) -> None:
        self._failed_looks += 1
        if error.code() in TOPIC_IN_FLUX and self._failed_looks <= _MOST_LOOKS_IN_FLUX:
            logger.debug("A topic is being created, moved or deleted: %s", error.str())
            return
        raise_if_lasting(error)
        broker = self._cluster.config.broker
        for cause in self._cluster.connection_errors():
            if cause.code() == KafkaError._AUTHENTICATION and not self.feeds:
                raise RunError(f"cannot log in to the broker at {broker}: {cause.str()}")
            if cause.code() != KafkaError._ALL_BROKERS_DOWN:
                error = cause
        self.broker_up = False
        if (
            self._complained_at is None
            or time.monotonic() - self._complained_at > _COMPLAIN_EVERY_S
        ):
            logger.warning("Waiting for the broker at %s: %s", broker, error.str())
            self._complained_at = time.monotonic()
