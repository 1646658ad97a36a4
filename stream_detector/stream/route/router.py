"""The route stage: input topics in, blocks of `NAME.values` out, in one transaction a shard."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping

from confluent_kafka import KafkaException

from stream_detector.core.messages import Message
from stream_detector.core.series import Series
from stream_detector.engine.series.sharding import Sharder
from stream_detector.ingest.results import TryLaterError
from stream_detector.stream import meters
from stream_detector.stream.detect.shard import Shard
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.backlog import BacklogReader
from stream_detector.stream.kafka.blocks import ValueBlock, pack_rows
from stream_detector.stream.kafka.clients import raise_if_lasting, topic_name
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import Fetched, FetchedRecords
from stream_detector.stream.kafka.rejects import loss
from stream_detector.stream.kafka.writer import OutgoingRecord, WriteError
from stream_detector.stream.route.feeds import Feed
from stream_detector.stream.route.open_feed import OpenFeed, Transaction
from stream_detector.stream.route.pace import Pace
from stream_detector.stream.route.records import RecordDecoder
from stream_detector.stream.route.watermark import WatermarkTracker, now_ms

_MOST_RECORDS = 50_000
# Kafka expires an offset that is not committed again, after a minute at the least.
_COMMIT_ALL_EVERY_S = 20.0
# A longer time between two fetches means that this process stood still.
_MOST_IDLE_STEP_S = 1.0


class Router:
    """Reads the feeds of the shards in `shards`, which changes as they come and go.

    It works in rounds of `fetch` and `route`. With a backlog, one round's records are decoded
    while the last round's are committed.
    """

    def __init__(
        self, cluster: KafkaAdmin, watermarks: WatermarkTracker, shards: Mapping[int, Shard]
    ) -> None:
        self._cluster, self._config = cluster, cluster.config
        self._watermarks, self._shards = watermarks, shards
        self._decoder = RecordDecoder(self._config)
        self._sharder = Sharder(self._config)
        self._reader = BacklogReader(cluster, _MOST_RECORDS)
        self._plan: object = None
        self._owned: dict[int, Shard] = {}
        self._open: dict[Feed, OpenFeed] = {}
        self._feed_of: dict[Partition, OpenFeed] = {}
        self._active: set[OpenFeed] = set()
        self._committing: asyncio.Task[None] | None = None
        self._pace = Pace()
        self._fetched_at = self._all_committed_at = time.monotonic()
        self._idle_s = 0.0

    @property
    def future_values(self) -> int:
        """How many values were rejected for lying too far ahead."""
        return self._decoder.future_values

    async def fetch(self) -> Fetched:
        """The next records. Call `route` with them before fetching again."""
        if not self._reader.has_backlog:
            await self.flush()
            await asyncio.sleep(self._pace.next_round_at - time.monotonic())
        try:
            await self._follow_plan()
        except KafkaException as failure:
            raise_if_lasting(failure.args[0])
        fetched = await self._reader.gather()
        now = time.monotonic()
        if self._reader.is_drained and self._watermarks.broker_up:
            self._idle_s += min(now - self._fetched_at, _MOST_IDLE_STEP_S)
        self._fetched_at = now
        return fetched

    async def route(self, fetched: Fetched) -> None:
        """Decode what was `fetched`, and begin to write all that may go now."""
        self._retry_deferred()
        for partition, records in fetched.items():
            if feed := self._feed_of.get(partition):
                self._decode(feed, partition, records)
                if records.out_of_range:
                    await self._skip_lost(feed, partition)
        await self.flush()
        if transactions := self._release():
            self._committing = asyncio.create_task(self._commit_all(transactions, self._fetched_at))
            await asyncio.sleep(0)

    async def flush(self) -> None:
        """Wait for the transactions that are under way."""
        if self._committing:
            await self._committing
            self._committing = None

    async def _follow_plan(self) -> None:
        """Close and open feeds as topics and shards have come and gone."""
        feeds, events_routed = self._watermarks.feeds, self._watermarks.events_routed
        owned = {n: shard for n, shard in self._shards.items() if not shard.lost.is_set()}
        if (plan := (feeds, events_routed, owned)) == self._plan:
            return
        await self.flush()
        events = topic_name(self._config, "events")
        wanted = {
            feed
            for feed in feeds
            if feed.shard in owned and (events_routed or feed.partitions[0].topic == events)
        }
        for feed in list(self._open):
            if feed not in wanted or owned[feed.shard] is not self._owned[feed.shard]:
                self._close(self._open.pop(feed))
        self._owned, self._plan = owned, None
        new = wanted - self._open.keys()
        partitions = [partition for feed in new for partition in feed.partitions]
        committed = await asyncio.to_thread(self._cluster.progress.positions, partitions)
        for feed in new:
            opened = OpenFeed(feed, self._reader, committed, owned[feed.shard].inputs)
            self._open[feed] = opened
            self._feed_of |= dict.fromkeys(feed.partitions, opened)
            self._active.add(opened)
        self._plan = plan

    def _close(self, feed: OpenFeed) -> None:
        feed.close()
        self._active.discard(feed)
        for partition in feed.buffers:
            del self._feed_of[partition]

    def _decode(self, feed: OpenFeed, partition: Partition, records: FetchedRecords) -> None:
        self._active.add(feed)
        now = now_ms()
        try:
            decoded = self._decoder.decode(partition, records, now, self._cluster.record_bytes)
        except TryLaterError as error:
            feed.defer(partition, records, error, time.monotonic())
        else:
            feed.add(partition, records, decoded, now)

    def _retry_deferred(self) -> None:
        now = time.monotonic()
        for feed in [feed for feed in self._active if feed.deferred and feed.retry_at <= now]:
            for partition, records in list(feed.deferred.items()):
                self._decode(feed, partition, records)

    async def _skip_lost(self, feed: OpenFeed, partition: Partition) -> None:
        """The offset to read is not in the partition. If nothing is done here, that recurs."""
        feed.pause(partition)
        try:
            first, end = await asyncio.to_thread(self._cluster.progress.bounds, partition)
            [topic] = await asyncio.to_thread(self._cluster.describe, [partition.topic])
        except KafkaException:
            return
        # A topic that was made again has lost nothing, and the next plan reads it from its start.
        if topic.id != feed.topic_ids[partition] or partition in feed.deferred:
            return
        buffer = feed.buffers[partition]
        if buffer.position is not None and not first <= buffer.position <= end:
            buffer.reject([loss(partition, buffer.position, first)])
            buffer.advance(first, at_stable_end=False)

    def _release(self) -> dict[Shard, Transaction]:
        # An offset that is lost all the same must be back before its input counts as blocked.
        every_s = min(_COMMIT_ALL_EVERY_S, self._config.kafka.blocked_after / 2000)
        if time.monotonic() - self._all_committed_at >= every_s:
            self._all_committed_at = time.monotonic()
            for feed in self._open.values():
                feed.forget_commits()
                self._active.add(feed)
        transactions: dict[Shard, Transaction] = defaultdict(Transaction)
        times_ms = now_ms(), int(self._idle_s * 1000), self._config.kafka.blocked_after
        for feed in self._active:
            feed.release(transactions[self._owned[feed.shard]], *times_ms)
        self._active = {feed for feed in self._active if not feed.is_empty}
        return {shard: transaction for shard, transaction in transactions.items() if transaction}

    async def _commit_all(self, transactions: Mapping[Shard, Transaction], began: float) -> None:
        """An event goes before the values that were read with it."""
        for has_controls in (True, False):
            await asyncio.gather(
                *(
                    self._commit(shard, transaction)
                    for shard, transaction in transactions.items()
                    if bool(transaction.controls) == has_controls
                )
            )
        shards = max(len(transactions), self._watermarks.routing_shards)
        self._pace.note_round(began, time.monotonic(), shards)

    async def _commit(self, shard: Shard, transaction: Transaction) -> None:
        records = list(self._log_records(shard.log.topic, transaction))
        records += [self._message_record(shard, message) for message in transaction.messages]
        try:
            await shard.route_writer.commit(records, transaction.read)
        except WriteError as error:
            shard.lose(error)
            return
        shard.inputs.update(transaction.inputs)
        meters.ROUTED.inc(sum(map(len, transaction.rows)))
        for message in transaction.messages:
            if message.topic == "rejected":
                meters.REJECTED.labels(message.body["cause"]).inc()

    def _log_records(self, log: str, transaction: Transaction) -> Iterator[OutgoingRecord]:
        for control in transaction.controls:
            for number in range(self._config.kafka.shards):
                yield OutgoingRecord(log, number, None, control)
        if transaction.rows:
            rows = ValueBlock.concat(transaction.rows)
            routes = self._sharder.route(rows.batch)
            if routes.rows is not None and routes.kind is not None:
                rows = rows.take(routes.rows)
                rows.batch.kind[:] = routes.kind
            for number, own in rows.split(routes.shards):
                for block in pack_rows(own, self._cluster.record_bytes):
                    yield OutgoingRecord(log, number, None, block)

    def _message_record(self, shard: Shard, message: Message) -> OutgoingRecord:
        metric = message.body.get("metric")
        key = Series(metric, {}).key if metric else None
        partition = self._cluster.partition(message.topic, shard.number)
        return OutgoingRecord(*partition, key, message.encode())
